!> The limited-memory BFGS estimate of the part of the Hessian that is not known, in the compact
!> form of Byrd, Nocedal and Schnabel. With D = diag(1 / scale^2),
!>
!>     B = sigma D + U N^-1 U',    U = [Y  D S],     N = [ E           -L' / sigma     ]
!>                                                       [ -L / sigma  -S'D S / sigma  ],
!>
!> where E is the diagonal of S'Y, and L has its entries s_i'y_j in which pair i is the newer.
module limited_memory
   use border, only: border_t, factorise_middle
   use kinds, only: dp, is_finite
   use lapack, only: lapack_t
   use vectors, only: dot
   implicit none
   private
   public :: memory_t, allocate_memory, update_memory

   type :: memory_t
      real(dp) :: sigma = 0
      integer :: newest = 0                       !! the slot of the last pair
      real(dp), allocatable :: sy(:, :), ss(:, :) !! L + E, and S'D S, by slots
   end type memory_t

   !> A pair counts as having positive curvature if the cosine of its angle is above this.
   real(dp), parameter :: least_cosine = 1.0e-8_dp

contains

   subroutine allocate_memory(self, capacity, status)
      type(memory_t), intent(out) :: self
      integer, intent(in) :: capacity
      integer, intent(out) :: status

      allocate (self%sy(capacity, capacity), self%ss(capacity, capacity), stat=status)
   end subroutine allocate_memory

   !> Takes in the step s and the change y in the gradient. A pair without positive curvature shows
   !> that the older ones are out of date, and leaves only its magnitude in sigma.
   subroutine update_memory(self, term, library, n, s, y, scale)
      type(memory_t), intent(inout) :: self
      type(border_t), intent(inout) :: term
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n
      real(dp), intent(in) :: s(n), y(n), scale(n)

      real(dp) :: sy, ss, yy
      logical :: ok

      sy = dot(n, s, y)
      ss = sum((s/scale)**2)
      yy = sum((y*scale)**2)
      if (.not. (ss > 0 .and. is_finite(ss + yy))) return
      ok = sy > least_cosine*sqrt(ss)*sqrt(yy)
      if (ok) then
         self%sigma = sy/ss
         call add_pair(self, term, n, s, y, scale)
         call factorise_middle(term, library, ok)
      else
         self%sigma = sqrt(yy/ss)
      end if
      if (ok) return
      term%half = 0
      self%newest = 0
   end subroutine update_memory

   subroutine add_pair(self, term, n, s, y, scale)
      type(memory_t), intent(inout) :: self
      type(border_t), intent(inout) :: term
      integer, intent(in) :: n
      real(dp), intent(in) :: s(n), y(n), scale(n)

      integer :: i, j

      self%newest = mod(self%newest, term%capacity) + 1
      term%half = max(term%half, self%newest)
      associate (new => self%newest, k => term%half, middle => term%middle)
         term%u(:, new) = y
         term%u(:, term%capacity + new) = s/scale**2
         self%sy(:, new) = 0
         do j = 1, k
            self%sy(new, j) = dot(n, s, term%u(:, j))
            self%ss(new, j) = dot(n, s, term%u(:, term%capacity + j))
            self%ss(j, new) = self%ss(new, j)
         end do
         middle = 0
         do j = 1, k
            middle(j, j) = self%sy(j, j)
            do i = 1, k
               if (i /= j) middle(k + i, j) = -self%sy(i, j)/self%sigma
               middle(k + i, k + j) = -self%ss(i, j)/self%sigma
            end do
         end do
      end associate
   end subroutine add_pair

end module limited_memory
