!> The letters and numbers of an NL file, in its text or its binary form.
!>
!> After the first error every routine returns 0, and the position stays where it was.
module nl_scanner
   use, intrinsic :: iso_c_binding, only: c_int, c_int16_t, c_int32_t, c_int8_t
   use kinds, only: dp, long
   implicit none
   private
   public :: scanner_t, fail, start_line, is_at_end, next_letter, next_integer, next_index
   public :: next_real, next_short, is_next_name
   public :: ends_early, bad_letter, bad_number, out_of_range, unknown_operator, given_twice
   public :: used_before_defined, has_sos, too_long

   enum, bind(c)
      enumerator :: no_error = 0, ends_early, bad_letter, bad_number, out_of_range
      enumerator :: unknown_operator, given_twice, used_before_defined, has_sos, too_long
   end enum

   type :: scanner_t
      integer(c_int8_t), pointer, contiguous :: bytes(:)
      integer(long) :: used     !! the bytes that have been read
      logical :: is_binary, is_swapped
      integer :: error = no_error
      integer :: detail = 0     !! the letter, index or operator at fault
   end type scanner_t

   integer, parameter :: line_feed = 10, tab = 9, longest_number = 400

contains

   pure subroutine fail(self, error, detail)
      type(scanner_t), intent(inout) :: self
      integer, intent(in) :: error, detail

      if (self%error /= no_error) return
      self%error = error
      self%detail = detail
   end subroutine fail

   !> The next byte, or a line feed at the end.
   pure integer function peek(self)
      type(scanner_t), intent(in) :: self

      peek = line_feed
      if (self%used < size(self%bytes, kind=long)) peek = self%bytes(self%used + 1)
   end function peek

   pure subroutine skip_blanks(self)
      type(scanner_t), intent(inout) :: self

      do while (peek(self) == iachar(" ") .or. peek(self) == tab)
         self%used = self%used + 1
      end do
   end subroutine skip_blanks

   !> In text, leaves the rest of this line, and any that are blank or only a comment.
   pure subroutine start_line(self)
      type(scanner_t), intent(inout) :: self

      if (self%is_binary .or. self%error /= no_error) return
      do while (.not. is_at_end(self))
         do while (peek(self) /= line_feed)
            self%used = self%used + 1
         end do
         self%used = min(self%used + 1, size(self%bytes, kind=long))
         call skip_blanks(self)
         if (peek(self) /= line_feed .and. peek(self) /= iachar("#")) exit
      end do
   end subroutine start_line

   pure logical function is_at_end(self)
      type(scanner_t), intent(in) :: self

      is_at_end = self%used >= size(self%bytes, kind=long) .or. self%error /= no_error
   end function is_at_end

   !> The first of a new line.
   character function next_letter(self)
      type(scanner_t), intent(inout) :: self

      call start_line(self)
      next_letter = " "
      if (is_at_end(self)) call fail(self, ends_early, 0)
      if (self%error /= no_error) return
      next_letter = achar(max(peek(self), 0))
      self%used = self%used + 1
   end function next_letter

   !> So many bytes, in this machine's order; zeros if they are not there.
   subroutine take_bytes(self, bytes)
      type(scanner_t), intent(inout) :: self
      integer(c_int8_t), intent(out) :: bytes(:)

      integer :: k

      bytes = 0
      if (self%used + size(bytes) > size(self%bytes, kind=long)) call fail(self, ends_early, 0)
      if (self%error /= no_error) return
      do k = 1, size(bytes)
         bytes(k) = self%bytes(self%used + merge(size(bytes) + 1 - k, k, self%is_swapped))
      end do
      self%used = self%used + size(bytes)
   end subroutine take_bytes

   integer function next_integer(self)
      type(scanner_t), intent(inout) :: self

      integer(c_int8_t) :: bytes(4)
      real(dp) :: number

      next_integer = 0
      if (self%is_binary) then
         call take_bytes(self, bytes)
         next_integer = transfer(bytes, 0_c_int32_t)
         return
      end if
      number = next_real(self)
      if (.not. (abs(number) <= huge(0_c_int) .and. abs(number - aint(number)) <= 0)) then
         call fail(self, bad_number, 0)
      end if
      if (self%error == no_error) next_integer = int(number)
   end function next_integer

   !> One from first to last; after an error, the first.
   integer function next_index(self, first, last)
      type(scanner_t), intent(inout) :: self
      integer, intent(in) :: first, last

      next_index = next_integer(self)
      if (next_index < first .or. next_index > last) call fail(self, out_of_range, next_index)
      if (self%error /= no_error) next_index = first
   end function next_index

   real(dp) function next_short(self)
      type(scanner_t), intent(inout) :: self

      integer(c_int8_t) :: bytes(2)

      if (self%is_binary) then
         call take_bytes(self, bytes)
         next_short = transfer(bytes, 0_c_int16_t)
      else
         next_short = next_integer(self)
      end if
   end function next_short

   !> It may be infinite, but not NaN.
   real(dp) function next_real(self) result(number)
      type(scanner_t), intent(inout) :: self

      integer(c_int8_t) :: bytes(8)
      integer(long) :: first

      number = 0
      if (self%error /= no_error) return
      if (self%is_binary) then
         call take_bytes(self, bytes)
         number = transfer(bytes, number)
      else
         call skip_blanks(self)
         first = self%used + 1
         do while (peek(self) > iachar(" ") .and. peek(self) /= iachar("#"))
            self%used = self%used + 1
         end do
         if (self%used < first) call fail(self, merge(ends_early, bad_number, is_at_end(self)), 0)
         if (.not. converts(self%bytes(first:self%used), number)) call fail(self, bad_number, 0)
      end if
      if (.not. abs(number) >= 0) call fail(self, bad_number, 0)
   end function next_real

   !> Up to 15 digits and a point convert exactly in one division (Clinger, 1990). The run-time
   !> library rounds the rest correctly.
   logical function converts(word, number)
      integer(c_int8_t), intent(in) :: word(:)
      real(dp), intent(out) :: number

      character(longest_number) :: text
      real(dp) :: power
      integer :: k, status
      logical :: has_point

      number = 0
      converts = size(word, kind=long) <= longest_number .and. size(word) > 0
      if (.not. converts) return
      power = 1
      has_point = .false.
      converts = .false.
      do k = merge(2, 1, word(1) == iachar("-")), min(size(word), 15)
         if (word(k) == iachar(".") .and. .not. has_point) then
            has_point = .true.
            cycle
         end if
         if (word(k) < iachar("0") .or. word(k) > iachar("9")) exit
         converts = .true.
         number = 10*number + (word(k) - iachar("0"))
         if (has_point) power = 10*power
      end do
      number = merge(-number, number, word(1) == iachar("-"))/power
      if (k > size(word)) return
      do k = 1, size(word)
         text(k:k) = achar(word(k))
      end do
      read (text(:size(word)), *, iostat=status) number
      converts = status == 0 .and. scan(text(:size(word)), ",/*;") == 0
   end function converts

   !> Reads a name, and tells whether it is this one.
   logical function is_next_name(self, name)
      type(scanner_t), intent(inout) :: self
      character(*), intent(in) :: name

      integer(long) :: first
      integer :: k

      is_next_name = .false.
      if (self%is_binary) then
         k = next_index(self, 0, int(min(size(self%bytes, kind=long) - self%used - 4, 2_long**30)))
         first = self%used
         self%used = self%used + k
      else
         call skip_blanks(self)
         first = self%used
         do while (peek(self) > iachar(" "))
            self%used = self%used + 1
         end do
      end if
      if (self%used - first /= len(name)) return
      do k = 1, len(name)
         if (self%bytes(first + k) /= iachar(name(k:k))) return
      end do
      is_next_name = .true.
   end function is_next_name

end module nl_scanner
