!> An f2py entry point that lets tests watch the iterations of the affine solver.

!> Reads the present subproblem, and the trial point that it has accepted. Changes nothing.
!> `weight` is 1/c for each component, in the metric. The trial point, its error and its epsilon
!> mean something only between an accepted trial point and the step that follows it.
subroutine probe_subproblem(handle, centre, weight, trial, error, epsilon, length, both)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use affine_solver, only: solver_t
   use kinds, only: dp, long
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: both
   real(dp), intent(out) :: centre(both), weight(both), trial(both), error(both), epsilon
   real(dp), intent(out) :: length !! the unit of the absolute test (4)

   type(solver_t), pointer :: solver

   call c_f_pointer(pointer_to(handle), solver)
   associate (solve => solver%solve, e => solver%solve%engine)
      epsilon = solve%epsilon
      centre = e%problem%centre
      weight = solve%proximal_weight*e%problem%metric**2
      length = e%problem%length
      trial = e%trial
      error = e%error
   end associate
end subroutine probe_subproblem
