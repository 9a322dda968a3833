!> The rule by which every iteration tells progress from a stall.
!>
!> A step makes progress if it reduces the residual by a given factor, from its value at the last
!> step that did. A step without progress is also a failure if no change of parameters could help.
!> A solve stalls after too many failures with no progress between them.
module progress
   use kinds, only: big, dp
   implicit none
   private
   public :: stall_counter_t, no_stalls, count_step, count_steps

   type :: stall_counter_t
      real(dp) :: least
      integer :: without_progress, failures
   end type stall_counter_t

   type(stall_counter_t), parameter :: no_stalls = stall_counter_t(big, 0, 0)
   !> The factor for an outer iteration. Newton steps are held to a smaller one.
   real(dp), parameter :: outer_decrease = 0.95_dp

contains

   pure subroutine count_step(self, residual, decrease, failed)
      type(stall_counter_t), intent(inout) :: self
      real(dp), intent(in) :: residual, decrease
      logical, intent(in) :: failed

      if (residual < decrease*self%least) then
         self = stall_counter_t(residual, 0, 0)
      else
         self%without_progress = self%without_progress + 1
         if (failed) self%failures = self%failures + 1
      end if
   end subroutine count_step

   !> For the outer loops, which keep each counter as a column of three numbers.
   pure subroutine count_steps(residual, failed, counters)
      real(dp), intent(in) :: residual(:)
      integer, intent(in) :: failed(:)
      real(dp), intent(inout) :: counters(:, :)

      type(stall_counter_t) :: stalls
      integer :: k

      do k = 1, size(residual)
         stalls = stall_counter_t(counters(1, k), nint(counters(2, k)), nint(counters(3, k)))
         call count_step(stalls, residual(k), outer_decrease, failed(k) /= 0)
         counters(:, k) = [stalls%least, real(stalls%without_progress, dp), real(stalls%failures, &
               dp)]
      end do
   end subroutine count_steps

end module progress
