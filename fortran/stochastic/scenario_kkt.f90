!> Applies the termination test to each scenario of a tree by itself, so that an unlikely one is
!> held to the same accuracy as a likely one, and the result does not depend on the ranks.
!>
!> Nonanticipativity enters as rows: each shared variable must equal its conditional mean, and w is
!> the multiplier.
module scenario_kkt
   use, intrinsic :: iso_c_binding, only: c_loc
   use kinds, only: dp
   use matrices, only: matrix_t, row_of, row_t, sparse_entries
   use termination, only: allocate_test, kkt_test_t, measure, residuals_t, set_sizes
   use vectors, only: dot
   implicit none
   private
   public :: measure_tree

   !> The work arrays for scenarios with one number of rows.
   type :: workspace_t
      type(kkt_test_t) :: test
      real(dp), allocatable :: y(:), g(:), jty(:), lower(:), upper(:)
      integer, allocatable :: counting(:) !! 0, 1, 2, ...: the pattern of the identity
      real(dp), allocatable :: ones(:)
   end type workspace_t

contains

   !> Each array of rank 2 has a column for each scenario. `rows` is in CSR form, and lists one
   !> scenario's rows after another's, with the columns of each counted from 0.
   subroutine measure_tree(rows, starts, x, operator, w, lower, upper, y, row_lower, &
                           row_upper, mean, typical, curvature, reference, precision, worst, status)
      type(matrix_t), intent(in) :: rows
      integer, intent(in) :: starts(:)             !! the rows before each scenario, and in all
      real(dp), contiguous, intent(in), dimension(:, :) :: x, operator, w, lower, upper
      real(dp), contiguous, intent(in) :: y(:), row_lower(:), row_upper(:)
      real(dp), contiguous, intent(in) :: mean(:, :)      !! of the shared variables
      real(dp), contiguous, intent(in) :: typical(:)      !! the size of each variable
      real(dp), contiguous, intent(in) :: curvature(:)    !! the size of F' in each
      real(dp), contiguous, intent(in) :: reference(:, :) !! |x| and |F| at a reference point
      real(dp), intent(in) :: precision
      type(residuals_t), intent(out) :: worst
      integer, intent(out) :: status

      type(workspace_t), target :: work
      type(residuals_t) :: r
      type(matrix_t) :: own, identity
      integer :: s, n, m, shared

      n = size(x, 1)
      shared = size(mean, 1)
      worst = residuals_t(0, 0, 0, 0, 0, 0, 0)
      status = 0
      m = -1
      do s = 1, size(x, 2)
         if (m /= starts(s + 1) - starts(s)) then
            m = starts(s + 1) - starts(s)
            call allocate_workspace(work, n, m, shared, status)
            if (status /= 0) return
            work%test%typical = typical
            work%test%reference_size = reference(:, 1) + typical
            work%test%reference_gradient = reference(:, 2)
            work%test%precision = precision
            identity = matrix_t(shared, n, c_loc(work%counting), c_loc(work%counting), &
                                c_loc(work%ones))
         end if
         own = some_rows(rows, starts(s), m, n)
         work%y(:m) = y(starts(s) + 1:starts(s + 1))
         work%y(m + 1:) = w(:shared, s)
         call evaluate_rows(work, own, x(:, s), w(:, s), shared)
         work%lower(:n) = lower(:, s)
         work%upper(:n) = upper(:, s)
         work%lower(n + 1:n + m) = row_lower(starts(s) + 1:starts(s + 1))
         work%upper(n + 1:n + m) = row_upper(starts(s) + 1:starts(s + 1))
         work%lower(n + m + 1:) = mean(:, s)
         work%upper(n + m + 1:) = mean(:, s)
         call set_sizes(work%test, x(:, s))
         work%test%curvature = curvature*work%test%sizes
         call measure(work%test, x(:, s), work%y, operator(:, s), work%jty, work%g, &
                      abs(dot(n, x(:, s), operator(:, s))), [own, identity], work%lower, &
                      work%upper, r)
         worst = residuals_t(max(worst%primal, r%primal), max(worst%dual, r%dual), max(worst%gap, &
               r%gap), max(worst%usual, r%usual), max(worst%backward, r%backward), &
                             max(worst%attainable, r%attainable), max(worst%dual_with_rounding, &
               r%dual_with_rounding))
      end do
   end subroutine measure_tree

   subroutine allocate_workspace(self, n, m, shared, status)
      type(workspace_t), intent(out) :: self
      integer, intent(in) :: n, m, shared
      integer, intent(out) :: status

      integer :: j

      allocate (self%y(m + shared), self%g(m + shared), self%jty(n), self%lower(n + m + shared), &
                self%upper(n + m + shared), self%counting(shared + 1), self%ones(shared + 1), &
                stat=status)
      if (status == 0) call allocate_test(self%test, n, m + shared, status)
      if (status /= 0) return
      self%ones = 1
      do j = 0, shared
         self%counting(j + 1) = j
      end do
   end subroutine allocate_workspace

   !> A view of the m rows of a CSR matrix that follow `before` others.
   type(matrix_t) function some_rows(a, before, m, n)
      type(matrix_t), intent(in) :: a
      integer, intent(in) :: before, m, n

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:)

      call sparse_entries(a, starts, indices, values)
      some_rows = matrix_t(m, n, c_loc(starts(before + 1)), a%indices, a%values)
   end function some_rows

   !> The values of the scenario's rows and then of its shared variables, and J'y + w.
   subroutine evaluate_rows(self, rows, x, w, shared)
      type(workspace_t), intent(inout) :: self
      type(matrix_t), intent(in) :: rows
      real(dp), intent(in) :: x(rows%columns), w(rows%columns)
      integer, intent(in) :: shared

      type(row_t) :: row
      integer :: i, j, k

      self%jty = w
      self%g(rows%rows + 1:) = x(:shared)
      do i = 1, rows%rows
         row = row_of(rows, i)
         self%g(i) = 0
         do k = 1, size(row%values)
            j = row%indices(k) + 1
            self%g(i) = self%g(i) + row%values(k)*x(j)
            self%jty(j) = self%jty(j) + row%values(k)*self%y(i)
         end do
      end do
   end subroutine evaluate_rows

end module scenario_kkt
