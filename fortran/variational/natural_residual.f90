!> The stopping test of a variational inequality, in the saddle form of normal_map.f90.
!>
!> As in optimality.f90, a residual's unit is the user's 1 unless the problem's own scale is
!> smaller, and is never so small that rounding alone fails the test.
module natural_residual
   use kinds, only: big, dp, is_finite
   implicit none
   private
   public :: measure_pair

contains

   !> Each variable and row has a position, and a force that must vanish unless the position is
   !> at the limit to which the force points. The smaller of the two defects is its residual.
   pure subroutine measure_pair(size, n, z, h, terms, lower, upper, one, weight, length, noise, &
                                residuals, held)
      integer, intent(in) :: size, n
      real(dp), intent(in) :: z(size), h(size), lower(size), upper(size)
      real(dp), intent(in) :: terms(size) !! the least unit of h, from the terms that it sums
      real(dp), intent(in) :: one(size)   !! the user's z for a scaled z of 1
      real(dp), intent(in) :: weight      !! the scaled z'h for a user's z'h of 1
      real(dp), intent(in) :: length      !! the problem's own scale
      real(dp), intent(in) :: noise       !! relative rounding error, divided by the tolerance
      real(dp), intent(out) :: residuals(3) !! violation of rows; defect of variables; of rows
      real(dp), intent(out) :: held(size) !! 1 or -1 where the limit is the smaller defect, else 0

      real(dp) :: z_unit, h_unit, position, force, position_unit, force_unit, loose, tight, total
      integer :: j

      residuals = 0
      total = 0
      do j = 1, size
         z_unit = max(min(1/one(j), length), noise*abs(z(j)), tiny(1.0_dp))
         h_unit = max(min(weight*one(j), length), terms(j), tiny(1.0_dp))
         if (j <= n) then
            position = z(j)
            force = -h(j)
            position_unit = z_unit
            force_unit = h_unit
         else
            position = -h(j)
            force = z(j)
            position_unit = h_unit
            force_unit = z_unit
            residuals(1) = max(residuals(1), max(position - upper(j), lower(j) - position)/h_unit)
         end if
         loose = abs(force)/force_unit
         tight = abs(position - merge(upper(j), lower(j), force > 0))/position_unit
         held(j) = merge(merge(1.0_dp, -1.0_dp, force > 0), 0.0_dp, tight < loose)
         residuals(merge(2, 3, j <= n)) = max(residuals(merge(2, 3, j <= n)), min(loose, tight))
         total = total + abs(z(j)) + abs(h(j)) + terms(j)
      end do
      if (.not. is_finite(total)) residuals = big
   end subroutine measure_pair

end module natural_residual
