!> The segments of an NL file, after Gay's "Writing .nl Files". Nothing here is recursive, so an
!> expression may be nested to any depth.
!>
!> Expressions and linear terms become one list of items. An expression is in prefix order, with
!> each list written as binary operations. Its owner counts from 0: the defined variables, then the
!> rows, then the objectives.
module nl_segments
   use nl_scanner, only: bad_letter, fail, given_twice, has_sos, is_at_end, is_next_name, &
                         next_index, next_integer, next_letter, next_real, next_short, scanner_t, &
                         start_line, too_long, unknown_operator, used_before_defined
   use kinds, only: dp, infinity, long
   use operations, only: arity, op_gate, op_identity, op_if, op_max, op_min, op_plus, op_select, &
                         op_sum
   implicit none
   private
   public :: contents_t, read_segments, number_item, variable_item, term_item

   !> The codes of items that are not operations.
   enum, bind(c)
      enumerator :: term_item = -3, variable_item, number_item
   end enum

   !> The caller provides the arrays, all filled with what holds if the file says nothing.
   type :: contents_t
      integer :: n, m, objectives, defined
      integer :: items = 0
      logical :: has_limits = .false., has_bounds = .false.
      integer(long) :: terms = 0 !! in the segments J and G
      integer, pointer, contiguous :: owner(:), code(:), variable(:) !! of each item
      real(dp), pointer, contiguous :: number(:)
      !> Of the variables and then the rows. The start of a row is its dual.
      real(dp), pointer, contiguous :: lower(:), upper(:), start(:)
      integer, pointer, contiguous :: partner(:) !! of each row, from 0
      !> For each owner: 1 once it has an expression, and 2 if that is to be maximised.
      integer, pointer, contiguous :: seen(:)
   end type contents_t

   !> In the first number of a suffix.
   integer, parameter :: real_suffix = 4

contains

   subroutine read_segments(file, self)
      type(scanner_t), intent(inout) :: file
      type(contents_t), intent(inout) :: self

      type(scanner_t) :: ahead
      character :: letter
      integer :: i, count, ignored

      associate (rows => self%defined, objectives => self%defined + self%m)
         do
            ahead = file
            call start_line(ahead)
            if (is_at_end(ahead)) return
            letter = next_letter(file)
            select case (letter)
            case ("V")
               i = next_index(file, self%n, self%n + self%defined - 1) - self%n
               count = next_index(file, 0, huge(0))
               ignored = next_integer(file)
               call read_terms(file, self, i, count, self%n + self%defined)
               call read_expression(file, self, i, 1)
            case ("C")
               i = next_index(file, 0, self%m - 1)
               call read_expression(file, self, rows + i, 1)
            case ("O")
               i = next_index(file, 0, self%objectives - 1)
               count = next_index(file, 0, 1)
               call read_expression(file, self, objectives + i, 1 + count)
            case ("J", "G")
               i = next_index(file, 0, merge(self%m, self%objectives, letter == "J") - 1)
               count = next_index(file, 0, self%n)
               self%terms = self%terms + count
               call read_terms(file, self, merge(rows, objectives, letter == "J") + i, count, &
                               self%n)
            case ("x")
               call read_starts(file, self%start(:self%n))
            case ("d")
               call read_starts(file, self%start(self%n + 1:))
            case ("r")
               self%has_limits = .true.
               call read_limits(file, self, self%n + 1, self%n + self%m)
            case ("b")
               self%has_bounds = .true.
               call read_limits(file, self, 1, self%n)
            case ("k", "K")
               count = next_index(file, 0, self%n)
               do i = 1, count
                  call start_line(file)
                  ignored = next_integer(file)
               end do
            case ("S")
               call skip_suffix(file)
            case default
               call fail(file, bad_letter, iachar(letter))
            end select
         end do
      end associate
   end subroutine read_segments

   subroutine add_item(file, self, owner, code, variable, number)
      type(scanner_t), intent(inout) :: file
      type(contents_t), intent(inout) :: self
      integer, intent(in) :: owner, code, variable
      real(dp), intent(in) :: number

      if (self%items >= size(self%code)) call fail(file, too_long, 0)
      if (file%error /= 0) return
      if (variable >= self%n) then
         if (self%seen(variable - self%n + 1) == 0) call fail(file, used_before_defined, variable)
      end if
      self%items = self%items + 1
      self%owner(self%items) = owner
      self%code(self%items) = code
      self%variable(self%items) = variable
      self%number(self%items) = number
   end subroutine add_item

   subroutine read_terms(file, self, owner, count, variables)
      type(scanner_t), intent(inout) :: file
      type(contents_t), intent(inout) :: self
      integer, intent(in) :: owner, count
      !> How many may occur. A row takes no defined one here, which might follow its expression.
      integer, intent(in) :: variables

      real(dp) :: number
      integer :: j, k

      do k = 1, count
         call start_line(file)
         j = next_index(file, 0, variables - 1)
         number = next_real(file)
         if (abs(number) > 0) call add_item(file, self, owner, term_item, j, number)
         if (file%error /= 0) return
      end do
   end subroutine read_terms

   subroutine read_expression(file, self, owner, mark)
      type(scanner_t), intent(inout) :: file
      type(contents_t), intent(inout) :: self
      integer, intent(in) :: owner, mark

      character :: letter
      real(dp) :: number
      integer(long) :: missing
      integer :: j

      if (file%error /= 0) return
      if (self%seen(owner + 1) /= 0) call fail(file, given_twice, owner)
      missing = 1
      do while (missing > 0 .and. file%error == 0)
         missing = missing - 1
         letter = next_letter(file)
         select case (letter)
         case ("o")
            call read_operation(file, self, owner, missing)
         case ("v")
            j = next_index(file, 0, self%n + self%defined - 1)
            call add_item(file, self, owner, variable_item, j, 0.0_dp)
         case ("n", "s", "l")
            number = 0
            if (letter == "n") number = next_real(file)
            if (letter == "s") number = next_short(file)
            if (letter == "l") number = next_integer(file)
            call add_item(file, self, owner, number_item, -1, number)
         case default
            call fail(file, bad_letter, iachar(letter))
         end select
      end do
      self%seen(owner + 1) = mark
   end subroutine read_expression

   !> Adds its operands to those that are missing.
   subroutine read_operation(file, self, owner, missing)
      type(scanner_t), intent(inout) :: file
      type(contents_t), intent(inout) :: self
      integer, intent(in) :: owner
      integer(long), intent(inout) :: missing

      integer :: op, count, k

      op = next_integer(file)
      select case (op)
      case (op_sum, op_min, op_max)
         call start_line(file)
         count = next_index(file, merge(0, 1, op == op_sum), huge(0))
         if (count == 0) call add_item(file, self, owner, number_item, -1, 0.0_dp)
         do k = 2, count
            call add_item(file, self, owner, merge(op_plus, op, op == op_sum), -1, 0.0_dp)
            if (file%error /= 0) exit
         end do
      case (op_if)
         count = 3
         call add_item(file, self, owner, op_select, -1, 0.0_dp)
         call add_item(file, self, owner, op_gate, -1, 0.0_dp)
      case default
         count = arity(op)
         if (count == 0 .or. op >= op_identity) call fail(file, unknown_operator, op)
         call add_item(file, self, owner, op, -1, 0.0_dp)
      end select
      missing = missing + count
   end subroutine read_operation

   subroutine read_starts(file, start)
      type(scanner_t), intent(inout) :: file
      real(dp), intent(inout) :: start(:)

      integer :: j, k, count

      count = next_index(file, 0, size(start))
      do k = 1, count
         call start_line(file)
         j = next_index(file, 0, size(start) - 1)
         start(j + 1) = next_real(file)
      end do
   end subroutine read_starts

   subroutine read_limits(file, self, first, last)
      type(scanner_t), intent(inout) :: file
      type(contents_t), intent(inout) :: self
      integer, intent(in) :: first, last

      character :: kind
      integer :: j, ignored

      do j = first, last
         kind = next_letter(file)
         self%lower(j) = -infinity()
         self%upper(j) = infinity()
         if (scan(kind, "024") > 0) self%lower(j) = next_real(file)
         if (scan(kind, "01") > 0) self%upper(j) = next_real(file)
         if (kind == "4") self%upper(j) = self%lower(j)
         if (kind == "5" .and. j > self%n) then
            ignored = next_integer(file)
            self%partner(j - self%n) = next_index(file, 1, self%n) - 1
         else if (scan(kind, "01234") == 0) then
            call fail(file, bad_letter, iachar(kind))
         end if
         if (file%error /= 0) return
      end do
   end subroutine read_limits

   !> Only the suffixes of special ordered sets change what a model means.
   subroutine skip_suffix(file)
      type(scanner_t), intent(inout) :: file

      type(scanner_t) :: again
      real(dp) :: number
      integer :: kind, count, k, ignored

      kind = next_integer(file)
      count = next_index(file, 0, huge(0))
      again = file
      if (is_next_name(again, "sos")) call fail(file, has_sos, 0)
      if (is_next_name(file, "sosno")) call fail(file, has_sos, 0)
      do k = 1, count
         call start_line(file)
         ignored = next_integer(file)
         if (iand(kind, real_suffix) /= 0 .or. .not. file%is_binary) then
            number = next_real(file)
         else
            ignored = next_integer(file)
         end if
         if (file%error /= 0) return
      end do
   end subroutine skip_suffix

end module nl_segments
