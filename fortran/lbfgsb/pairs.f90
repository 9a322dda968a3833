!> The limited memory of L-BFGS: its correction pairs, and the two-loop recursion.
!>
!> Each pair (s, y) is stored divided by sqrt(s'y). That leaves the BFGS matrix as it
!> is and makes every s'y equal to 1.
module pairs
   use kinds, only: dp, eps, is_finite
   use vectors, only: dot, update_and_dot
   implicit none
   private
   public :: pairs_t, allocate_pairs, forget, remember, age, two_loop

   type :: pairs_t
      integer :: capacity, count
      integer :: newest                 !! slot of the latest pair; the slots form a ring
      real(dp) :: theta                 !! the BFGS updates start from theta I
      real(dp), allocatable :: v(:, :)  !! slot k holds y in column 2k - 1 and s in column 2k
      real(dp), allocatable :: alpha(:) !! scratch for the two-loop recursion
   end type pairs_t

contains

   subroutine allocate_pairs(self, n, capacity, status)
      type(pairs_t), intent(out) :: self
      integer, intent(in) :: n, capacity
      integer, intent(out) :: status

      self%capacity = capacity
      self%count = 0
      allocate (self%v(n, 2*capacity), self%alpha(capacity), stat=status)
   end subroutine allocate_pairs

   pure subroutine forget(self, theta)
      type(pairs_t), intent(inout) :: self
      real(dp), intent(in) :: theta

      self%count = 0
      self%newest = 0
      self%theta = theta
   end subroutine forget

   !> Stores the pair in place of the oldest, unless its curvature is not clearly positive.
   pure subroutine remember(self, n, s, y, stored)
      type(pairs_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: s(n), y(n)
      logical, intent(out) :: stored

      real(dp) :: sy, yy, scale

      sy = dot(n, s, y)
      yy = dot(n, y, y)
      stored = sy > eps*sqrt(yy)*sqrt(dot(n, s, s)) .and. yy > 0 .and. is_finite(yy/sy)
      if (.not. stored) return
      self%newest = merge(1, self%newest + 1, self%newest == self%capacity)
      self%count = min(self%count + 1, self%capacity)
      self%theta = yy/sy
      scale = 1/sqrt(sy)
      self%v(:, 2*self%newest - 1) = scale*y
      self%v(:, 2*self%newest) = scale*s
   end subroutine remember

   !> How many pairs are newer than the one in this slot.
   pure integer function age(self, slot)
      type(pairs_t), intent(in) :: self
      integer, intent(in) :: slot

      age = modulo(self%newest - slot, self%count)
   end function age

   !> d <- -B^{-1} g. Each update of d shares its pass with the next inner product.
   pure subroutine two_loop(self, n, g, d)
      type(pairs_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: g(n)
      real(dp), intent(out) :: d(n)

      real(dp) :: beta
      integer :: i, k, next

      if (self%count == 0) then
         d = -g/self%theta
         return
      end if
      associate (v => self%v, alpha => self%alpha)
         d = -g
         k = self%newest
         alpha(k) = dot(n, v(:, 2*k), d)
         do i = 2, self%count
            next = merge(self%count, k - 1, k == 1)
            call update_and_dot(n, d, -alpha(k), v(:, 2*k - 1), 1.0_dp, v(:, 2*next), alpha(next))
            k = next
         end do
         call update_and_dot(n, d, -alpha(k), v(:, 2*k - 1), 1/self%theta, v(:, 2*k - 1), beta)
         do i = 2, self%count
            next = merge(1, k + 1, k == self%count)
            ! Not an expression in the call: gfortran 12.2 would discard beta before reading it.
            alpha(k) = alpha(k) - beta
            call update_and_dot(n, d, alpha(k), v(:, 2*k), 1.0_dp, v(:, 2*next - 1), beta)
            k = next
         end do
         d = d + (alpha(k) - beta)*v(:, 2*k)
      end associate
   end subroutine two_loop

end module pairs
