!> Ruiz equilibration of a square matrix, with the same diagonal on both sides.
module equilibration
   use kinds, only: dp
   use matrices, only: dense_entries, is_sparse, matrix_t, sparse_entries
   implicit none
   private
   public :: equilibrate

   real(dp), parameter :: near_one = 1.5_dp

contains

   !> Finds D for which every row and column of D K D has a largest entry near 1, where
   !>
   !>     K = [ weight top    rows' ]
   !>         [ rows          0     ].
   !>
   !> `top` need not be symmetric. An empty row and column keeps the scale 1.
   !> The rows are first brought to norm 1, so that their units leave the variables' alone.
   subroutine equilibrate(top, weight, rows, sweeps, scale, largest)
      type(matrix_t), intent(in) :: top, rows
      real(dp), intent(in) :: weight
      integer, intent(in) :: sweeps
      real(dp), intent(inout) :: scale(top%rows + rows%rows) !! on entry, a guess; 1 for the rows
      real(dp), intent(out) :: largest(top%rows + rows%rows) !! on return, of the scaled `top` alone

      integer :: sweep

      largest = 0
      call find_largest(rows, 1.0_dp, top%rows, scale, largest)
      where (largest(top%rows + 1:) > 0) scale(top%rows + 1:) = 1/largest(top%rows + 1:)
      do sweep = 1, sweeps
         largest = 0
         call find_largest(top, weight, 0, scale, largest)
         call find_largest(rows, 1.0_dp, top%rows, scale, largest)
         where (largest > 0) scale = scale/sqrt(largest)
         if (all(largest <= 0 .or. (largest > 1/near_one .and. largest < near_one))) exit
      end do
      largest = 0
      call find_largest(top, weight, 0, scale, largest)
   end subroutine equilibrate

   !> Takes in the scaled entries of a block whose rows follow `offset` others.
   subroutine find_largest(a, weight, offset, scale, largest)
      type(matrix_t), intent(in) :: a
      real(dp), intent(in) :: weight
      integer, intent(in) :: offset
      real(dp), contiguous, intent(in) :: scale(:)
      real(dp), contiguous, intent(inout) :: largest(:)

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:), entries(:, :)
      real(dp) :: factor, magnitude, in_row
      integer :: i, j, k

      if (a%rows == 0) return
      if (is_sparse(a)) then
         call sparse_entries(a, starts, indices, values)
      else
         call dense_entries(a, entries)
      end if
      do i = 1, a%rows
         factor = weight*scale(offset + i)
         in_row = 0
         if (is_sparse(a)) then
            do k = starts(i) + 1, starts(i + 1)
               j = indices(k) + 1
               magnitude = factor*abs(values(k))*scale(j)
               in_row = max(in_row, magnitude)
               largest(j) = max(largest(j), magnitude)
            end do
         else
            do j = 1, a%columns
               magnitude = factor*abs(entries(j, i))*scale(j)
               in_row = max(in_row, magnitude)
               largest(j) = max(largest(j), magnitude)
            end do
         end if
         largest(offset + i) = max(largest(offset + i), in_row)
      end do
   end subroutine find_largest

end module equilibration
