!> The f2py entry point of the rule for stalls.

subroutine note_progress(miss, stuck, tallies, k)
   use kinds, only: dp
   use progress, only: note_steps
   implicit none
   integer, intent(in) :: k
   integer, intent(in) :: stuck(k)
   real(dp), intent(in) :: miss(k)
   real(dp), intent(inout) :: tallies(3, k)

   call note_steps(miss, stuck, tallies)
end subroutine note_progress
