!> The Newton matrix of a dense problem, over its free variables and active rows alone.
!>
!> A row with a large enough d is eliminated, which adds A' diag(1/d) A to the first block, as in
!> the normal equations. A smaller d would swamp that block, so such a row stays in the matrix.
module dense_system
   use affine, only: affine_t
   use host, only: fits, timer_t
   use kinds, only: dp, long
   use lapack, only: add_gram, factorise_general
   use matrices, only: add_transposed, copy_row, multiply
   use outcomes, only: out_of_memory
   use panels, only: factorise_panel, pivots_t, substitute_panel
   use vectors, only: dot
   implicit none
   private
   public :: dense_system_t, factorise_dense, solve_dense

   type :: dense_system_t
      integer :: free, size                  !! the free variables; those and the rows that stay
      integer :: negative                    !! pivots
      logical :: has_eliminated
      integer, allocatable :: component(:), pivots(:)
      real(dp), allocatable :: row_weight(:)      !! of each eliminated row, else 0
      real(dp), allocatable :: a(:), work(:) !! the factors, and scratch
      real(dp), allocatable :: d(:), floors(:), x(:), row(:)
   end type dense_system_t

   integer, parameter :: rows_at_a_time = 128
   !> A row whose scaled diagonal entry is below this is not eliminated.
   real(dp), parameter :: least_diagonal = 1.0e-6_dp

contains

   !> `diagonal` includes `floors`; both are positive.
   subroutine factorise_dense(self, problem, in_system, diagonal, floors, rule, timer, status)
      type(dense_system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      logical, intent(in) :: in_system(problem%n + problem%m)
      real(dp), intent(in), dimension(problem%n + problem%m) :: diagonal, floors
      type(pivots_t), intent(inout) :: rule
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      logical :: ok

      call choose_components(self, problem, in_system, diagonal, status)
      if (status == 0) call reserve(self, timer, status)
      if (status /= 0 .or. self%size == 0) return
      call assemble(self, problem, diagonal, floors, self%size, self%a)
      if (problem%symmetric) then
         call factorise_panel(problem%library, self%size, 0, 1, self%size, self%a, self%d, &
                              self%floors, rule, self%work)
         self%negative = count(self%d(:self%size) < 0) - (self%size - self%free)
      else
         call factorise_general(problem%library, self%size, self%a, self%pivots, ok)
         if (.not. ok) rule%repaired = rule%repaired + 1
      end if
   end subroutine factorise_dense

   subroutine choose_components(self, problem, in_system, diagonal, status)
      type(dense_system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      logical, intent(in) :: in_system(problem%n + problem%m)
      real(dp), intent(in) :: diagonal(problem%n + problem%m)
      integer, intent(out) :: status

      integer :: j

      associate (n => problem%n, both => problem%n + problem%m)
         status = 0
         if (.not. allocated(self%row)) call allocate_dense(self, problem%m, both, status)
         if (status /= 0) return
         self%size = 0
         self%negative = 0
         self%row_weight = 0
         self%has_eliminated = .false.
         do j = 1, both
            if (j > n .and. in_system(j)) then
               if (diagonal(j) > least_diagonal*problem%metric(j)**2 .or. self%size >= 3*n) then
                  self%row_weight(j - n) = 1/diagonal(j)
                  self%has_eliminated = .true.
                  cycle
               end if
            end if
            if (in_system(j)) self%size = self%size + 1
            if (in_system(j)) self%component(self%size) = j
            if (j == n) self%free = self%size
         end do
      end associate
   end subroutine choose_components

   subroutine allocate_dense(self, m, both, status)
      type(dense_system_t), intent(out) :: self
      integer, intent(in) :: m, both
      integer, intent(out) :: status

      allocate (self%component(both), self%pivots(both), self%row_weight(m), self%d(both), &
                self%floors(both), self%x(both), self%row(both), stat=status)
      if (status /= 0) status = out_of_memory
   end subroutine allocate_dense

   subroutine reserve(self, timer, status)
      type(dense_system_t), intent(inout) :: self
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      integer(long) :: k

      status = 0
      k = self%size
      if (allocated(self%a) .and. allocated(self%work)) then
         if (size(self%a, kind=long) >= k**2) return
      end if
      if (allocated(self%a)) deallocate (self%a)
      if (allocated(self%work)) deallocate (self%work)
      status = 1
      if (fits(timer, 10*real(k, dp)**2)) then
         allocate (self%a(k**2), self%work(max((k/2 + 1)**2, k*rows_at_a_time)), stat=status)
      end if
      if (status /= 0) status = out_of_memory
   end subroutine reserve

   !> Column i of `a` is row i of the matrix.
   subroutine assemble(self, problem, diagonal, floors, k, a)
      type(dense_system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in), dimension(problem%n + problem%m) :: diagonal, floors
      integer, intent(in) :: k
      real(dp), intent(out) :: a(k, k)

      integer :: i, j, p

      associate (n => problem%n, free => self%free, component => self%component)
         a(:free, :free) = 0
         if (self%has_eliminated .and. free > 0) call fold_rows(self, problem, k, a)
         if (self%has_eliminated .and. .not. problem%symmetric) then
            do i = 2, free
               a(:i - 1, i) = a(i, :i - 1)
            end do
         end if
         do i = 1, k
            j = component(i)
            if (j > n) then
               call copy_row(problem%rows, j - n, self%row)
               do p = 1, free
                  a(p, i) = self%row(component(p))
                  a(i, p) = a(p, i)
               end do
               a(free + 1:, i) = 0
            else if (.not. problem%is_zero) then
               call copy_row(problem%matrix, j, self%row)
               do p = merge(i, 1, problem%symmetric), free
                  a(p, i) = a(p, i) + self%row(component(p))
               end do
            end if
            a(i, i) = a(i, i) + merge(diagonal(j), -diagonal(j), j <= n)
            self%floors(i) = merge(floors(j), -floors(j), j <= n)
         end do
      end associate
   end subroutine assemble

   subroutine fold_rows(self, problem, k, a)
      type(dense_system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      integer, intent(in) :: k
      real(dp), intent(inout) :: a(k, k)

      real(dp) :: root
      integer :: i, p, taken

      taken = 0
      do i = 1, problem%m
         if (self%row_weight(i) > 0) then
            call copy_row(problem%rows, i, self%row)
            root = sqrt(self%row_weight(i))
            do p = 1, self%free
               self%work(taken*self%free + p) = root*self%row(self%component(p))
            end do
            taken = taken + 1
         end if
         if (taken == rows_at_a_time .or. (i == problem%m .and. taken > 0)) then
            call add_gram(problem%library, self%free, taken, self%work, a, k)
            taken = 0
         end if
      end do
   end subroutine fold_rows

   !> Overwrites a right side, which is zero outside the system, with the solution.
   subroutine solve_dense(self, problem, u)
      type(dense_system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(inout) :: u(problem%n + problem%m)

      integer :: i

      associate (n => problem%n, rows => self%row(:problem%m))
         if (self%has_eliminated) then
            rows = self%row_weight*u(n + 1:)
            call add_transposed(problem%library, problem%rows, rows, u(:n))
         end if
         do i = 1, self%size
            self%x(i) = u(self%component(i))
         end do
         if (problem%symmetric) then
            call substitute_panel(self%size, self%a, self%d, self%x)
         else
            call substitute_transposed(self%size, self%a, self%pivots, self%x)
         end if
         u(:n) = 0
         do i = 1, self%size
            u(self%component(i)) = self%x(i)
         end do
         if (.not. self%has_eliminated) return
         call multiply(problem%library, problem%rows, u(:n), rows)
         u(n + 1:) = merge(self%row_weight*(rows - u(n + 1:)), u(n + 1:), self%row_weight > 0)
      end associate
   end subroutine solve_dense

   !> Solves with the transpose of the matrix that LAPACK factorised.
   pure subroutine substitute_transposed(k, a, pivots, x)
      integer, intent(in) :: k, pivots(k)
      real(dp), intent(in) :: a(k, k)
      real(dp), intent(inout) :: x(k)

      real(dp) :: kept
      integer :: j

      do j = 1, k
         x(j) = (x(j) - dot(j - 1, a(:, j), x))/a(j, j)
      end do
      do j = k - 1, 1, -1
         x(j) = x(j) - dot(k - j, a(j + 1:, j), x(j + 1:))
      end do
      do j = k, 1, -1
         kept = x(j)
         x(j) = x(pivots(j))
         x(pivots(j)) = kept
      end do
   end subroutine substitute_transposed

end module dense_system
