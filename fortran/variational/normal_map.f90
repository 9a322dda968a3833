!> The elementwise part of a variational inequality in saddle form,
!>
!>     0 in H(z) + N(z),     z = (x, y),     H = (F(x) + J'y, -g(x)).
!>
!> For each of the first n entries, N is the normal cone of [lower, upper]. For a multiplier it is
!> the inverse of that cone: the values that its row may take.
module normal_map
   use kinds, only: dp, is_finite
   implicit none
   private
   public :: split, extragradient

contains

   !> Writes t as z + normal, with normal in N(z) if smoothing = 0, and near it otherwise.
   !> Variables stay inside their bounds for any smoothing.
   pure subroutine split(size, n, t, lower, upper, smoothing, z, normal, z_slope, normal_slope)
      integer, intent(in) :: size, n
      real(dp), intent(in) :: t(size), lower(size), upper(size), smoothing
      real(dp), intent(out) :: z(size), normal(size), z_slope(size), normal_slope(size)

      integer :: j

      do j = 1, n
         call project(t(j), lower(j), upper(j), smoothing, z(j), normal(j), z_slope(j), &
                      normal_slope(j))
      end do
      do j = n + 1, size
         call project(t(j), lower(j), upper(j), smoothing, normal(j), z(j), normal_slope(j), &
                      z_slope(j))
      end do
   end subroutine split

   !> The smoothed projection t + s(lower - t) - s(t - upper), and t minus that.
   !> Each is computed from small terms, so that neither loses digits to the other.
   pure subroutine project(t, lower, upper, smoothing, inside, outside, inside_slope, outside_slope)
      real(dp), intent(in) :: t, lower, upper, smoothing
      real(dp), intent(out) :: inside, outside, inside_slope, outside_slope

      real(dp) :: below, above, below_slope, above_slope

      call smoothing_error(t - lower, smoothing, below, below_slope)
      call smoothing_error(t - upper, smoothing, above, above_slope)
      inside = min(max(t, lower), upper)
      outside = (t - inside) + (above - below)
      inside = min(max(inside + (below - above), lower), upper)
      if (lower >= upper) then
         inside_slope = 0
      else if (t <= lower) then
         inside_slope = max(below_slope - above_slope, 0.0_dp)
      else if (t >= upper) then
         inside_slope = max(above_slope - below_slope, 0.0_dp)
      else
         outside_slope = below_slope + above_slope
         inside_slope = 1 - outside_slope
         return
      end if
      outside_slope = 1 - inside_slope
   end subroutine project

   !> With the smoothing parameter mu, s is the Chen-Harker-Kanzow-Smale function.
   !> s(a) - max(a, 0) and the magnitude of its slope, for s(a) = (a + sqrt(a^2 + 4 mu^2))/2.
   pure subroutine smoothing_error(a, smoothing, excess, slope)
      real(dp), intent(in) :: a, smoothing
      real(dp), intent(out) :: excess, slope

      real(dp) :: root

      excess = 0
      slope = 0
      if (smoothing <= 0 .or. .not. is_finite(a)) return
      root = sqrt(a**2 + 4*smoothing**2)
      excess = 2*smoothing**2/(root + abs(a))
      slope = excess/root
   end subroutine smoothing_error

   !> The extragradient step of Solodov and Svaiter from `centre`, with h = H(z), and the left side
   !> of their test: |next - z|^2 + 2 step eps, where the normal at `next` is an eps-normal at z.
   pure subroutine extragradient(size, n, centre, z, h, lower, upper, step, next, error)
      integer, intent(in) :: size, n
      real(dp), intent(in) :: centre(size), z(size), h(size), lower(size), upper(size), step
      real(dp), intent(out) :: next(size), error

      real(dp) :: v, row
      integer :: j

      error = 0
      do j = 1, n
         v = centre(j) - step*h(j)
         next(j) = min(max(v, lower(j)), upper(j))
         error = error + (next(j) - z(j))**2 + 2*(v - next(j))*(next(j) - z(j))
      end do
      do j = n + 1, size
         v = centre(j)/step - h(j)
         row = min(max(v, lower(j)), upper(j))
         next(j) = step*(v - row)
         error = error + (next(j) - z(j))**2
         if (abs(z(j)) > 0) error = error + 2*step*z(j)*(merge(upper(j), lower(j), z(j) > 0) - row)
      end do
   end subroutine extragradient

end module normal_map
