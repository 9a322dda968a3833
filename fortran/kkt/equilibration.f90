!> Units for the variables and rows of an affine problem, in which the entries of
!>
!>     K = [ top     rows' ]
!>         [ rows    0     ]
!>
!> are near 1 and forces are as large as lengths. A position is measured in its unit u, and its
!> force in 1/u, which keeps a monotone operator so. The means come first, since their
!> result does not depend on the user's units, and then Ruiz's method. The units of the variables
!> differ from their mean by no more than the entries of K differ from one another.
module equilibration
   use kinds, only: big, dp, is_finite, log_two, long
   use matrices, only: add_transposed_magnitudes, column_of, diagonal_entry, matrix_t, &
                       multiply_magnitudes, row_of, row_t
   use vectors, only: magnitude_dot
   implicit none
   private
   public :: find_scaling, balance_scaling, power_of_two

   integer, parameter :: most_mean_sweeps = 60, most_ruiz_sweeps = 6
   !> Sweeps end once no unit changes by this factor.
   real(dp), parameter :: settled = 2, means_settled = 1.3_dp
   !> A slack of this relative size, which an earlier solve may have left, says nothing of the
   !> solution's size.
   real(dp), parameter :: touching = 1.0e-11_dp, cancelled = 1.0e-14_dp
   !> Limits this far off often stand in for infinity, so they count only if nothing else does.
   real(dp), parameter :: far_off = 1.0e9_dp

   !> A running geometric mean.
   type :: mean_t
      real(dp) :: logs = 0, count = 0
   end type mean_t

contains

   !> `force` and `position` are F, and x and the rows, at a start inside the bounds.
   subroutine find_scaling(matrix, symmetric, rows, force, position, lower, upper, unit, length, &
                           scratch)
      type(matrix_t), intent(in) :: matrix, rows
      logical, intent(in) :: symmetric
      real(dp), intent(in) :: force(matrix%rows)
      real(dp), intent(in), dimension(matrix%rows + rows%rows) :: position, lower, upper
      real(dp), intent(out) :: unit(matrix%rows + rows%rows)
      real(dp), intent(out) :: length !! the expected distance to the solution, in those units
      real(dp), intent(out) :: scratch(matrix%rows + rows%rows, 4)

      real(dp) :: width
      integer :: j, sweep

      call equalise_means(matrix, symmetric, rows, unit, scratch(:, 1), scratch(:, 2), &
                          scratch(:, 3), scratch(:, 4))
      scratch(:, 3) = merge(1, 0, scratch(:, 2) > 0)
      call balance_scaling(matrix, force, position, lower, upper, unit, length, scratch(:, 3))
      do j = 1, matrix%rows
         ! A variable that stands alone, without curvature, has only its bounds and its force.
         if (scratch(j, 3) > 0) cycle
         width = upper(j) - lower(j)
         if (abs(force(j)) > 0) unit(j) = length/abs(force(j))
         if (abs(force(j)) <= 0 .and. width > 0 .and. is_finite(width)) unit(j) = width/length
      end do
      do sweep = 1, most_ruiz_sweeps
         scratch(:, 1) = 0
         call find_largest(matrix, 0, unit, unit, scratch(:, 1))
         scratch(:, 2) = 1/unit
         call find_largest(rows, matrix%rows, scratch(:, 2), unit, scratch(:, 1))
         where (scratch(:, 1) <= 0) scratch(:, 1) = 1
         unit(:matrix%rows) = unit(:matrix%rows)/sqrt(scratch(:matrix%rows, 1))
         unit(matrix%rows + 1:) = unit(matrix%rows + 1:)*sqrt(scratch(matrix%rows + 1:, 1))
         if (all(scratch(:, 1) < settled .and. scratch(:, 1) > 1/settled)) exit
      end do
      scratch(:, 3) = 1
      call balance_scaling(matrix, force, position, lower, upper, unit, length, scratch(:, 3))
      unit = power_of_two(unit)
   end subroutine find_scaling

   !> Brings the mean entry of each row and column to 1, by sweeps over them in turn. A variable's
   !> entries in `matrix` count as one. `counts` returns 0 where there are none at all.
   subroutine equalise_means(matrix, symmetric, rows, unit, sums, counts, own, entries)
      type(matrix_t), intent(in) :: matrix, rows
      logical, intent(in) :: symmetric
      real(dp), intent(out), dimension(matrix%rows + rows%rows) :: unit, sums, counts, own, entries

      type(mean_t) :: level
      real(dp) :: change, typical
      integer :: j, sweep

      associate (n => matrix%rows)
         unit = 1
         ! If the matrix is symmetric, its diagonal says all.
         do j = 1, n
            own(j) = sqrt(abs(diagonal_entry(matrix, j)))
         end do
         if (.not. symmetric) call count_entries(matrix, entries)
         do sweep = 1, most_mean_sweeps
            call sweep_rows(rows, unit, sums, counts)
            if (.not. symmetric) then
               ! One unit scales a row and a column, so both must count, or the sweeps diverge.
               call multiply_magnitudes(matrix, unit(:n), own(:n))
               call add_transposed_magnitudes(matrix, unit(:n), own(:n))
               own(:n) = sqrt(own(:n)/(unit(:n)*max(entries(:n), 1.0_dp)))
            end if
            level = mean_t()
            do j = 1, n
               if (own(j) > 0) call include(level, log_two(own(j)*unit(j)))
            end do
            typical = value_of(level)
            change = 1
            do j = 1, n
               if (own(j) > 0) then
                  sums(j) = sums(j) + own(j)*unit(j)/typical
                  counts(j) = counts(j) + 1
               end if
               if (.not. sums(j) > 0) cycle
               unit(j) = unit(j)*(counts(j)/sums(j))
               change = max(change, counts(j)/sums(j), sums(j)/counts(j))
            end do
            if (change < means_settled) exit
         end do
         call confine(unit(:n), counts(:n), spread_of_entries([matrix, rows]))
         call sweep_rows(rows, unit, sums, own)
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

   !> Brings the units with `counts` > 0 to within a factor of their geometric mean. Along a chain
   !> of rows with small coefficients, those would otherwise multiply.
   pure subroutine confine(unit, counts, factor)
      real(dp), intent(inout) :: unit(:)
      real(dp), intent(in) :: counts(:), factor

      type(mean_t) :: mean
      real(dp) :: centre
      integer :: j

      do j = 1, size(unit)
         if (counts(j) > 0) call include(mean, log_two(unit(j)))
      end do
      centre = value_of(mean)
      where (counts > 0) unit = min(max(unit, centre/factor), centre*factor)
   end subroutine confine

   !> Sets each row's unit to its mean entry, and sums the scaled entries of each column.
   subroutine sweep_rows(rows, unit, sums, counts)
      type(matrix_t), intent(in) :: rows
      real(dp), intent(inout) :: unit(rows%columns + rows%rows)
      real(dp), intent(out), dimension(rows%columns + rows%rows) :: sums, counts

      type(row_t) :: row
      real(dp) :: total
      integer :: i, j, k

      sums = 0
      counts = 0
      do i = rows%columns + 1, rows%columns + rows%rows
         row = row_of(rows, i - rows%columns)
         call sum_row(row, unit, total, counts(i))
         if (.not. total > 0) cycle
         unit(i) = total/counts(i)
         total = 1/unit(i)
         do k = 1, size(row%values)
            j = k
            if (row%sparse) j = row%indices(k) + 1
            sums(j) = sums(j) + abs(row%values(k))*unit(j)*total
            counts(j) = counts(j) + merge(1, 0, abs(row%values(k)) > 0)
         end do
      end do
   end subroutine sweep_rows

   pure subroutine sum_row(row, unit, total, entries)
      type(row_t), intent(in) :: row
      real(dp), contiguous, intent(in) :: unit(:)
      real(dp), intent(out) :: total, entries

      integer :: k

      entries = count(abs(row%values) > 0)
      if (.not. row%sparse) then
         total = magnitude_dot(size(row%values), row%values, unit)
         return
      end if
      total = 0
      do k = 1, size(row%values)
         total = total + abs(row%values(k))*unit(row%indices(k) + 1)
      end do
   end subroutine sum_row

   !> Multiplies all units by one number, so that the larger of the typical curvature and the
   !> typical force over the typical length is 1. Only components with `counts` > 0 are heard.
   !> Without a force, nothing drives x farther than the violated limits do.
   subroutine balance_scaling(matrix, force, position, lower, upper, unit, length, counts, trusting)
      type(matrix_t), intent(in) :: matrix
      real(dp), intent(in) :: force(matrix%rows)
      real(dp), contiguous, intent(in) :: position(:), lower(:), upper(:)
      real(dp), contiguous, intent(inout) :: unit(:)
      real(dp), intent(out) :: length
      real(dp), contiguous, intent(in), optional :: counts(:)
      logical, intent(in), optional :: trusting !! far limits count like any others

      type(mean_t) :: forces, lengths, far_lengths, curvatures
      type(row_t) :: row
      real(dp) :: curvature, pull, room, largest, factor, extent, least, far
      integer :: j, k
      logical :: has_force

      has_force = any(abs(force) > 0)
      far = far_off
      if (present(trusting)) far = merge(big, far_off, trusting)
      extent = maxval(abs(position(:matrix%rows))/unit(:matrix%rows))
      do j = 1, size(unit)
         if (present(counts)) then
            if (counts(j) <= 0) cycle
         end if
         least = touching*abs(position(j))
         ! The terms of a row may have cancelled, and left their rounding.
         if (j > matrix%rows) least = max(least, cancelled*extent*unit(j))
         room = max(position(j) - upper(j), lower(j) - position(j))
         if (room > least) then
            call include(lengths, log_two(room/unit(j)))
         else if (has_force) then
            room = upper(j) - lower(j)
            if (.not. room < far) room = min(upper(j) - position(j), position(j) - lower(j))
            if (room > least .and. room < far) call include(lengths, log_two(room/unit(j)))
            if (room >= far .and. room < big) call include(far_lengths, log_two(room/unit(j)))
         end if
         if (j > matrix%rows) cycle
         if (abs(force(j)) > 0) call include(forces, log_two(force(j)*unit(j)))
         row = row_of(matrix, j)
         largest = 0
         do k = 1, size(row%values)
            if (row%sparse) then
               largest = max(largest, abs(row%values(k))*unit(row%indices(k) + 1))
            else
               largest = max(largest, abs(row%values(k))*unit(k))
            end if
         end do
         if (largest > 0) call include(curvatures, log_two(largest*unit(j)))
      end do
      pull = value_of(forces)
      length = value_of(lengths)
      curvature = value_of(curvatures)
      if (length <= 0 .and. curvature > 0) length = pull/curvature
      if (length <= 0) length = value_of(far_lengths)
      if (length <= 0) length = 1
      ! Curvature speaks only for the variables that have any.
      factor = curvature
      if (pull > 0) then
         factor = pull/length*max(curvature*length/pull, 1.0_dp)**(curvatures%count/matrix%rows)
      end if
      factor = sqrt(factor)
      if (.not. (factor > 0 .and. is_finite(factor))) factor = 1
      unit = unit/factor
      length = length*factor
   end subroutine balance_scaling

   !> Takes in the scaled entries of a block whose rows follow `offset` others.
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
