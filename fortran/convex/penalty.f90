!> The penalty P of equation (3), for rows with lower and upper limits and a parameter each.
module penalty
   use kinds, only: dp
   implicit none
   private
   public :: multiplier, penalty_term

contains

   !> The derivative of P in w. For a row w <= 0 it is (y + c w)_+.
   elemental real(dp) function multiplier(w, y, c, lower, upper)
      real(dp), intent(in) :: w, y, c, lower, upper

      multiplier = max(y + c*(w - upper), 0.0_dp) + min(y + c*(w - lower), 0.0_dp)
   end function multiplier

   !> One row's term of P, given its `multiplier`. The difference of squares in (3)
   !> is factored, since it would cancel.
   elemental real(dp) function penalty_term(w, y, c, lower, upper, y_trial)
      real(dp), intent(in) :: w, y, c, lower, upper, y_trial

      real(dp) :: excess

      if (abs(y_trial) > 0) then
         excess = w - merge(upper, lower, y_trial > 0)
         penalty_term = excess*(y + c*excess/2)
      else if (abs(y) > 0) then
         penalty_term = -y**2/(2*c)
      else
         penalty_term = 0
      end if
   end function penalty_term

end module penalty
