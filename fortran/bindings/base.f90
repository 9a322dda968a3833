!> The f2py entry points of fortran/base.

subroutine note_progress(miss, stuck, tallies, k)
   use kinds, only: dp
   use progress, only: note_steps
   implicit none
   integer, intent(in) :: k
   integer, intent(in) :: stuck(k)
   real(dp), intent(in) :: miss(k)
   real(dp), intent(inout) :: tallies(3, k)

   call note_steps(miss, stuck, tallies)
end subroutine note_progress

subroutine equilibrate(top, rows, symmetric, force, position, lower, upper, unit, length, scratch, &
                       n, both)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use equilibration, only: find_units
   use kinds, only: dp, long
   use matrices, only: matrix_t
   implicit none
   integer(long), intent(in) :: top, rows
   integer, intent(in) :: symmetric, n, both
   real(dp), intent(in) :: force(n), position(both), lower(both), upper(both)
   real(dp), intent(out) :: unit(both), length, scratch(both, 4)

   type(matrix_t), pointer :: top_block, row_block

   call c_f_pointer(pointer_to(top), top_block)
   call c_f_pointer(pointer_to(rows), row_block)
   call find_units(top_block, symmetric /= 0, row_block, force, position, lower, upper, unit, &
                   length, scratch)
end subroutine equilibrate

subroutine examine_pattern(starts, indices, width, found, lines, entries)
   use kinds, only: long
   use patterns, only: pattern_kind
   implicit none
   integer(long), intent(in) :: lines, entries, starts(lines), indices(entries), width
   integer, intent(out) :: found

   found = pattern_kind(starts, indices, width)
end subroutine examine_pattern
