!> How a subproblem or a solve ended.
module outcomes
   implicit none
   private
   public :: accepted, unaccepted, solved, not_finite, out_of_evaluations, out_of_time, aborted
   public :: out_of_memory, infeasible, unbounded, stalled, stopped, interrupted, out_of_steps

   !> An outer loop goes on after the first two.
   enum, bind(c)
      enumerator :: accepted = 0, unaccepted, solved, not_finite, out_of_evaluations
      enumerator :: out_of_time, aborted, out_of_memory, infeasible, unbounded, stalled, stopped
      enumerator :: out_of_steps
   end enum

   !> By the time limit or by the host; the timer tells which.
   integer, parameter :: interrupted = out_of_time

end module outcomes
