!> The f2py entry points for variational inequalities.

subroutine split_normal_map(t, lower, upper, n, width, z, normal, z_slope, normal_slope, k)
   use kinds, only: dp
   use normal_map, only: split
   implicit none
   integer, intent(in) :: n, k
   real(dp), intent(in) :: t(k), lower(k), upper(k), width
   real(dp), intent(out) :: z(k), normal(k), z_slope(k), normal_slope(k)

   call split(k, n, t, lower, upper, width, z, normal, z_slope, normal_slope)
end subroutine split_normal_map

subroutine extragradient_test(centre, z, h, lower, upper, n, step, next, error, k)
   use kinds, only: dp
   use normal_map, only: extragradient
   implicit none
   integer, intent(in) :: n, k
   real(dp), intent(in) :: centre(k), z(k), h(k), lower(k), upper(k), step
   real(dp), intent(out) :: next(k), error

   call extragradient(k, n, centre, z, h, lower, upper, step, next, error)
end subroutine extragradient_test

subroutine interior_slacks(s, last, y, slope, k)
   use kinds, only: dp
   use normal_map, only: log_quadratic
   implicit none
   integer, intent(in) :: k
   real(dp), intent(in) :: s(k), last(k)
   real(dp), intent(out) :: y(k), slope(k)

   call log_quadratic(s, last, y, slope)
end subroutine interior_slacks

!> Gives each column of a square pattern the first group in which no column shares a row with it.
!> The pattern comes by rows and by columns; indices and groups count from 0.
subroutine group_columns(row_starts, columns, column_starts, rows, group, barred, n, entries)
   implicit none
   integer, intent(in) :: n, entries
   integer, intent(in) :: row_starts(0:n), columns(entries), column_starts(0:n), rows(entries)
   integer, intent(out) :: group(0:n - 1)
   integer, intent(out) :: barred(0:n - 1) !! the last column to which each group was barred

   integer :: j, k, l

   barred = -1
   do j = 0, n - 1
      do k = column_starts(j) + 1, column_starts(j + 1)
         do l = row_starts(rows(k)) + 1, row_starts(rows(k) + 1)
            if (columns(l) < j) barred(group(columns(l))) = j
         end do
      end do
      group(j) = 0
      do while (barred(group(j)) == j)
         group(j) = group(j) + 1
      end do
   end do
end subroutine group_columns
