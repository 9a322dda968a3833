!> f2py entry points that let tests and benchmarks reach parts of the core on their own.

!> The L-BFGS-B direction at x, after the given pairs; and the step to the Cauchy point.
!> A direction is also found after each pair, so that the updates of the free set are used.
subroutine probe_direction(library, s, y, x, g, lower, upper, capacity, bounded, direction, &
                           cauchy_step, found, n, count)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int64_t
   use addresses, only: pointer_to
   use kinds, only: dp
   use lapack, only: lapack_t
   use lbfgsb, only: add_pair, allocate_lbfgsb, find_direction, lbfgsb_t
   use pairs, only: forget
   implicit none
   integer(c_int64_t), intent(in) :: library
   integer, intent(in) :: capacity, n, count
   real(dp), intent(in) :: s(n, count), y(n, count), x(n), g(n), lower(n), upper(n)
   integer, intent(in) :: bounded
   real(dp), intent(out) :: direction(n), cauchy_step(n)
   integer, intent(out) :: found

   type(lapack_t), pointer :: routines
   type(lbfgsb_t) :: solver
   integer :: k, status
   logical :: ok

   call c_f_pointer(pointer_to(library), routines)
   call allocate_lbfgsb(solver, n, capacity, bounded /= 0, routines, status)
   found = 0
   if (status /= 0) return
   call forget(solver%memory, 1.0_dp)
   do k = 1, count
      call find_direction(solver, n, x, y(:, k), lower, upper, ok)
      call add_pair(solver, n, s(:, k), y(:, k))
   end do
   call find_direction(solver, n, x, g, lower, upper, ok)
   direction = solver%d
   cauchy_step = 0
   found = merge(1, 0, ok)
   if (bounded /= 0) cauchy_step = solver%cauchy%step
end subroutine probe_direction

!> L-BFGS-B alone on a compiled objective, until its projected gradient is at most gtol.
subroutine probe_lbfgsb(library, objective, x, lower, upper, capacity, gtol, max_iterations, f, &
                        iterations, evaluations, accepted, n)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int64_t, c_null_funptr
   use addresses, only: pointer_to
   use kinds, only: dp
   use lapack, only: lapack_t
   use plain_objective, only: minimise_plainly
   implicit none
   integer(c_int64_t), intent(in) :: library, objective
   integer, intent(in) :: capacity, max_iterations, n
   real(dp), intent(inout) :: x(n)
   real(dp), intent(in) :: lower(n), upper(n), gtol
   real(dp), intent(out) :: f
   integer, intent(out) :: iterations, evaluations, accepted

   type(lapack_t), pointer :: routines
   logical :: ok

   call c_f_pointer(pointer_to(library), routines)
   call minimise_plainly(routines, transfer(objective, c_null_funptr), n, lower, upper, capacity, &
                         gtol, max_iterations, x, f, iterations, evaluations, ok)
   accepted = merge(1, 0, ok)
end subroutine probe_lbfgsb

subroutine probe_penalty(w, y, c, lower, upper, total, derivative, m)
   use kinds, only: dp
   use penalty, only: multiplier, penalty_term
   implicit none
   integer, intent(in) :: m
   real(dp), intent(in) :: w(m), y(m), c(m), lower(m), upper(m)
   real(dp), intent(out) :: total, derivative(m)

   derivative = multiplier(w, y, c, lower, upper)
   total = sum(penalty_term(w, y, c, lower, upper, derivative))
end subroutine probe_penalty
