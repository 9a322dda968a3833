!> The f2py entry points for variational inequalities.

subroutine extragradient_test(centre, z, h, lower, upper, n, step, next, error, k)
   use kinds, only: dp
   use saddle_form, only: extragradient
   implicit none
   integer, intent(in) :: n, k
   real(dp), intent(in) :: centre(k), z(k), h(k), lower(k), upper(k), step
   real(dp), intent(out) :: next(k), error

   call extragradient(k, n, centre, z, h, lower, upper, step, next, error)
end subroutine extragradient_test

!> Gives each column of a square pattern the first group in which no column shares a row with it.
!> The pattern comes by rows and by columns; indices and groups count from 0.
subroutine group_columns(row_starts, columns, column_starts, rows, group, barred, n, entries)
   implicit none
   integer, intent(in) :: n, entries
   integer, intent(in) :: row_starts(0:n), columns(entries), column_starts(0:n), rows(entries)
   integer, intent(out) :: group(0:n - 1)
   integer, intent(out) :: barred(0:n - 1) !! the last column to which each group was barred

   integer :: j, k, l

   barred = -1
   do j = 0, n - 1
      do k = column_starts(j) + 1, column_starts(j + 1)
         do l = row_starts(rows(k)) + 1, row_starts(rows(k) + 1)
            if (columns(l) < j) barred(group(columns(l))) = j
         end do
      end do
      group(j) = 0
      do while (barred(group(j)) == j)
         group(j) = group(j) + 1
      end do
   end do
end subroutine group_columns

subroutine saddle_product(handle, scale, z, product, k)
   use addresses, only: solver_at
   use kinds, only: dp, long
   use saddle_system, only: multiply_jacobian
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: k
   real(dp), intent(in) :: scale(k), z(k)
   real(dp), intent(out) :: product(k)

   product = z
   call multiply_jacobian(solver_at(handle), scale, product)
end subroutine saddle_product

subroutine saddle_terms(handle, scale, z, terms, k)
   use addresses, only: solver_at
   use kinds, only: dp, long
   use saddle_system, only: sum_terms
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: k
   real(dp), intent(in) :: scale(k), z(k)
   real(dp), intent(out) :: terms(k)

   call sum_terms(solver_at(handle), scale, z, terms)
end subroutine saddle_terms

subroutine saddle_solve(handle, scale, d, free, u, error, status, k)
   use addresses, only: solver_at
   use kinds, only: dp, long
   use saddle_system, only: solve_jacobian
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: k
   integer, intent(in) :: free(k)
   real(dp), intent(in) :: scale(k), d(k)
   integer, intent(out) :: status
   real(dp), intent(inout) :: u(k)
   real(dp), intent(out) :: error

   call solve_jacobian(solver_at(handle), scale, d, free, u, error, status)
end subroutine saddle_solve

subroutine saddle_measure(handle, scale, lower, upper, start, first_f, z, g, f, jty, noise, &
                          precision, length, is_feasible, only_test, residuals, merit, &
                          bound_multipliers, k, n)
   use addresses, only: solver_at
   use kinds, only: dp, long
   use saddle_system, only: measure_kkt
   use affine_solver, only: solver_t
   use termination, only: feasibility_known, feasibility_unknown, residuals_t
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: k, n, is_feasible, only_test
   real(dp), intent(in) :: scale(k), lower(k), upper(k), start(n), first_f(n), z(k), g(k - n), &
      f(n), jty(n), noise(n), precision, length
   type(residuals_t), intent(out) :: residuals
   real(dp), intent(out) :: merit, bound_multipliers(n)

   type(solver_t), pointer :: solver

   solver => solver_at(handle)
   associate (kkt => solver%solve%kkt)
      kkt%test%precision = precision
      kkt%test%feasibility = merge(feasibility_known, feasibility_unknown, &
                                   is_feasible /= 0)
      call measure_kkt(solver, scale, lower, upper, start, first_f, z, g, f, jty, noise, length, &
                       only_test /= 0)
      residuals = kkt%residuals
      merit = kkt%merit
      bound_multipliers = kkt%test%z
   end associate
end subroutine saddle_measure

subroutine semismooth_newton_run(record, handle, shared, k)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to, solver_at
   use kinds, only: dp, long
   use semismooth_newton, only: newton_record_t, newton_slots, run_newton
   implicit none
   integer(long), intent(in) :: record, handle
   integer, intent(in) :: k
   real(dp), target, intent(inout) :: shared(k, newton_slots)

   type(newton_record_t), pointer :: run

   call c_f_pointer(pointer_to(record), run)
   call run_newton(run, solver_at(handle, run%seconds), shared)
end subroutine semismooth_newton_run

subroutine interior_pair(limits, x, p, z, k, n)
   use interior_newton, only: nearest_pair
   use kinds, only: dp
   implicit none
   integer, intent(in) :: k, n
   real(dp), intent(in) :: limits(k, 2), x(n), p(k, 2)
   real(dp), intent(out) :: z(k)

   call nearest_pair(limits, x, p, z)
end subroutine interior_pair

subroutine interior_residuals(handle, scale, origin, limits, last, last_offset, centre, step, &
                              shift, proximal_weight, x, p, u, y, offset, weight, first, second, &
                              error, k, n)
   use addresses, only: solver_at
   use interior_newton, only: sum_residuals
   use kinds, only: dp, long
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: k, n
   real(dp), intent(in) :: scale(k), origin(k), limits(k, 2), last(k, 2), centre(n), step, shift, &
      last_offset(k, 2), proximal_weight, x(n), p(k, 2), u(n)
   real(dp), intent(out) :: y(k, 2), offset(k, 2), weight(k, 2), first(n), second(k, 2), error

   call sum_residuals(solver_at(handle), scale, origin, limits, last, last_offset, centre, step, &
                      shift, proximal_weight, x, p, u, y, offset, weight, first, second, error)
end subroutine interior_residuals

subroutine interior_pose(proximal_weight, weight, first, second, diagonal, free, right_side, k, n)
   use interior_newton, only: eliminate_multipliers
   use kinds, only: dp
   implicit none
   integer, intent(in) :: k, n
   real(dp), intent(in) :: proximal_weight, weight(k, 2), first(n), second(k, 2)
   integer, intent(out) :: free(k)
   real(dp), intent(out) :: diagonal(k), right_side(k)

   call eliminate_multipliers(proximal_weight, weight, first, second, diagonal, free, right_side)
end subroutine interior_pose

subroutine interior_finish(weight, first, second, d, change, p_step, k, n)
   use interior_newton, only: recover_multipliers
   use kinds, only: dp
   implicit none
   integer, intent(in) :: k, n
   real(dp), intent(in) :: weight(k, 2), first(n), second(k, 2), d(k), change(k)
   real(dp), intent(out) :: p_step(k, 2)

   call recover_multipliers(weight, first, second, d, change, p_step)
end subroutine interior_finish
