!> A view of a matrix that is stored by rows, densely or in CSR form.
module matrices
   use, intrinsic :: iso_c_binding, only: c_associated, c_f_pointer, c_int, c_int64_t, &
      c_null_ptr, c_ptr
   use kinds, only: dp, is_finite
   use lapack, only: add_block_product, lapack_t
   use vectors, only: dot, magnitude_dot
   implicit none
   private
   public :: matrix_t, dense_matrix, is_sparse, sparse_entries
   public :: multiply, add_transposed, multiply_magnitudes, row_norms
   public :: multiply_both, add_transposed_magnitudes, row_t, row_of, column_of, copy_row
   public :: diagonal_entry, has_finite_entries

   type, bind(c) :: matrix_t
      integer(c_int) :: rows, columns
      type(c_ptr) :: starts  !! CSR row starts, counted from 0; null for a dense matrix
      type(c_ptr) :: indices !! CSR columns, counted from 0
      type(c_ptr) :: values
   end type matrix_t

   !> One row: values(k) stands in column indices(k) + 1, or in column k if the matrix is dense.
   type :: row_t
      logical :: sparse
      real(dp), pointer, contiguous :: values(:)
      integer, pointer, contiguous :: indices(:)
   end type row_t

   !> From this many dense entries on, BLAS repays the cost of calling it.
   integer, parameter :: blas_size = 200

contains

   type(matrix_t) function dense_matrix(rows, columns, values)
      integer, intent(in) :: rows, columns
      type(c_ptr), intent(in) :: values

      dense_matrix = matrix_t(rows, columns, c_null_ptr, c_null_ptr, values)
   end function dense_matrix

   pure logical function is_sparse(a)
      type(matrix_t), intent(in) :: a

      is_sparse = c_associated(a%starts)
   end function is_sparse

   !> Column i of `entries` is row i of the dense matrix a.
   subroutine dense_entries(a, entries)
      type(matrix_t), intent(in) :: a
      real(dp), pointer, contiguous, intent(out) :: entries(:, :)

      call c_f_pointer(a%values, entries, [a%columns, a%rows])
   end subroutine dense_entries

   !> Row i of the sparse matrix a holds values(k) in column indices(k) + 1,
   !> for k from starts(i) + 1 to starts(i + 1).
   subroutine sparse_entries(a, starts, indices, values)
      type(matrix_t), intent(in) :: a
      integer, pointer, contiguous, intent(out) :: starts(:), indices(:)
      real(dp), pointer, contiguous, intent(out) :: values(:)

      call c_f_pointer(a%starts, starts, [a%rows + 1])
      call c_f_pointer(a%indices, indices, [starts(a%rows + 1)])
      call c_f_pointer(a%values, values, [starts(a%rows + 1)])
   end subroutine sparse_entries

   !> y <- A x.
   subroutine multiply(library, a, x, y)
      type(lapack_t), intent(in) :: library
      type(matrix_t), intent(in) :: a
      real(dp), intent(in) :: x(a%columns)
      real(dp), intent(out) :: y(a%rows)

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:), entries(:, :)
      real(dp) :: total
      integer :: i, k

      if (a%rows == 0) return
      if (is_sparse(a)) then
         call sparse_entries(a, starts, indices, values)
         do i = 1, a%rows
            total = 0
            do k = starts(i) + 1, starts(i + 1)
               total = total + values(k)*x(indices(k) + 1)
            end do
            y(i) = total
         end do
         return
      end if
      call dense_entries(a, entries)
      if (size(entries, kind=c_int64_t) >= blas_size) then
         y = 0
         call add_block_product(library, "T", a%columns, a%rows, 1.0_dp, entries, a%columns, x, y)
      else
         do i = 1, a%rows
            y(i) = dot(a%columns, entries(:, i), x)
         end do
      end if
   end subroutine multiply

   !> x <- x + A'y.
   subroutine add_transposed(library, a, y, x)
      type(lapack_t), intent(in) :: library
      type(matrix_t), intent(in) :: a
      real(dp), intent(in) :: y(a%rows)
      real(dp), intent(inout) :: x(a%columns)

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:), entries(:, :)
      integer :: i, k

      if (a%rows == 0) return
      if (is_sparse(a)) then
         call sparse_entries(a, starts, indices, values)
         do i = 1, a%rows
            if (abs(y(i)) <= 0) cycle
            do k = starts(i) + 1, starts(i + 1)
               x(indices(k) + 1) = x(indices(k) + 1) + values(k)*y(i)
            end do
         end do
         return
      end if
      call dense_entries(a, entries)
      if (size(entries, kind=c_int64_t) >= blas_size) then
         call add_block_product(library, "N", a%columns, a%rows, 1.0_dp, entries, a%columns, y, x)
      else
         do i = 1, a%rows
            if (abs(y(i)) <= 0) cycle
            x = x + y(i)*entries(:, i)
         end do
      end if
   end subroutine add_transposed

   !> ax <- A x and total <- total + A'y, in one pass if A is sparse.
   subroutine multiply_both(library, a, x, y, ax, total)
      type(lapack_t), intent(in) :: library
      type(matrix_t), intent(in) :: a
      real(dp), intent(in) :: x(a%columns), y(a%rows)
      real(dp), intent(out) :: ax(a%rows)
      real(dp), intent(inout) :: total(a%columns)

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:)
      real(dp) :: inner
      integer :: i, j, k

      if (a%rows == 0 .or. .not. is_sparse(a)) then
         call multiply(library, a, x, ax)
         call add_transposed(library, a, y, total)
         return
      end if
      call sparse_entries(a, starts, indices, values)
      do i = 1, a%rows
         inner = 0
         do k = starts(i) + 1, starts(i + 1)
            j = indices(k) + 1
            inner = inner + values(k)*x(j)
            total(j) = total(j) + values(k)*y(i)
         end do
         ax(i) = inner
      end do
   end subroutine multiply_both

   type(row_t) function row_of(a, i) result(row)
      type(matrix_t), intent(in) :: a
      integer, intent(in) :: i

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:), entries(:, :)

      row%sparse = is_sparse(a)
      if (row%sparse) then
         call sparse_entries(a, starts, indices, values)
         row%values => values(starts(i) + 1:starts(i + 1))
         row%indices => indices(starts(i) + 1:starts(i + 1))
      else
         call dense_entries(a, entries)
         row%values => entries(:, i)
         row%indices => null()
      end if
   end function row_of

   !> The column of the row's entry k.
   pure integer function column_of(row, k)
      type(row_t), intent(in) :: row
      integer, intent(in) :: k

      column_of = k
      if (row%sparse) column_of = row%indices(k) + 1
   end function column_of

   !> copy <- row i of a, with its zeros.
   subroutine copy_row(a, i, copy)
      type(matrix_t), intent(in) :: a
      integer, intent(in) :: i
      real(dp), intent(out) :: copy(a%columns)

      type(row_t) :: row
      integer :: k

      row = row_of(a, i)
      if (row%sparse) then
         copy = 0
         do k = 1, size(row%values)
            copy(row%indices(k) + 1) = row%values(k)
         end do
      else
         do k = 1, a%columns
            copy(k) = row%values(k)
         end do
      end if
   end subroutine copy_row

   real(dp) function diagonal_entry(a, i)
      type(matrix_t), intent(in) :: a
      integer, intent(in) :: i

      type(row_t) :: row

      row = row_of(a, i)
      if (row%sparse) then
         diagonal_entry = sum(row%values, row%indices == i - 1)
      else
         diagonal_entry = row%values(i)
      end if
   end function diagonal_entry

   logical function has_finite_entries(a)
      type(matrix_t), intent(in) :: a

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:), entries(:, :)

      has_finite_entries = .true.
      if (a%rows == 0) return
      if (is_sparse(a)) then
         call sparse_entries(a, starts, indices, values)
         has_finite_entries = all(is_finite(values))
      else
         call dense_entries(a, entries)
         has_finite_entries = all(is_finite(entries))
      end if
   end function has_finite_entries

   !> x <- x + |A|'|y|.
   subroutine add_transposed_magnitudes(a, y, x)
      type(matrix_t), intent(in) :: a
      real(dp), intent(in) :: y(a%rows)
      real(dp), intent(inout) :: x(a%columns)

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:), entries(:, :)
      integer :: i, k

      if (a%rows == 0) return
      if (is_sparse(a)) then
         call sparse_entries(a, starts, indices, values)
         do i = 1, a%rows
            if (abs(y(i)) <= 0) cycle
            do k = starts(i) + 1, starts(i + 1)
               x(indices(k) + 1) = x(indices(k) + 1) + abs(values(k)*y(i))
            end do
         end do
      else
         call dense_entries(a, entries)
         do i = 1, a%rows
            if (abs(y(i)) > 0) x = x + abs(y(i)*entries(:, i))
         end do
      end if
   end subroutine add_transposed_magnitudes

   !> y <- |A| |x|: the size of the terms that A x sums.
   subroutine multiply_magnitudes(a, x, y)
      type(matrix_t), intent(in) :: a
      real(dp), intent(in) :: x(a%columns)
      real(dp), intent(out) :: y(a%rows)

      call sum_terms(a, x, .false., y)
   end subroutine multiply_magnitudes

   !> The 2-norms of the rows of A diag(scale).
   subroutine row_norms(a, scale, norms)
      type(matrix_t), intent(in) :: a
      real(dp), intent(in) :: scale(a%columns)
      real(dp), intent(out) :: norms(a%rows)

      call sum_terms(a, scale, .true., norms)
      norms = sqrt(norms)
   end subroutine row_norms

   !> y(i) <- the sum over j of |a_ij x_j|, or of its square.
   subroutine sum_terms(a, x, squared, y)
      type(matrix_t), intent(in) :: a
      real(dp), intent(in) :: x(a%columns)
      logical, intent(in) :: squared
      real(dp), intent(out) :: y(a%rows)

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:), entries(:, :)
      real(dp) :: term, total
      integer :: i, k

      if (a%rows == 0) return
      if (is_sparse(a)) then
         call sparse_entries(a, starts, indices, values)
         do i = 1, a%rows
            total = 0
            do k = starts(i) + 1, starts(i + 1)
               term = abs(values(k)*x(indices(k) + 1))
               total = total + merge(term**2, term, squared)
            end do
            y(i) = total
         end do
      else
         call dense_entries(a, entries)
         do i = 1, a%rows
            if (squared) then
               y(i) = sum((entries(:, i)*x)**2)
            else
               y(i) = magnitude_dot(a%columns, entries(:, i), x)
            end if
         end do
      end if
   end subroutine sum_terms

end module matrices
