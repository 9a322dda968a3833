!> The one real kind, and the test for a finite number.
module kinds
   use, intrinsic :: iso_c_binding, only: c_double
   implicit none
   private
   public :: dp, eps, big, is_finite

   integer, parameter :: dp = c_double
   real(dp), parameter :: eps = epsilon(1.0_dp)
   real(dp), parameter :: big = huge(1.0_dp)

contains

   !> False for NaN and for both infinities.
   elemental logical function is_finite(a)
      real(dp), intent(in) :: a

      is_finite = abs(a) <= big
   end function is_finite

end module kinds
