!> Which of the points that a solve has tested is the best, and when that one is good enough.
!>
!> Residuals far above tol say little of how near a point is, so among points that fail, the
!> solver's own merit function decides. None counts whose largest residual is above the start's.
module incumbent
   use kinds, only: big, dp
   use termination, only: largest_residual, residuals_t
   implicit none
   private
   public :: incumbent_t, no_incumbent, offer, is_solution, is_final

   type, bind(c) :: incumbent_t
      type(residuals_t) :: residuals
      real(dp) :: merit
      real(dp) :: at_start !! the largest residual of the first point; negative before that
      real(dp) :: goal     !! the backward error at which Newton steps stop, as a part of tol
   end type incumbent_t

   !> The last digits are cheap for Newton steps, so they go on to a backward error of this part of
   !> tol. If the origin is far, even a poor start has a small one; they then reduce that by tol.
   real(dp), parameter :: newton_goal = 1.0e-3_dp
   type(residuals_t), parameter :: unmeasured = residuals_t(big, big, big, big, big, 0, 0)
   type(incumbent_t), parameter :: no_incumbent = incumbent_t(unmeasured, big, -1, newton_goal)

contains

   !> If the point `improves` on the incumbent, the caller must keep it.
   pure subroutine offer(self, residuals, merit, tol, improves)
      type(incumbent_t), intent(inout) :: self
      type(residuals_t), intent(in) :: residuals
      real(dp), intent(in) :: merit, tol
      logical, intent(out) :: improves

      improves = largest_residual(residuals) <= tol
      if (self%at_start < 0) then
         self%at_start = largest_residual(residuals)
         if (residuals%backward > newton_goal*tol) self%goal = min(newton_goal, residuals%backward)
         improves = .true.
      else if (is_solution(self, tol)) then
         improves = improves .and. error_of(residuals) <= error_of(self%residuals)
      else if (.not. improves) then
         improves = merit <= self%merit .and. largest_residual(residuals) <= self%at_start
      end if
      if (.not. improves) return
      self%residuals = residuals
      self%merit = merit
   end subroutine offer

   pure logical function is_solution(self, tol)
      type(incumbent_t), intent(in) :: self
      real(dp), intent(in) :: tol

      is_solution = largest_residual(self%residuals) <= tol
   end function is_solution

   !> Whether Newton steps should stop. Once they no longer gain, `is_solution` is enough, as it
   !> is for a first-order method.
   pure logical function is_final(self, tol)
      type(incumbent_t), intent(in) :: self
      real(dp), intent(in) :: tol

      is_final = is_solution(self, tol) .and. error_of(self%residuals) <= self%goal*tol
   end function is_final

   !> A large r may be all rounding, or a slope that further steps would follow.
   pure real(dp) function error_of(residuals)
      type(residuals_t), intent(in) :: residuals

      error_of = max(residuals%backward, residuals%dual_with_rounding)
   end function error_of

end module incumbent
