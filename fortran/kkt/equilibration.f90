!> A diagonal scaling of the variables and rows of an affine problem, in which the entries of
!>
!>     K = [ M    A' ]
!>         [ A    0  ]
!>
!> are near 1, and F is about as large as the distance to the solution. x_j is divided by its
!> scaling and F_j multiplied by it, which keeps F monotone. Scaling by mean entries comes first,
!> since its result does not depend on the user's units, and then Ruiz's method. The scalings of the
!> variables differ from their mean by no more than the entries of K differ from one another.
module equilibration
   use kinds, only: big, dp, is_finite, log_two, long
   use matrices, only: add_transposed_magnitudes, column_of, diagonal_entry, matrix_t, &
                       multiply_magnitudes, row_of, row_t
   use vectors, only: magnitude_dot
   implicit none
   private
   public :: find_scaling, balance_scaling, power_of_two

   integer, parameter :: max_mean_passes = 60, max_ruiz_passes = 6
   !> Passes end once no scaling changes by this factor.
   real(dp), parameter :: ruiz_tolerance = 2, means_tolerance = 1.3_dp
   !> A slack of this relative size, which an earlier solve may have left, says nothing of the
   !> solution's size.
   real(dp), parameter :: negligible_slack = 1.0e-11_dp, cancelled = 1.0e-14_dp
   !> Limits this far off often stand in for infinity, so they count only if nothing else does.
   real(dp), parameter :: far_limit = 1.0e9_dp

   integer, parameter :: workspace_columns = 4

   !> A running geometric mean.
   type :: mean_t
      real(dp) :: logs = 0, count = 0
   end type mean_t

contains

   !> `operator` and `position` are F, and x and the rows, at a start inside the bounds.
   subroutine find_scaling(matrix, symmetric, rows, operator, position, lower, upper, scaling, &
                           length, scratch)
      type(matrix_t), intent(in) :: matrix, rows
      logical, intent(in) :: symmetric
      real(dp), intent(in) :: operator(matrix%rows)
      real(dp), intent(in), dimension(matrix%rows + rows%rows) :: position, lower, upper
      real(dp), intent(out) :: scaling(matrix%rows + rows%rows)
      real(dp), intent(out) :: length !! the expected distance to the solution, once scaled
      real(dp), intent(out) :: scratch(matrix%rows + rows%rows, workspace_columns)

      real(dp) :: width
      integer :: j, pass

      associate (n => matrix%rows, sums => scratch(:, 1), counts => scratch(:, 2))
         call equalise_means(matrix, symmetric, rows, scaling, sums, counts, scratch(:, 3), &
                             scratch(:, 4))
         call balance_scaling(matrix, operator, position, lower, upper, scaling, length, counts)
         do j = 1, n
            ! A variable with no entry in K is scaled by its entry of F, or else by its bounds.
            if (counts(j) > 0) cycle
            width = upper(j) - lower(j)
            if (abs(operator(j)) > 0) then
               scaling(j) = length/abs(operator(j))
            else if (width > 0 .and. is_finite(width)) then
               scaling(j) = width/length
            end if
         end do
         do j = n + 1, size(scaling)
            ! And such a row, like that of a ball at its centre, by the distance to its limit.
            width = min(abs(upper(j) - position(j)), abs(position(j) - lower(j)))
            if (counts(j) <= 0 .and. width > 0 .and. is_finite(width)) scaling(j) = width/length
         end do
      end associate
      associate (n => matrix%rows, largest => scratch(:, 1), inverse => scratch(:, 2))
         do pass = 1, max_ruiz_passes
            largest = 0
            call find_largest(matrix, 0, scaling, scaling, largest)
            inverse = 1/scaling
            call find_largest(rows, n, inverse, scaling, largest)
            where (largest <= 0) largest = 1
            scaling(:n) = scaling(:n)/sqrt(largest(:n))
            scaling(n + 1:) = scaling(n + 1:)*sqrt(largest(n + 1:))
            if (all(largest < ruiz_tolerance .and. largest > 1/ruiz_tolerance)) exit
         end do
      end associate
      call balance_scaling(matrix, operator, position, lower, upper, scaling, length)
      scaling = power_of_two(scaling)
   end subroutine find_scaling

   !> Brings the mean entry of each row and column to 1, by passes over them in turn. A variable's
   !> entries in `matrix` count as one. `counts` returns 0 where there are none at all.
   subroutine equalise_means(matrix, symmetric, rows, scaling, sums, counts, diagonal, entries)
      type(matrix_t), intent(in) :: matrix, rows
      logical, intent(in) :: symmetric
      real(dp), intent(out), dimension(matrix%rows + rows%rows) :: scaling, sums, counts, &
         diagonal, entries

      type(mean_t) :: level
      real(dp) :: change, typical
      integer :: j, pass

      associate (n => matrix%rows)
         scaling = 1
         ! If the matrix is symmetric, its diagonal says all.
         do j = 1, n
            diagonal(j) = sqrt(abs(diagonal_entry(matrix, j)))
         end do
         if (.not. symmetric) call count_entries(matrix, entries)
         do pass = 1, max_mean_passes
            call scale_rows(rows, scaling, sums, counts)
            if (.not. symmetric) then
               ! One number scales a row and a column, so both must count, or the passes diverge.
               call multiply_magnitudes(matrix, scaling(:n), diagonal(:n))
               call add_transposed_magnitudes(matrix, scaling(:n), diagonal(:n))
               diagonal(:n) = sqrt(diagonal(:n)/(scaling(:n)*max(entries(:n), 1.0_dp)))
            end if
            level = mean_t()
            do j = 1, n
               if (diagonal(j) > 0) call include(level, log_two(diagonal(j)*scaling(j)))
            end do
            typical = value_of(level)
            change = 1
            do j = 1, n
               if (diagonal(j) > 0) then
                  sums(j) = sums(j) + diagonal(j)*scaling(j)/typical
                  counts(j) = counts(j) + 1
               end if
               if (.not. sums(j) > 0) cycle
               scaling(j) = scaling(j)*(counts(j)/sums(j))
               change = max(change, counts(j)/sums(j), sums(j)/counts(j))
            end do
            if (change < means_tolerance) exit
         end do
         call clamp_to_mean(scaling(:n), counts(:n), spread_of_entries([matrix, rows]))
         call scale_rows(rows, scaling, sums, diagonal)
      end associate
   end subroutine equalise_means

   !> The nonzero entries in each row and in the same column, together.
   subroutine count_entries(a, entries)
      type(matrix_t), intent(in) :: a
      real(dp), intent(out) :: entries(a%rows)

      type(row_t) :: row
      integer :: i, k

      entries = 0
      do i = 1, a%rows
         row = row_of(a, i)
         do k = 1, size(row%values)
            if (abs(row%values(k)) <= 0) cycle
            entries(i) = entries(i) + 1
            entries(column_of(row, k)) = entries(column_of(row, k)) + 1
         end do
      end do
   end subroutine count_entries

   !> The largest magnitude over the least that is not zero; at least 1.
   real(dp) function spread_of_entries(blocks) result(spread)
      type(matrix_t), intent(in) :: blocks(:)

      type(row_t) :: row
      real(dp) :: least, most
      integer :: b, i, k

      least = big
      most = 0
      do b = 1, size(blocks)
         do i = 1, blocks(b)%rows
            row = row_of(blocks(b), i)
            do k = 1, size(row%values)
               most = max(most, abs(row%values(k)))
               least = min(least, merge(abs(row%values(k)), big, abs(row%values(k)) > 0))
            end do
         end do
      end do
      spread = max(most/least, 1.0_dp)
   end function spread_of_entries

   !> Brings the scalings with `counts` > 0 to within a factor of their geometric mean. Along a
   !> chain of rows with small coefficients, those would otherwise multiply.
   pure subroutine clamp_to_mean(scaling, counts, factor)
      real(dp), intent(inout) :: scaling(:)
      real(dp), intent(in) :: counts(:), factor

      type(mean_t) :: mean
      real(dp) :: centre
      integer :: j

      do j = 1, size(scaling)
         if (counts(j) > 0) call include(mean, log_two(scaling(j)))
      end do
      centre = value_of(mean)
      where (counts > 0) scaling = min(max(scaling, centre/factor), centre*factor)
   end subroutine clamp_to_mean

   !> Sets each row's scaling to its mean entry, and sums the scaled entries of each column.
   subroutine scale_rows(rows, scaling, sums, counts)
      type(matrix_t), intent(in) :: rows
      real(dp), intent(inout) :: scaling(rows%columns + rows%rows)
      real(dp), intent(out), dimension(rows%columns + rows%rows) :: sums, counts

      type(row_t) :: row
      real(dp) :: total
      integer :: i, j, k

      sums = 0
      counts = 0
      do i = rows%columns + 1, rows%columns + rows%rows
         row = row_of(rows, i - rows%columns)
         call sum_row(row, scaling, total, counts(i))
         if (.not. total > 0) cycle
         scaling(i) = total/counts(i)
         total = 1/scaling(i)
         do k = 1, size(row%values)
            j = k
            if (row%sparse) j = row%indices(k) + 1
            sums(j) = sums(j) + abs(row%values(k))*scaling(j)*total
            counts(j) = counts(j) + merge(1, 0, abs(row%values(k)) > 0)
         end do
      end do
   end subroutine scale_rows

   pure subroutine sum_row(row, scaling, total, entries)
      type(row_t), intent(in) :: row
      real(dp), contiguous, intent(in) :: scaling(:)
      real(dp), intent(out) :: total, entries

      integer :: k

      entries = count(abs(row%values) > 0)
      if (.not. row%sparse) then
         total = magnitude_dot(size(row%values), row%values, scaling)
         return
      end if
      total = 0
      do k = 1, size(row%values)
         total = total + abs(row%values(k))*scaling(row%indices(k) + 1)
      end do
   end subroutine sum_row

   !> Multiplies all scalings by one number, so that the larger of a typical entry of M, and of F
   !> over a typical distance to a limit, is 1. Typical means a geometric mean, over the components
   !> with `counts` > 0. If F = 0, only the distances to violated limits count.
   subroutine balance_scaling(matrix, operator, position, lower, upper, scaling, length, counts, &
                              counts_far_limits)
      type(matrix_t), intent(in) :: matrix
      real(dp), intent(in) :: operator(matrix%rows)
      real(dp), contiguous, intent(in) :: position(:), lower(:), upper(:)
      real(dp), contiguous, intent(inout) :: scaling(:)
      real(dp), intent(out) :: length
      real(dp), contiguous, intent(in), optional :: counts(:)
      logical, intent(in), optional :: counts_far_limits !! far limits count like any others

      type(mean_t) :: operators, lengths, far_lengths, curvatures
      type(row_t) :: row
      real(dp) :: curvature, operator_size, distance, largest, factor, extent, least, far
      integer :: j, k
      logical :: has_operator

      has_operator = any(abs(operator) > 0)
      far = far_limit
      if (present(counts_far_limits)) far = merge(big, far_limit, counts_far_limits)
      extent = maxval(abs(position(:matrix%rows))/scaling(:matrix%rows))
      do j = 1, size(scaling)
         if (present(counts)) then
            if (counts(j) <= 0) cycle
         end if
         least = negligible_slack*abs(position(j))
         ! The terms of a row may have cancelled, and left their rounding.
         if (j > matrix%rows) least = max(least, cancelled*extent*scaling(j))
         distance = max(position(j) - upper(j), lower(j) - position(j))
         if (distance > least) then
            call include(lengths, log_two(distance/scaling(j)))
         else if (has_operator) then
            distance = upper(j) - lower(j)
            if (.not. distance < far) distance = min(upper(j) - position(j), position(j) - lower(j))
            if (distance > least .and. distance < far) call include(lengths, &
                  log_two(distance/scaling(j)))
            if (distance >= far .and. distance < big) call include(far_lengths, &
                  log_two(distance/scaling(j)))
         end if
         if (j > matrix%rows) cycle
         if (abs(operator(j)) > 0) call include(operators, log_two(operator(j)*scaling(j)))
         row = row_of(matrix, j)
         largest = 0
         do k = 1, size(row%values)
            if (row%sparse) then
               largest = max(largest, abs(row%values(k))*scaling(row%indices(k) + 1))
            else
               largest = max(largest, abs(row%values(k))*scaling(k))
            end if
         end do
         if (largest > 0) call include(curvatures, log_two(largest*scaling(j)))
      end do
      operator_size = value_of(operators)
      length = value_of(lengths)
      curvature = value_of(curvatures)
      if (length <= 0 .and. curvature > 0) length = operator_size/curvature
      if (length <= 0) length = value_of(far_lengths)
      if (length <= 0) length = 1
      ! Curvature is weighted by the share of the variables that have any.
      factor = curvature
      if (operator_size > 0) then
         factor = operator_size/length*max(curvature*length/operator_size, &
                                           1.0_dp)**(curvatures%count/matrix%rows)
      end if
      factor = sqrt(factor)
      if (.not. (factor > 0 .and. is_finite(factor))) factor = 1
      scaling = scaling/factor
      length = length*factor
   end subroutine balance_scaling

   !> Raises `largest`, by row and by column, to the scaled entries of a block of K whose rows
   !> follow `offset` others.
   subroutine find_largest(a, offset, left, right, largest)
      type(matrix_t), intent(in) :: a
      integer, intent(in) :: offset
      real(dp), contiguous, intent(in) :: left(:), right(:)
      real(dp), contiguous, intent(inout) :: largest(:)

      type(row_t) :: row
      real(dp) :: magnitude, in_row
      integer :: i, j, k

      do i = 1, a%rows
         row = row_of(a, i)
         in_row = 0
         do k = 1, size(row%values)
            j = k
            if (row%sparse) j = row%indices(k) + 1
            magnitude = left(offset + i)*abs(row%values(k))*right(j)
            in_row = max(in_row, magnitude)
            largest(j) = max(largest(j), magnitude)
         end do
         largest(offset + i) = max(largest(offset + i), in_row)
      end do
   end subroutine find_largest

   pure subroutine include(mean, logarithm)
      type(mean_t), intent(inout) :: mean
      real(dp), intent(in) :: logarithm

      mean = mean_t(mean%logs + logarithm, mean%count + 1)
   end subroutine include

   !> 0 if the mean is empty.
   pure real(dp) function value_of(mean)
      type(mean_t), intent(in) :: mean

      value_of = 0
      if (mean%count > 0) value_of = 2.0_dp**(mean%logs/mean%count)
   end function value_of

   !> The nearest to a, within a range whose squares are safe.
   elemental real(dp) function power_of_two(a)
      real(dp), intent(in) :: a

      power_of_two = transfer(ishft(nint(min(max(log_two(a), -480.0_dp), 480.0_dp), long) + 1023, &
                                    52), a)
   end function power_of_two

end module equilibration
