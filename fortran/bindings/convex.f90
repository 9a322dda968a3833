!> The f2py entry points for convex programs. Records arrive as addresses.

subroutine solve_subproblems(problem, settings, progress, running, tolerance, seconds, &
                             by_variable, by_row, jacobian, hessian, n, m, nj, nh, starts, count)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int64_t
   use addresses, only: pointer_to
   use batch, only: batch_t, row_slots, solve_batch, variable_slots
   use kinds, only: dp
   implicit none
   integer, intent(in) :: n, m, nj, nh, starts, count
   integer, target, intent(in) :: running(count)
   integer(c_int64_t), intent(in) :: problem, settings, progress
   real(dp), intent(in) :: tolerance, seconds
   real(dp), target, intent(inout) :: by_variable(n, starts, variable_slots)
   real(dp), target, intent(inout) :: by_row(m, starts, row_slots)
   real(dp), target, intent(inout) :: jacobian(nj, starts), hessian(nh, starts)

   type(batch_t) :: arrays

   arrays = batch_t(null(), null(), null(), by_variable, by_row, jacobian, hessian, running, &
                    tolerance)
   call c_f_pointer(pointer_to(problem), arrays%problem)
   call c_f_pointer(pointer_to(settings), arrays%settings)
   call c_f_pointer(pointer_to(progress), arrays%progress, [starts])
   call solve_batch(arrays, seconds)
end subroutine solve_subproblems

!> Ends this thread's OpenMP pool, which a forked child would wait on for ever.
subroutine release_threads()
   use omp_lib, only: omp_pause_hard, omp_pause_resource_all
   implicit none

   if (omp_pause_resource_all(omp_pause_hard) /= 0) return
end subroutine release_threads

subroutine table_problem(number, objective, constraints)
   use, intrinsic :: iso_c_binding, only: c_funptr, c_int64_t
   use hs_functions, only: functions_of
   implicit none
   integer, intent(in) :: number
   integer(c_int64_t), intent(out) :: objective, constraints

   type(c_funptr) :: f, g

   call functions_of(number, f, g)
   objective = transfer(f, objective)
   constraints = transfer(g, constraints)
end subroutine table_problem

subroutine divided_problem(objective, constraints)
   use, intrinsic :: iso_c_binding, only: c_funloc, c_int64_t
   use divided, only: divided_objective, divided_rows
   implicit none
   integer(c_int64_t), intent(out) :: objective, constraints

   objective = transfer(c_funloc(divided_objective), objective)
   constraints = transfer(c_funloc(divided_rows), constraints)
end subroutine divided_problem
