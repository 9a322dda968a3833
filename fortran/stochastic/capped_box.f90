!> Projection on a box in which disjoint groups of variables have a cap on their sum.
module capped_box
   use kinds, only: dp
   implicit none
   private
   public :: project_capped

contains

   !> Minimises the sum of r (x - y)^2 over the set, which must not be empty.
   !> Group g holds the variables members(starts(g) + 1:starts(g + 1)), counted from 1.
   pure subroutine project_capped(n, groups, y, r_inverse, lower, upper, starts, members, caps, &
                                  x, slopes, is_capped)
      integer, value, intent(in) :: n, groups
      real(dp), intent(in) :: y(n), r_inverse(n), lower(n), upper(n), caps(groups)
      integer, intent(in) :: starts(groups + 1), members(starts(groups + 1))
      real(dp), intent(out) :: x(n)
      real(dp), intent(out) :: slopes(n) !! 1 / r where no bound is active, else 0
      logical, intent(out) :: is_capped(groups)

      real(dp) :: total
      integer :: g, i, j

      do j = 1, n
         x(j) = min(max(y(j), lower(j)), upper(j))
         slopes(j) = merge(r_inverse(j), 0.0_dp, min(y(j) - lower(j), upper(j) - y(j)) > 0)
      end do
      do g = 1, groups
         total = 0
         do i = starts(g) + 1, starts(g + 1)
            total = total + x(members(i))
         end do
         is_capped(g) = total > caps(g)
         if (is_capped(g)) then
            call meet_cap(n, starts(g + 1) - starts(g), members(starts(g) + 1:), y, r_inverse, &
                          lower, upper, caps(g), x, slopes)
         end if
      end do
   end subroutine project_capped

   !> Finds the multiplier mu at which y - mu / r, clipped, sums to the cap. Each pass ignores the
   !> bounds of the variables still free, and then fixes those on the side that is violated more.
   pure subroutine meet_cap(n, k, members, y, r_inverse, lower, upper, cap, x, slopes)
      integer, value, intent(in) :: n, k
      integer, intent(in) :: members(k)
      real(dp), intent(in) :: y(n), r_inverse(n), lower(n), upper(n), cap
      real(dp), intent(inout) :: x(n), slopes(n)

      real(dp) :: excess, total_slope, imbalance, unclipped
      logical :: fixed_one
      integer :: pass, i, j

      do i = 1, k
         slopes(members(i)) = r_inverse(members(i))
      end do
      do pass = 1, k
         excess = -cap
         total_slope = 0
         do i = 1, k
            j = members(i)
            excess = excess + merge(y(j), x(j), slopes(j) > 0)
            total_slope = total_slope + slopes(j)
         end do
         if (total_slope <= 0) return
         excess = excess/total_slope
         imbalance = 0
         do i = 1, k
            j = members(i)
            if (slopes(j) <= 0) cycle
            unclipped = y(j) - excess*r_inverse(j)
            x(j) = min(max(unclipped, lower(j)), upper(j))
            imbalance = imbalance + (x(j) - unclipped)
         end do
         fixed_one = .false.
         do i = 1, k
            j = members(i)
            if (slopes(j) <= 0) cycle
            if ((imbalance >= 0 .and. x(j) <= lower(j)) .or. &
                (imbalance <= 0 .and. x(j) >= upper(j))) then
               slopes(j) = 0
               fixed_one = .true.
            end if
         end do
         if (.not. fixed_one) return
      end do
   end subroutine meet_cap

end module capped_box
