!> The compact form of the limited-memory matrix (Byrd, Lu, Nocedal and Zhu):
!>
!>     B = theta (I - W M W'),   W = [Y / sqrt(theta), sqrt(theta) S],
!>     M^{-1} = [-I, L'; L, theta S'S],
!>
!> where L holds s_i'y_j for each pair i newer than j. Columns follow the order of
!> `pairs_t`. With theta taken out, no small matrix depends on the units of f.
module compact_form
   use kinds, only: dp
   use lapack, only: lapack_t, solve_general
   use pairs, only: age, pairs_t
   use vectors, only: dot
   implicit none
   private
   public :: compact_t, allocate_compact, extend_products, form_middle, restrict_to
   public :: times_v_transposed, add_times_w

   type :: compact_t
      integer :: width                        !! columns of W
      logical :: behind                       !! the newest pair is not yet in the products
      real(dp), allocatable :: scale(:)       !! W = V diag(scale), V as stored
      real(dp), allocatable :: products(:, :) !! (j, k): column j of V times the s of slot k
      real(dp), allocatable :: gram(:, :)     !! V'V over the variables marked in `counted`
      real(dp), allocatable :: counted(:)     !! 1 or 0 for each variable
      real(dp), allocatable :: m_inverse(:, :), m(:, :)
      real(dp), allocatable :: factors(:, :), row(:)
      integer, allocatable :: pivots(:)
   end type compact_t

   !> Rows of V taken at a time, so that the vector they meet stays in cache.
   integer, parameter :: block = 2048

contains

   subroutine allocate_compact(self, n, capacity, status)
      type(compact_t), intent(out) :: self
      integer, intent(in) :: n, capacity
      integer, intent(out) :: status

      integer :: k

      k = 2*capacity
      allocate (self%scale(k), self%products(k, capacity), self%gram(k, k), self%counted(n), &
                self%m_inverse(k, k), self%m(k, k), self%factors(k, k), self%row(k), &
                self%pivots(k), stat=status)
      if (status == 0) self%counted = 1
      self%behind = .false.
   end subroutine allocate_compact

   !> Takes in the newest pair, if that is still to do, and sets p <- V'd. The two share
   !> one pass over V, since for large n reading V is most of an iteration.
   pure subroutine extend_products(self, memory, n, d, p)
      type(compact_t), intent(inout) :: self
      type(pairs_t), intent(in) :: memory
      integer, intent(in) :: n
      real(dp), intent(in) :: d(n)
      real(dp), intent(out) :: p(2*memory%count)

      real(dp) :: s(block), y(block)
      integer :: first, last, length, i, j, width, new

      if (.not. self%behind .or. memory%count == 0) then
         call times_v_transposed(memory, n, d, p)
         return
      end if
      self%behind = .false.
      width = 2*memory%count
      new = 2*memory%newest
      associate (v => memory%v, gram => self%gram, products => self%products(:, memory%newest))
         gram(:width, new - 1:new) = 0
         products(:width) = 0
         p = 0
         do first = 1, n, block
            last = min(first + block - 1, n)
            length = last - first + 1
            y(:length) = self%counted(first:last)*v(first:last, new - 1)
            s(:length) = self%counted(first:last)*v(first:last, new)
            do j = 1, width, 2
               call add_dots(length, v(first:last, j), v(first:last, j + 1), y, s, d(first:last), &
                             gram(j:j + 1, new - 1), gram(j:j + 1, new), p(j:j + 1))
            end do
            ! Outside the counted set, s vanishes but for the few variables just stopped.
            do i = first, last
               if (abs(v(i, new) - s(i - first + 1)) > 0) then
                  products(:width) = products(:width) + v(i, new)*v(i, :width)
               end if
            end do
         end do
         products(:width) = products(:width) + gram(:width, new)
         do j = 1, width
            gram(new - 1, j) = gram(j, new - 1)
            gram(new, j) = gram(j, new)
         end do
      end associate
   end subroutine extend_products

   !> Adds [u v]'a to with_a, and likewise for b and c.
   pure subroutine add_dots(n, u, v, a, b, c, with_a, with_b, with_c)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: u(n), v(n), a(n), b(n), c(n)
      real(dp), intent(inout) :: with_a(2), with_b(2), with_c(2)

      real(dp), dimension(2) :: ua, ub, uc, va, vb, vc
      integer :: i

      ua = 0
      ub = 0
      uc = 0
      va = 0
      vb = 0
      vc = 0
      do i = 1, n - 1, 2
         ua = ua + u(i:i + 1)*a(i:i + 1)
         ub = ub + u(i:i + 1)*b(i:i + 1)
         uc = uc + u(i:i + 1)*c(i:i + 1)
         va = va + v(i:i + 1)*a(i:i + 1)
         vb = vb + v(i:i + 1)*b(i:i + 1)
         vc = vc + v(i:i + 1)*c(i:i + 1)
      end do
      with_a = with_a + [sum(ua), sum(va)]
      with_b = with_b + [sum(ub), sum(vb)]
      with_c = with_c + [sum(uc), sum(vc)]
      if (mod(n, 2) == 0) return
      with_a = with_a + a(n)*[u(n), v(n)]
      with_b = with_b + b(n)*[u(n), v(n)]
      with_c = with_c + c(n)*[u(n), v(n)]
   end subroutine add_dots

   !> Forms M^{-1} and M for the present pairs. Fails if they are numerically dependent.
   subroutine form_middle(self, memory, library, ok)
      type(compact_t), intent(inout) :: self
      type(pairs_t), intent(in) :: memory
      type(lapack_t), intent(in) :: library
      logical, intent(out) :: ok

      integer :: i, j, k

      k = 2*memory%count
      self%width = k
      ok = .true.
      if (k == 0) return
      self%scale(1:k:2) = 1/sqrt(memory%theta)
      self%scale(2:k:2) = sqrt(memory%theta)
      associate (a => self%m_inverse)
         a(:k, :k) = 0
         do i = 1, memory%count
            a(2*i - 1, 2*i - 1) = -1
            a(2*i, 2*i) = memory%theta*self%products(2*i, i)
            do j = 1, memory%count
               if (age(memory, j) <= age(memory, i)) cycle
               a(2*i, 2*j - 1) = self%products(2*j - 1, i)
               a(2*j - 1, 2*i) = self%products(2*j - 1, i)
               a(2*i, 2*j) = memory%theta*self%products(2*j, i)
               a(2*j, 2*i) = memory%theta*self%products(2*j, i)
            end do
         end do
      end associate
      self%factors(:k, :k) = self%m_inverse(:k, :k)
      self%m(:k, :k) = 0
      do i = 1, k
         self%m(i, i) = 1
      end do
      call solve_general(library, k, k, size(self%m, 1), self%factors, self%m, self%pivots, ok)
   end subroutine form_middle

   !> Makes `gram` cover the variables marked 1 in `free`, by adding and removing rows.
   pure subroutine restrict_to(self, memory, n, free)
      type(compact_t), intent(inout) :: self
      type(pairs_t), intent(in) :: memory
      integer, intent(in) :: n
      real(dp), intent(in) :: free(n)

      real(dp), parameter :: cancellation = 1.0e-8_dp
      real(dp) :: change
      logical :: cancelled
      integer :: i, j, k, attempt

      k = self%width
      do attempt = 1, 2
         cancelled = .false.
         do i = 1, n
            change = free(i) - self%counted(i)
            if (abs(change) <= 0) cycle
            self%counted(i) = free(i)
            self%row(:k) = memory%v(i, :k)
            do j = 1, k
               self%gram(:k, j) = self%gram(:k, j) + (change*self%row(j))*self%row(:k)
               if (self%gram(j, j) < cancellation*self%row(j)**2) cancelled = .true.
            end do
         end do
         if (.not. cancelled) return
         ! What the removed rows left behind is rounding error: sum afresh.
         self%gram(:k, :k) = 0
         self%counted = 0
      end do
   end subroutine restrict_to

   !> p <- V'd.
   pure subroutine times_v_transposed(memory, n, d, p)
      type(pairs_t), intent(in) :: memory
      integer, intent(in) :: n
      real(dp), intent(in) :: d(n)
      real(dp), intent(out) :: p(2*memory%count)

      integer :: j

      do j = 1, size(p)
         p(j) = dot(n, memory%v(:, j), d)
      end do
   end subroutine times_v_transposed

   !> d <- d + W p.
   pure subroutine add_times_w(self, memory, n, p, d)
      type(compact_t), intent(in) :: self
      type(pairs_t), intent(in) :: memory
      integer, intent(in) :: n
      real(dp), intent(in) :: p(self%width)
      real(dp), intent(inout) :: d(n)

      integer :: first, last, j

      do first = 1, n, block
         last = min(first + block - 1, n)
         associate (part => d(first:last), v => memory%v(first:last, :), scale => self%scale)
            ! Four columns at a time keep more reads from memory under way.
            do j = 1, self%width - 3, 4
               part = part + p(j)*scale(j)*v(:, j) + p(j + 1)*scale(j + 1)*v(:, j + 1) &
                      + p(j + 2)*scale(j + 2)*v(:, j + 2) + p(j + 3)*scale(j + 3)*v(:, j + 3)
            end do
            do j = self%width - mod(self%width, 4) + 1, self%width
               part = part + p(j)*scale(j)*v(:, j)
            end do
         end associate
      end do
   end subroutine add_times_w

end module compact_form
