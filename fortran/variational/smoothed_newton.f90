!> Newton's method on the smoothed normal map of a proximal subproblem,
!>
!>     H(z) + prox(z) + normal = 0,     t = z + normal,
!>
!> whose unknown is t; see normal_map.f90. Python evaluates H, and saddle_system.f90 gives dz.
module smoothed_newton
   use kinds, only: dp, eps, infinity, is_finite
   implicit none
   private
   public :: first_argument, sum_residual, pose_step, finish_step

   !> An entry whose z moves by less than this per unit of t is left out of the linear system.
   real(dp), parameter :: least_slope = 1.0e-12_dp

contains

   !> z plus the element of N(z) that is nearest to -H(z). t is perturbed against the residual,
   !> so that at a kink the derivative is that of the side to which the step goes.
   pure subroutine first_argument(n, z, h, lower, upper, t)
      integer, intent(in) :: n
      real(dp), intent(in) :: z(:), h(:), lower(:), upper(:)
      real(dp), intent(out) :: t(:)

      real(dp) :: normal, residual
      integer :: j

      do j = 1, size(z)
         normal = -h(j)
         if (j <= n) then
            if (z(j) > lower(j)) normal = max(normal, 0.0_dp)
            if (z(j) < upper(j)) normal = min(normal, 0.0_dp)
         else
            normal = max(normal, merge(upper(j), lower(j), z(j) > 0))
            normal = min(normal, merge(lower(j), upper(j), z(j) < 0))
         end if
         t(j) = z(j) + normal
         residual = h(j) + normal
         if (abs(residual) > 0) t(j) = t(j) - 4*eps*(residual + sign(t(j), residual))
      end do
   end subroutine first_argument

   !> The norm is infinite rather than NaN, so that no test of decrease accepts it.
   pure subroutine sum_residual(h, normal, prox, residual, norm)
      real(dp), intent(in) :: h(:), normal(:), prox(:)
      real(dp), intent(out) :: residual(:), norm

      residual = h + normal + prox
      norm = sqrt(sum(residual**2))
      if (.not. is_finite(norm)) norm = infinity()
   end subroutine sum_residual

   !> The step in z solves (G' + diagonal) dz = -residual over the free entries, where G' is the
   !> Jacobian of H + prox.
   pure subroutine pose_step(z_slope, normal_slope, diagonal, free)
      real(dp), intent(in) :: z_slope(:), normal_slope(:)
      real(dp), intent(out) :: diagonal(:)
      integer, intent(out) :: free(:)

      diagonal = normal_slope/max(z_slope, least_slope)
      free = merge(1, 0, z_slope > least_slope)
   end subroutine pose_step

   !> The step in t, from whichever of z and the normal moves more. `change` is G' dz.
   pure subroutine finish_step(z_slope, normal_slope, residual, dz, change, dt)
      real(dp), intent(in) :: z_slope(:), normal_slope(:), residual(:), dz(:), change(:)
      real(dp), intent(out) :: dt(:)

      where (z_slope > 0.5_dp)
         dt = dz/z_slope
      else where
         dt = -(residual + change)/normal_slope
      end where
   end subroutine finish_step

end module smoothed_newton
