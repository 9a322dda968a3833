!> A term of low rank in a symmetric matrix, U N^-1 U', as limited-memory methods have it.
!>
!> A Newton system takes it as a border, [K U; U' -N], and eliminates that by the formula of
!> Sherman, Morrison and Woodbury. U has two halves. N is positive definite on the first, and its
!> Schur complement on the second is negative definite, so no small factor needs pivoting.
module border
   use kinds, only: dp
   use lapack, only: lapack_t
   use outcomes, only: out_of_memory
   use panels, only: factorise_panel, pivots_t, substitute_panel
   use vectors, only: dot
   implicit none
   private
   public :: border_t, allocate_border, column_of_border, factorise_middle, add_border_product
   public :: complement_t, reserve_complement, factorise_complement, correct_for_border, max_half

   type :: border_t
      integer :: half = 0                    !! the columns in use in each half
      integer :: capacity = 0                !! of each half
      real(dp), allocatable :: u(:, :)
      real(dp), allocatable :: middle(:, :)  !! N, over the columns in use
      real(dp), allocatable :: factor(:)     !! its L, and then D
      real(dp), allocatable :: work(:)
   end type border_t

   !> What a Newton system keeps of the border.
   type :: complement_t
      real(dp), allocatable :: solved(:, :) !! K^-1 U, over the columns in use
      real(dp), allocatable :: factor(:)    !! of N + U' K^-1 U
      real(dp), allocatable :: work(:)
   end type complement_t

   !> The largest capacity.
   integer, parameter :: max_half = 64

contains

   subroutine allocate_border(self, n, capacity, status)
      type(border_t), intent(out) :: self
      integer, intent(in) :: n, capacity
      integer, intent(out) :: status

      associate (k => 2*capacity)
         allocate (self%u(n, k), self%middle(k, k), self%factor(k*(k + 1)), &
                   self%work((k + 2)**2), stat=status)
      end associate
      if (status == 0) self%capacity = capacity
      if (status /= 0) status = out_of_memory
   end subroutine allocate_border

   !> Where the i-th column in use stands in u.
   pure integer function column_of_border(self, i)
      type(border_t), intent(in) :: self
      integer, intent(in) :: i

      column_of_border = merge(i, i - self%half + self%capacity, i <= self%half)
   end function column_of_border

   !> To be called once `middle` is set. It is not `ok` if rounding has spoilt its inertia.
   subroutine factorise_middle(self, library, ok)
      type(border_t), intent(inout) :: self
      type(lapack_t), intent(in) :: library
      logical, intent(out) :: ok

      integer :: i

      associate (k => 2*self%half)
         do i = 1, k
            self%factor((i - 1)*k + 1:i*k) = self%middle(:k, i)
         end do
         call factorise_small(library, k, self%factor, self%work, ok)
      end associate
   end subroutine factorise_middle

   !> product <- product + U N^-1 U'x.
   subroutine add_border_product(self, n, x, product)
      type(border_t), intent(in) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(inout) :: product(n)

      real(dp) :: weights(2*max_half)
      integer :: i

      do i = 1, 2*self%half
         weights(i) = dot(n, self%u(:, column_of_border(self, i)), x)
      end do
      call solve_small(2*self%half, self%factor, weights)
      do i = 1, 2*self%half
         product = product + weights(i)*self%u(:, column_of_border(self, i))
      end do
   end subroutine add_border_product

   subroutine reserve_complement(self, term, both, status)
      type(complement_t), intent(inout) :: self
      type(border_t), intent(in) :: term
      integer, intent(in) :: both !! the order of K
      integer, intent(out) :: status

      status = 0
      if (allocated(self%work)) return
      associate (k => 2*term%capacity)
         allocate (self%solved(both, k), self%factor(k*(k + 1)), self%work((k + 2)**2), stat=status)
      end associate
      if (status /= 0) status = out_of_memory
   end subroutine reserve_complement

   !> Requires `solved`. `keeps_inertia` if K has the same with the term as without it.
   subroutine factorise_complement(self, term, library, n, keeps_inertia)
      type(complement_t), intent(inout) :: self
      type(border_t), intent(in) :: term
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n
      logical, intent(out) :: keeps_inertia

      integer, parameter :: chunk = 1024 !! rows at a time, which stay in the cache
      integer :: first, rows, i, j

      associate (k => 2*term%half, c => self%factor)
         do j = 1, k
            c((j - 1)*k + 1:j*k) = term%middle(:k, j)
         end do
         do first = 1, n, chunk
            rows = min(chunk, n - first + 1)
            do j = 1, k
               do i = j, k
                  c((j - 1)*k + i) = c((j - 1)*k + i) &
                                     + dot(rows, term%u(first:, column_of_border(term, i)), &
                                           self%solved(first:, j))
               end do
            end do
         end do
         call factorise_small(library, k, c, self%work, keeps_inertia)
      end associate
   end subroutine factorise_complement

   !> Turns the solution v of a system with K into that with the term added.
   subroutine correct_for_border(self, term, n, v)
      type(complement_t), intent(in) :: self
      type(border_t), intent(in) :: term
      integer, intent(in) :: n
      real(dp), contiguous, intent(inout) :: v(:)

      real(dp) :: weights(2*max_half)
      integer :: i

      do i = 1, 2*term%half
         weights(i) = dot(n, term%u(:, column_of_border(term, i)), v)
      end do
      call solve_small(2*term%half, self%factor, weights)
      do i = 1, 2*term%half
         v = v - weights(i)*self%solved(:, i)
      end do
   end subroutine correct_for_border

   !> L D L', which is `ok` if half of the pivots are negative.
   subroutine factorise_small(library, k, a, work, ok)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: k
      real(dp), intent(inout) :: a(k, k + 1)
      real(dp), intent(out) :: work((k + 2)**2)
      logical, intent(out) :: ok

      type(pivots_t) :: rule

      rule = pivots_t(signed=.false.)
      work(:k) = tiny(1.0_dp)
      call factorise_panel(library, k, 0, 1, k, a(:, :k), a(:, k + 1), work(:k), rule, work(k + 1:))
      ok = rule%repaired == 0 .and. 2*count(a(:, k + 1) < 0) == k
   end subroutine factorise_small

   pure subroutine solve_small(k, l, x)
      integer, intent(in) :: k
      real(dp), intent(in) :: l(k, k + 1)
      real(dp), intent(inout) :: x(k)

      call substitute_panel(k, l, l(:, k + 1), x)
   end subroutine solve_small

end module border
