!> The quasi-definite system that every step on the model solves:
!>
!>     [ B + diag(weight + theta)    J'             ] [ d      ]   [ top    ]
!>     [ J                           -diag(1/stiff) ] [ lambda ] = [ bottom ].
!>
!> A row of zero stiffness, and a variable marked as held, drop out with a zero solution.
!> Dense systems are reduced to the first block and go to LAPACK's Cholesky. Sparse ones
!> are assembled here, with a pattern that stays fixed, and factorised by the host.
module newton_system
   use, intrinsic :: iso_c_binding, only: c_loc
   use host, only: ask, is_aborted, request_factor, request_solve
   use kinds, only: dp, is_finite
   use lapack, only: add_gram, cholesky, cholesky_solve
   use matrices, only: dense_entries, is_sparse, matrix_t, sparse_entries
   use model, only: add_jacobian_transposed, model_t, times_hessian, times_jacobian
   use vectors, only: one_norm
   implicit none
   private
   public :: system_t, allocate_system, factorise, solve_system

   type :: system_t
      logical :: sparse
      logical :: doubtful                   !! the factors may have lost many digits
      integer :: level                      !! of the boost in the present factors
      logical :: exhausted                  !! memory ran out
      logical, allocatable :: held(:)       !! set by the caller, as are theta and stiff
      real(dp), allocatable :: theta(:), stiff(:)
      real(dp), allocatable :: l(:, :), rows(:, :), diagonal(:)
      integer, allocatable :: starts(:), indices(:)
      real(dp), allocatable :: values(:)
      real(dp), allocatable :: right(:), correction(:), candidate(:), row_scratch(:)
   end type system_t

   integer, parameter :: rows_at_a_time = 256, max_refinements = 8
   !> Refinement ends at this relative residual.
   real(dp), parameter :: refined = 1.0e-11_dp
   !> A pivot this far below its diagonal entry calls for refinement.
   real(dp), parameter :: small_pivot = 1.0e-8_dp
   !> Added to the diagonal when rounding defeats a factorisation: relative to it if the system
   !> is dense, and in the model's units if it is sparse.
   real(dp), parameter :: dense_boosts(4) = [0.0_dp, 1.0e-14_dp, 1.0e-12_dp, 1.0e-10_dp]
   real(dp), parameter :: sparse_boosts(4) = [0.0_dp, 1.0e-10_dp, 1.0e-8_dp, 1.0e-7_dp]
   !> A solution with this relative residual shows that the factors are worthless.
   real(dp), parameter :: worthless = 1.0e-2_dp

contains

   subroutine allocate_system(self, n, m, sparse, status)
      type(system_t), intent(out) :: self
      integer, intent(in) :: n, m
      logical, intent(in) :: sparse
      integer, intent(out) :: status

      self%sparse = sparse
      self%exhausted = .false.
      allocate (self%held(n), self%theta(n), self%stiff(m), self%right(n + m), &
                self%correction(n + m), self%candidate(n + m), self%row_scratch(m), stat=status)
      if (status /= 0) return
      if (sparse) then
         allocate (self%starts(n + m + 1), self%indices(0), self%values(0), stat=status)
      else
         allocate (self%l(n, n), self%rows(n, min(m, rows_at_a_time)), self%diagonal(n), &
                   stat=status)
      end if
   end subroutine allocate_system

   !> Factorises the system. When rounding defeats that, the diagonal is raised a little,
   !> for refinement to take out again. Fails if B is clearly indefinite.
   subroutine factorise(self, problem, ok)
      type(system_t), target, intent(inout) :: self
      type(model_t), intent(in) :: problem
      logical, intent(out) :: ok

      self%level = 0
      call factorise_higher(self, problem, ok)
   end subroutine factorise

   subroutine factorise_higher(self, problem, ok)
      type(system_t), target, intent(inout) :: self
      type(model_t), intent(in) :: problem
      logical, intent(out) :: ok

      ok = .false.
      do while (self%level < size(dense_boosts) .and. .not. (ok .or. self%exhausted))
         self%level = self%level + 1
         if (self%sparse) then
            call factorise_sparse(self, problem, sparse_boosts(self%level), ok)
         else
            call factorise_dense(self, problem, dense_boosts(self%level), ok)
         end if
      end do
   end subroutine factorise_higher

   subroutine factorise_dense(self, problem, boost, ok)
      type(system_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      real(dp), intent(in) :: boost
      logical, intent(out) :: ok

      integer :: i, j, k, part, taken

      associate (n => problem%n, l => self%l)
         do j = 1, n
            call copy_row(problem%b, j, 1.0_dp, l(:, j))
            l(j, j) = l(j, j) + problem%weight(j) + self%theta(j)
         end do
         i = 0
         taken = 0
         do part = 1, size(problem%j)
            do k = 1, problem%j(part)%rows
               i = i + 1
               if (self%stiff(i) > 0) then
                  taken = taken + 1
                  call copy_row(problem%j(part), k, sqrt(self%stiff(i)), self%rows(:, taken))
               end if
               if (taken == rows_at_a_time .or. (i == problem%m .and. taken > 0)) then
                  call add_gram(problem%library, n, taken, self%rows, l)
                  taken = 0
               end if
            end do
         end do
         do j = 1, n
            if (self%held(j)) then
               l(j, :j) = 0
               l(j:, j) = 0
               l(j, j) = 1
            end if
            l(j, j) = l(j, j)*(1 + boost)
            self%diagonal(j) = l(j, j)
         end do
         call cholesky(problem%library, n, l, ok)
         self%doubtful = boost > 0
         do j = 1, n
            if (.not. l(j, j)**2 > small_pivot*self%diagonal(j)) self%doubtful = .true.
         end do
      end associate
   end subroutine factorise_dense

   !> row <- factor times row i of a.
   subroutine copy_row(a, i, factor, row)
      type(matrix_t), intent(in) :: a
      integer, intent(in) :: i
      real(dp), intent(in) :: factor
      real(dp), intent(out) :: row(a%columns)

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:), entries(:, :)
      integer :: k

      if (is_sparse(a)) then
         call sparse_entries(a, starts, indices, values)
         row = 0
         do k = starts(i) + 1, starts(i + 1)
            row(indices(k) + 1) = factor*values(k)
         end do
      else
         call dense_entries(a, entries)
         row = factor*entries(:, i)
      end if
   end subroutine copy_row

   !> Hands the host the lower triangle by rows. Requires that B and J are sparse.
   subroutine factorise_sparse(self, problem, boost, ok)
      type(system_t), target, intent(inout) :: self
      type(model_t), intent(in) :: problem
      real(dp), intent(in) :: boost
      logical, intent(out) :: ok

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:)
      real(dp) :: diagonal
      integer :: i, k, part, row, used

      call reserve_entries(self, problem)
      ok = .not. self%exhausted
      if (.not. ok) return
      used = 0
      row = 0
      self%starts(1) = 0
      call sparse_entries(problem%b, starts, indices, values)
      do i = 1, problem%n
         diagonal = problem%weight(i) + self%theta(i) + boost*problem%kappa/problem%unit(i)**2
         do k = starts(i) + 1, starts(i + 1)
            if (indices(k) + 1 == i) diagonal = diagonal + values(k)
            if (indices(k) + 1 < i) call put(self%held(i))
         end do
         call end_row(merge(1.0_dp, diagonal, self%held(i)))
      end do
      do part = 1, size(problem%j)
         if (problem%j(part)%rows == 0) cycle
         call sparse_entries(problem%j(part), starts, indices, values)
         do i = 1, problem%j(part)%rows
            associate (stiff => self%stiff(row + 1 - problem%n))
               do k = starts(i) + 1, starts(i + 1)
                  call put(stiff <= 0)
               end do
               diagonal = 1
               if (stiff > 0) diagonal = 1/stiff + boost*problem%unit(row + 1)**2/problem%kappa
            end associate
            call end_row(-diagonal)
         end do
      end do
      problem%host%matrix = matrix_t(row, row, c_loc(self%starts), c_loc(self%indices), &
                                     c_loc(self%values))
      call ask(problem%host, request_factor)
      ok = problem%host%answer == 1
      if (is_aborted(problem%host)) ok = .false.
      self%doubtful = .true.

   contains

      subroutine put(dropped)
         logical, intent(in) :: dropped

         used = used + 1
         self%indices(used) = indices(k)
         self%values(used) = merge(0.0_dp, values(k), dropped .or. self%held(indices(k) + 1))
      end subroutine put

      subroutine end_row(pivot)
         real(dp), intent(in) :: pivot

         used = used + 1
         self%indices(used) = row
         self%values(used) = pivot
         row = row + 1
         self%starts(row + 1) = used
      end subroutine end_row

   end subroutine factorise_sparse

   subroutine reserve_entries(self, problem)
      type(system_t), intent(inout) :: self
      type(model_t), intent(in) :: problem

      real(dp) :: needed
      integer :: status

      needed = real(problem%n + problem%m, dp) + entries(problem%b) + entries(problem%j(1)) &
               + entries(problem%j(2))
      if (self%exhausted) return
      if (needed <= size(self%values)) return
      deallocate (self%indices, self%values)
      status = 1
      if (needed < huge(1)) then
         allocate (self%indices(int(needed)), self%values(int(needed)), stat=status)
      end if
      self%exhausted = status /= 0

   contains

      real(dp) function entries(a)
         type(matrix_t), intent(in) :: a

         integer, pointer, contiguous :: starts(:), indices(:)
         real(dp), pointer, contiguous :: values(:)

         entries = 0
         if (a%rows == 0) return
         call sparse_entries(a, starts, indices, values)
         entries = size(values)
      end function entries

   end subroutine reserve_entries

   !> Overwrites u = (top, bottom) with (d, lambda), refined if the factors are doubtful.
   subroutine solve_system(self, problem, u, ok, accuracy)
      type(system_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      real(dp), intent(inout) :: u(problem%n + problem%m)
      logical, intent(out) :: ok                 !! the solution is finite
      real(dp), intent(in), optional :: accuracy !! a relative residual that is good enough

      real(dp) :: goal, error, size_of_right

      call drop_out(self, problem, u)
      if (self%doubtful) self%right = u
      call substitute(self, problem, u)
      if (self%doubtful) then
         goal = refined
         if (present(accuracy)) goal = accuracy
         size_of_right = scaled_norm(problem, self%right)
         do
            call refine(self, problem, goal*size_of_right, u, error)
            ! A boost leaves a residual of its own, though never one above the right side.
            if (error <= merge(worthless, 1.0_dp, self%level == 1)*size_of_right) exit
            if (self%level == size(dense_boosts)) exit
            call factorise_higher(self, problem, ok)
            if (.not. ok) return
            u = self%right
            call substitute(self, problem, u)
         end do
      end if
      ok = is_finite(one_norm(size(u), u))
   end subroutine solve_system

   subroutine refine(self, problem, goal, u, error)
      type(system_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      real(dp), intent(in) :: goal
      real(dp), intent(inout) :: u(problem%n + problem%m)
      real(dp), intent(out) :: error

      real(dp) :: last_error, new_error
      integer :: sweep

      call find_residual(self, problem, u, error)
      do sweep = 1, max_refinements
         if (.not. error > goal) exit
         call substitute(self, problem, self%correction)
         self%candidate = u + self%correction
         call find_residual(self, problem, self%candidate, new_error)
         last_error = error
         if (new_error < error) then
            u = self%candidate
            error = new_error
         end if
         if (.not. error < last_error/2) exit
      end do
   end subroutine refine

   subroutine substitute(self, problem, u)
      type(system_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      real(dp), target, intent(inout) :: u(problem%n + problem%m)

      if (self%sparse) then
         problem%host%output = c_loc(u)
         call ask(problem%host, request_solve)
         return
      end if
      associate (n => problem%n)
         self%row_scratch = self%stiff*u(n + 1:)
         call add_jacobian_transposed(problem, self%row_scratch, u)
         where (self%held) u(:n) = 0
         call cholesky_solve(n, self%l, u)
         call times_jacobian(problem, u, self%row_scratch)
         u(n + 1:) = self%stiff*(self%row_scratch - u(n + 1:))
      end associate
   end subroutine substitute

   !> correction <- right side - matrix u, and its norm.
   subroutine find_residual(self, problem, u, norm)
      type(system_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      real(dp), intent(in) :: u(problem%n + problem%m)
      real(dp), intent(out) :: norm

      associate (n => problem%n, r => self%correction)
         call times_hessian(problem, u, r)
         call add_jacobian_transposed(problem, u(n + 1:), r)
         call times_jacobian(problem, u, r(n + 1:))
         r(:n) = self%right(:n) - r(:n) - self%theta*u(:n)
         r(n + 1:) = self%right(n + 1:) - r(n + 1:) + u(n + 1:)/max(self%stiff, tiny(1.0_dp))
         call drop_out(self, problem, r)
         norm = scaled_norm(problem, r)
      end associate
   end subroutine find_residual

   pure subroutine drop_out(self, problem, u)
      type(system_t), intent(in) :: self
      type(model_t), intent(in) :: problem
      real(dp), intent(inout) :: u(problem%n + problem%m)

      u(:problem%n) = merge(0.0_dp, u(:problem%n), self%held)
      u(problem%n + 1:) = merge(u(problem%n + 1:), 0.0_dp, self%stiff > 0)
   end subroutine drop_out

   !> The 1-norm of a right side, with both blocks brought to lengths.
   pure real(dp) function scaled_norm(problem, r)
      type(model_t), intent(in) :: problem
      real(dp), intent(in) :: r(problem%n + problem%m)

      associate (n => problem%n)
         scaled_norm = sum(abs(r(:n))*problem%unit(:n))/problem%kappa &
                       + sum(abs(r(n + 1:))/problem%unit(n + 1:))
      end associate
   end function scaled_norm

end module newton_system
