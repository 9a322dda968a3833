!> Examines the pattern of a compressed matrix before anything relies on it.
module patterns
   use kinds, only: long
   implicit none
   private
   public :: pattern_kind

   enum, bind(c)
      enumerator :: canonical = 0 !! the indices of each line rise strictly
      enumerator :: disordered    !! some are unsorted or repeated
      enumerator :: broken        !! some start or index is out of range
   end enum

contains

   !> Starts and indices count from 0, and an index must be below `width`.
   pure integer function pattern_kind(starts, indices, width)
      integer(long), intent(in) :: starts(:), indices(:), width

      integer(long) :: i, k
      logical :: rises

      pattern_kind = broken
      if (starts(1) /= 0 .or. starts(size(starts)) > size(indices, kind=long)) return
      if (any(starts(2:) < starts(:size(starts) - 1))) return
      rises = .true.
      do i = 1, size(starts, kind=long) - 1
         do k = starts(i) + 1, starts(i + 1)
            if (indices(k) < 0 .or. indices(k) >= width) return
            if (k > starts(i) + 1) rises = rises .and. indices(k) > indices(k - 1)
         end do
      end do
      pattern_kind = merge(canonical, disordered, rises)
   end function pattern_kind

end module patterns
