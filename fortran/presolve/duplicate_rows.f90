!> Finds the rows of a matrix that are multiples of earlier ones.
module duplicate_rows
   use kinds, only: dp, long
   use matrices, only: column_of, matrix_t, row_of, row_t
   implicit none
   private
   public :: find_duplicates

contains

   !> Row i is factor(i) times row original(i), or original(i) is 0. Rows with fewer than two
   !> entries are left out. Each row over its first entry is looked up in a hash table.
   subroutine find_duplicates(a, original, factor, table)
      type(matrix_t), intent(in) :: a
      integer, intent(out) :: original(a%rows)
      real(dp), intent(out) :: factor(a%rows)
      integer, intent(out) :: table(0:2*int(a%rows, long)) !! scratch

      integer(long) :: key, slot
      integer :: i, entries

      table = 0
      original = 0
      do i = 1, a%rows
         call hash_row(row_of(a, i), key, factor(i), entries)
         if (entries < 2) cycle
         slot = mod(key, size(table, kind=long))
         do while (table(slot) /= 0)
            if (are_parallel(row_of(a, i), factor(i), row_of(a, table(slot)), &
                             factor(table(slot)))) exit
            slot = mod(slot + 1, size(table, kind=long))
         end do
         original(i) = table(slot)
         if (table(slot) == 0) table(slot) = i
         if (original(i) > 0) factor(i) = factor(i)/factor(original(i))
      end do
   end subroutine find_duplicates

   pure subroutine hash_row(row, key, first, entries)
      type(row_t), intent(in) :: row
      integer(long), intent(out) :: key
      real(dp), intent(out) :: first
      integer, intent(out) :: entries

      !> The key keeps 40 bits, so that its product with the multiplier cannot overflow.
      integer(long), parameter :: mask = 2_long**40 - 1, multiplier = 1000003
      integer(long) :: bits
      integer :: k

      key = 0
      first = 0
      entries = 0
      do k = 1, size(row%values)
         if (abs(row%values(k)) <= 0) cycle
         entries = entries + 1
         if (entries == 1) first = row%values(k)
         bits = transfer(row%values(k)/first, bits)
         key = iand(ieor((key + column_of(row, k))*multiplier, ieor(bits, ishft(bits, -32))), mask)
      end do
   end subroutine hash_row

   !> Whether the rows over their first entries are equal. Stored zeros are passed over.
   pure logical function are_parallel(a, a_first, b, b_first)
      type(row_t), intent(in) :: a, b
      real(dp), intent(in) :: a_first, b_first

      integer :: k, l

      are_parallel = .false.
      k = next_entry(a, 0)
      l = next_entry(b, 0)
      do while (k > 0 .and. l > 0)
         if (column_of(a, k) /= column_of(b, l)) return
         if (.not. abs(a%values(k)/a_first - b%values(l)/b_first) <= 0) return
         k = next_entry(a, k)
         l = next_entry(b, l)
      end do
      are_parallel = k == l
   end function are_parallel

   !> The first nonzero entry after k, or 0.
   pure integer function next_entry(row, k) result(next)
      type(row_t), intent(in) :: row
      integer, intent(in) :: k

      do next = k + 1, size(row%values)
         if (abs(row%values(next)) > 0) return
      end do
      next = 0
   end function next_entry

end module duplicate_rows
