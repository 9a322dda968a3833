!> A dense, positive definite estimate of the Lagrangian's Hessian.
!>
!> The symmetric rank-one (SR1) update recovers the Hessian of a quadratic in n steps, so it is used
!> wherever it keeps the estimate definite. Elsewhere the update is BFGS, with Powell's damping.
module bfgs
   use kinds, only: dp, is_finite
   use lapack, only: lapack_t
   use panels, only: factorise_panel, pivots_t
   use vectors, only: dot
   implicit none
   private
   public :: reset_bfgs, update_bfgs

   !> A damped update keeps at least this fraction of the curvature s'Bs along its step.
   real(dp), parameter :: damping = 0.1_dp
   !> The determinants after SR1 and after BFGS may differ by the first factor, and SR1 may shrink
   !> the determinant by the second.
   real(dp), parameter :: most_ratio = 1.0e4_dp, least_factor = 1.0e-6_dp

contains

   pure subroutine reset_bfgs(n, b, curvature, scale)
      integer, intent(in) :: n
      real(dp), intent(out) :: b(n, n)
      !> B is curvature times I in the variables x / scale
      real(dp), intent(in) :: curvature, scale(n)

      integer :: j

      b = 0
      do j = 1, n
         b(j, j) = curvature/scale(j)**2
      end do
   end subroutine reset_bfgs

   !> Updates b for the step s and the change y in the gradient.
   subroutine update_bfgs(library, n, b, s, y, scale, first, bs, work)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n
      real(dp), intent(inout) :: b(n, n)
      real(dp), intent(in) :: s(n), scale(n)
      real(dp), intent(inout) :: y(n) !! overwritten
      logical, intent(in) :: first    !! b is the initial matrix, which this pair rescales
      real(dp), intent(out) :: bs(n)  !! scratch
      real(dp), contiguous, intent(out) :: work(:) !! 2 n (n + 2), or empty for BFGS alone

      real(dp) :: sy, sbs, blend
      integer :: j

      sy = dot(n, s, y)
      if (first .and. sy > 0) call reset_bfgs(n, b, sy/sum((s/scale)**2), scale)
      do j = 1, n
         bs(j) = dot(n, b(:, j), s)
      end do
      sbs = dot(n, s, bs)
      if (.not. (sbs > 0 .and. is_finite(sbs + sy))) return
      if (size(work) > 0 .and. sy > 0) then
         if (sr1_is_safe(library, n, b, y, bs, sy, sbs, work, work(n*n + 1:))) then
            y = (y - bs)*(1/sqrt(abs(sy - sbs)))
            do j = 1, n
               b(:, j) = b(:, j) + sign(1.0_dp, sy - sbs)*y(j)*y
            end do
            return
         end if
      end if
      if (sy < damping*sbs) then
         blend = (1 - damping)*sbs/(sbs - sy)
         y = blend*y + (1 - blend)*bs
         sy = damping*sbs
      end if
      y = y*(1/sqrt(sy))
      bs = bs*(1/sqrt(sbs))
      do j = 1, n
         b(:, j) = b(:, j) + (y(j)*y - bs(j)*bs)
      end do
   end subroutine update_bfgs

   !> With v = y - b s, the SR1 update multiplies det b by 1 + v'b^-1 v / v's, and b stays definite
   !> if that factor is positive.
   logical function sr1_is_safe(library, n, b, y, bs, sy, sbs, l, work) result(is_safe)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n
      real(dp), intent(in) :: b(n, n), y(n), bs(n), sy, sbs
      real(dp), intent(out) :: l(n, n), work(n, n + 4)

      type(pivots_t) :: rule
      real(dp) :: factor
      integer :: j

      associate (d => work(:, 1), v => work(:, 2), floors => work(:, 3))
         l = b
         do j = 1, n
            floors(j) = 1.0e-13_dp*b(j, j)
         end do
         call factorise_panel(library, n, 0, 1, n, l, d, floors, rule, work(1, 4))
         v = y - bs
         do j = 1, n - 1
            v(j + 1:) = v(j + 1:) - v(j)*l(j + 1:, j)
         end do
         is_safe = rule%repaired == 0 .and. abs(sy - sbs) > 0
         if (.not. is_safe) return
         factor = 1 + sum(v**2/d)/(sy - sbs)
      end associate
      ! BFGS would change the determinant by sy / sbs.
      is_safe = factor > max(sy/sbs/most_ratio, least_factor) .and. factor < most_ratio*sy/sbs
   end function sr1_is_safe

end module bfgs
