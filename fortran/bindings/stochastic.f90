!> The f2py entry points for stochastic variational inequalities.

subroutine solve_scenarios(record, z, x_k, shared, r, sigma, seconds, w_hat, d, e, steps, n, count)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int64_t
   use addresses, only: pointer_to
   use kinds, only: dp
   use stack, only: solve_stack, stack_t
   implicit none
   integer(c_int64_t), intent(in) :: record
   integer, intent(in) :: shared, n, count
   real(dp), intent(in) :: z(n, count), x_k(shared, count), r, sigma, seconds
   real(dp), intent(out) :: w_hat(n, count), d(n, count), e(n, count)
   integer, intent(out) :: steps(count)

   type(stack_t), pointer :: scenarios

   call c_f_pointer(pointer_to(record), scenarios)
   call solve_stack(scenarios, n, shared, count, z, x_k, r, sigma, seconds, w_hat, d, e, steps)
end subroutine solve_scenarios
