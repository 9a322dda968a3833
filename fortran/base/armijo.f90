!> The constant of the Armijo condition.
module armijo
   use kinds, only: dp
   implicit none
   private
   public :: sufficient_decrease

   !> A step must achieve this part of the decrease that its slope predicts. The customary value is
   !> so small that a full Newton step passes near a solution.
   real(dp), parameter :: sufficient_decrease = 1.0e-4_dp

end module armijo
