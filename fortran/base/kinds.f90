!> The one real kind, a long integer, and what can be read from a number's bits.
module kinds
   use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
   implicit none
   private
   public :: dp, long, eps, big, infinity, is_finite, log_two

   integer, parameter :: dp = c_double, long = c_int64_t
   real(dp), parameter :: eps = epsilon(1.0_dp)
   real(dp), parameter :: big = huge(1.0_dp)

contains

   pure real(dp) function infinity()
      infinity = transfer(2047*2_long**52, infinity)
   end function infinity

   !> False for NaN and for both infinities.
   elemental logical function is_finite(a)
      real(dp), intent(in) :: a

      is_finite = abs(a) <= big
   end function is_finite

   !> log2 |a| to within 0.09, read from its bits.
   elemental real(dp) function log_two(a)
      real(dp), intent(in) :: a

      log_two = real(transfer(abs(a), 1_long), dp)*2.0_dp**(-52) - 1023
   end function log_two

end module kinds
