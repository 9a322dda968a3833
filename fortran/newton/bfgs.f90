!> A dense estimate of the Lagrangian's Hessian, by BFGS with Powell's damping.
module bfgs
   use kinds, only: dp, is_finite
   use vectors, only: dot
   implicit none
   private
   public :: reset_bfgs, update_bfgs

   !> One update lowers the curvature along its step to no less than this part.
   real(dp), parameter :: damping = 0.1_dp

contains

   pure subroutine reset_bfgs(n, b, curvature)
      integer, intent(in) :: n
      real(dp), intent(out) :: b(n, n)
      real(dp), intent(in) :: curvature

      integer :: j

      b = 0
      do j = 1, n
         b(j, j) = curvature
      end do
   end subroutine reset_bfgs

   !> Updates b for the step s and the change y in the gradient; b stays positive definite.
   pure subroutine update_bfgs(n, b, s, y, first, bs)
      integer, intent(in) :: n
      real(dp), intent(inout) :: b(n, n)
      real(dp), intent(in) :: s(n)
      real(dp), intent(inout) :: y(n) !! overwritten by its damped form
      logical, intent(in) :: first    !! b is still a guess, whose size this pair corrects
      real(dp), intent(out) :: bs(n)  !! scratch

      real(dp) :: sy, sbs, blend
      integer :: j

      sy = dot(n, s, y)
      if (first .and. sy > 0) call reset_bfgs(n, b, sy/dot(n, s, s))
      do j = 1, n
         bs(j) = dot(n, b(:, j), s)
      end do
      sbs = dot(n, s, bs)
      if (.not. (sbs > 0 .and. is_finite(sbs + sy))) return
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

end module bfgs
