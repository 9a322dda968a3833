!> The f2py entry points for stochastic variational inequalities.

subroutine solve_scenarios(record, z, x_k, shared, r, sigma, seconds, w_hat, d, e, steps, n, count)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int64_t
   use addresses, only: pointer_to
   use kinds, only: dp
   use stack, only: solve_stack, stack_t
   implicit none
   integer(c_int64_t), intent(in) :: record
   integer, intent(in) :: shared, n, count
   real(dp), intent(in) :: z(n, count), x_k(shared, count), r(n, count), sigma, seconds
   real(dp), intent(out) :: w_hat(n, count), d(n, count), e(n, count)
   integer, intent(out) :: steps(count)

   type(stack_t), pointer :: scenarios

   call c_f_pointer(pointer_to(record), scenarios)
   call solve_stack(scenarios, n, shared, count, z, x_k, r, sigma, seconds, w_hat, d, e, steps)
end subroutine solve_scenarios

subroutine scenario_products(weights, a, b, threads, products, n, width, count, k)
   use expectations, only: weighted_products
   use kinds, only: dp
   implicit none
   integer, intent(in) :: threads, n, width, count, k
   real(dp), intent(in) :: weights(n, count), a(width, count, k), b(width, count)
   real(dp), intent(out) :: products(k, count)

   call weighted_products(n, width, count, k, weights, a, b, threads, products)
end subroutine scenario_products

subroutine sum_over_nodes(weights, a, node, nodes, offset, width, sums, n, count)
   use expectations, only: node_sums
   use kinds, only: dp
   implicit none
   integer, intent(in) :: nodes, offset, width, n, count, node(count)
   real(dp), intent(in) :: weights(n, count), a(n, count)
   real(dp), intent(out) :: sums(width, nodes)

   call node_sums(n, count, nodes, offset, width, node, weights, a, sums)
end subroutine sum_over_nodes

subroutine subtract_combinations(b, a, coefficients, threads, difference, n, count, k)
   use expectations, only: subtract_combination
   use kinds, only: dp
   implicit none
   integer, intent(in) :: threads, n, count, k
   real(dp), intent(in) :: b(n, count), a(n, count, k), coefficients(k)
   real(dp), intent(out) :: difference(n, count)

   call subtract_combination(n, count, k, a, coefficients, b, threads, difference)
end subroutine subtract_combinations

!> The handle is 0 if memory ran out.
subroutine batch_open(record, handle)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc
   use addresses, only: pointer_to
   use scenario_batch, only: batch_record_t, open_batch, scenario_batch_t
   use kinds, only: long
   implicit none
   integer(long), intent(in) :: record
   integer(long), intent(out) :: handle

   type(batch_record_t), pointer :: given
   type(scenario_batch_t), pointer :: scenarios
   integer :: status

   handle = 0
   call c_f_pointer(pointer_to(record), given)
   allocate (scenarios, stat=status)
   if (status /= 0) return
   call open_batch(scenarios, given, status)
   if (status == 0) handle = transfer(c_loc(scenarios), handle)
   if (status /= 0) deallocate (scenarios)
end subroutine batch_open

subroutine batch_close(handle)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use scenario_batch, only: scenario_batch_t
   use kinds, only: long
   implicit none
   integer(long), intent(in) :: handle

   type(scenario_batch_t), pointer :: scenarios

   call c_f_pointer(pointer_to(handle), scenarios)
   deallocate (scenarios)
end subroutine batch_close

subroutine batch_solve(handle, z, x_k, shared, r, sigma, seconds, w_hat, d, e, outcomes, n, count)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use scenario_batch, only: scenario_batch_t, solve_scenario_batch
   use kinds, only: dp, long
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: shared, n, count
   real(dp), intent(in) :: z(n, count), x_k(shared, count), r(n, count), sigma, seconds
   real(dp), intent(out) :: w_hat(n, count), d(n, count), e(n, count)
   integer, intent(out) :: outcomes(count)

   type(scenario_batch_t), pointer :: scenarios

   call c_f_pointer(pointer_to(handle), scenarios)
   call solve_scenario_batch(scenarios, n, shared, count, z, x_k, r, sigma, seconds, w_hat, d, e, &
                             outcomes)
end subroutine batch_solve

subroutine hedging_split(weights, d, e, shared, mean_d, mean_e, threads, u, products, n, count)
   use expectations, only: split_pairs
   use kinds, only: dp
   implicit none
   integer, intent(in) :: shared, threads, n, count
   real(dp), intent(in) :: weights(n, count), d(n, count), e(n, count)
   real(dp), intent(in) :: mean_d(shared, count), mean_e(shared, count)
   real(dp), intent(out) :: u(n, count), products(4, count)

   call split_pairs(n, shared, count, weights, d, e, mean_d, mean_e, threads, u, products)
end subroutine hedging_split
