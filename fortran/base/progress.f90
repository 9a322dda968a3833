!> The rule by which every iteration tells progress from a stall.
!>
!> A step is idle unless it leaves at most a given share of the least miss that counted so far.
!> Idle steps are hopeless if no parameter is left that could mend them. A solve stalls after a run
!> of idle steps in which too many were hopeless.
module progress
   use kinds, only: big, dp
   implicit none
   private
   public :: tally_t, fresh_tally, note_step, note_steps

   type :: tally_t
      real(dp) :: record
      integer :: idle, hopeless
   end type tally_t

   type(tally_t), parameter :: fresh_tally = tally_t(big, 0, 0)
   !> The share for an outer iteration. Newton steps are held to a smaller one.
   real(dp), parameter :: outer_share = 0.95_dp

contains

   pure subroutine note_step(self, miss, share, stuck)
      type(tally_t), intent(inout) :: self
      real(dp), intent(in) :: miss, share
      logical, intent(in) :: stuck

      if (miss < share*self%record) then
         self = tally_t(miss, 0, 0)
      else
         self%idle = self%idle + 1
         if (stuck) self%hopeless = self%hopeless + 1
      end if
   end subroutine note_step

   !> For the outer loops, which keep each tally as a column of three numbers.
   pure subroutine note_steps(miss, stuck, tallies)
      real(dp), intent(in) :: miss(:)
      integer, intent(in) :: stuck(:)
      real(dp), intent(inout) :: tallies(:, :)

      type(tally_t) :: tally
      integer :: k

      do k = 1, size(miss)
         tally = tally_t(tallies(1, k), nint(tallies(2, k)), nint(tallies(3, k)))
         call note_step(tally, miss(k), outer_share, stuck(k) /= 0)
         tallies(:, k) = [tally%record, real(tally%idle, dp), real(tally%hopeless, dp)]
      end do
   end subroutine note_steps

end module progress
