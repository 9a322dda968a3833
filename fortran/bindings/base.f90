!> The f2py entry points of the stall counter, the equilibration and the check of patterns.

subroutine count_progress(residual, failed, counters, k)
   use kinds, only: dp
   use progress, only: count_steps
   implicit none
   integer, intent(in) :: k
   integer, intent(in) :: failed(k)
   real(dp), intent(in) :: residual(k)
   real(dp), intent(inout) :: counters(3, k)

   call count_steps(residual, failed, counters)
end subroutine count_progress

subroutine equilibrate(matrix, rows, symmetric, operator, position, lower, upper, scaling, &
                       length, scratch, n, both)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use equilibration, only: find_scaling
   use kinds, only: dp, long
   use matrices, only: matrix_t
   implicit none
   integer(long), intent(in) :: matrix, rows
   integer, intent(in) :: symmetric, n, both
   real(dp), intent(in) :: operator(n), position(both), lower(both), upper(both)
   real(dp), intent(out) :: scaling(both), length, scratch(both, 4)

   type(matrix_t), pointer :: matrix_block, row_block

   call c_f_pointer(pointer_to(matrix), matrix_block)
   call c_f_pointer(pointer_to(rows), row_block)
   call find_scaling(matrix_block, symmetric /= 0, row_block, operator, position, lower, upper, &
                     scaling, length, scratch)
end subroutine equilibrate

subroutine examine_pattern(starts, indices, width, found, lines, entries)
   use kinds, only: long
   use patterns, only: pattern_kind
   implicit none
   integer(long), intent(in) :: lines, entries, starts(lines), indices(entries), width
   integer, intent(out) :: found

   found = pattern_kind(starts, indices, width)
end subroutine examine_pattern
