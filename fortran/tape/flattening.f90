!> Turns expressions in prefix order into the nodes of tape.f90. Constants are folded, and sums and
!> constant factors go into the affine operands, so only the nonlinear operations are left.
module flattening
   use kinds, only: dp
   use nl_segments, only: number_item, term_item, variable_item
   use operations, only: apply, arity, op_constant_power, op_divide, op_identity, op_minus, &
                         op_negate, op_plus, op_power, op_square, op_times
   implicit none
   private
   public :: flat_t, flatten

   !> The caller provides the arrays. Nodes, operands and columns count from 1.
   type :: flat_t
      integer :: n, nodes = 0, entries = 0
      !> The items. `number` is overwritten by the value of each constant subexpression.
      integer, pointer, contiguous :: owner(:), code(:), variable(:)
      real(dp), pointer, contiguous :: number(:)
      integer, pointer, contiguous :: root(:), op(:)         !! of each owner; of each node
      real(dp), pointer, contiguous :: constant(:)           !! of each operand
      integer, pointer, contiguous :: operand(:), column(:)  !! of each entry
      real(dp), pointer, contiguous :: coefficient(:)
      !> For each item: the last of its subexpression, and its node. Then the operand of which it is
      !> a term, or 0, and its factor there.
      integer, pointer, contiguous :: last(:), node(:), target(:)
      real(dp), pointer, contiguous :: factor(:)
   end type flat_t

   !> In place of an item's node.
   integer, parameter :: is_constant = -1, is_affine = 0

contains

   !> Requires that each owner has one expression, which follows those that it uses.
   subroutine flatten(self)
      type(flat_t), intent(inout) :: self

      integer :: first, last, i

      first = 1
      do while (first <= size(self%code))
         last = first
         if (self%code(first) /= term_item) then
            do while (last < size(self%code))
               if (self%owner(last + 1) /= self%owner(first)) exit
               if (self%code(last + 1) == term_item) exit
               last = last + 1
            end do
            call number_nodes(self, first, last)
            call add_node(self, op_identity)
            self%root(self%owner(first) + 1) = self%nodes
            call gather_operands(self, first, last)
         end if
         first = last + 1
      end do
      do i = 1, size(self%code)
         if (self%code(i) /= term_item) cycle
         call add_entry(self, 2*self%root(self%owner(i) + 1) - 1, column_of(self, i), &
                        self%number(i))
      end do
   end subroutine flatten

   subroutine add_node(self, op)
      type(flat_t), intent(inout) :: self
      integer, intent(in) :: op

      self%nodes = self%nodes + 1
      self%op(self%nodes) = op
      self%constant(2*self%nodes - 1:2*self%nodes) = 0
   end subroutine add_node

   subroutine add_entry(self, operand, column, coefficient)
      type(flat_t), intent(inout) :: self
      integer, value, intent(in) :: operand, column
      real(dp), value, intent(in) :: coefficient

      self%entries = self%entries + 1
      self%operand(self%entries) = operand
      self%column(self%entries) = column
      self%coefficient(self%entries) = coefficient
   end subroutine add_entry

   !> A variable, or the node of a defined one.
   pure integer function column_of(self, i)
      type(flat_t), intent(in) :: self
      integer, intent(in) :: i

      column_of = self%variable(i) + 1
      if (column_of > self%n) column_of = self%n + self%root(column_of - self%n)
   end function column_of

   !> Backwards, so that operands come before their operation. A unary one has b = a.
   subroutine number_nodes(self, first, last)
      type(flat_t), intent(inout) :: self
      integer, intent(in) :: first, last

      integer :: i, a, b, op

      do i = last, first, -1
         op = self%code(i)
         self%last(i) = i
         self%node(i) = merge(is_constant, is_affine, op == number_item)
         if (op == number_item .or. op == variable_item) cycle
         a = i + 1
         b = merge(self%last(a) + 1, a, arity(op) == 2)
         self%last(i) = self%last(b)
         if (self%node(a) == is_constant .and. self%node(b) == is_constant) then
            self%node(i) = is_constant
            self%number(i) = apply(op, self%number(a), self%number(b))
            cycle
         end if
         if (op == op_plus .or. op == op_minus .or. op == op_negate) cycle
         if (op == op_times .and. self%node(a) == is_constant) cycle
         if (self%node(b) == is_constant) then
            if (op == op_times .or. op == op_divide) cycle
            if (op == op_power) op = merge(op_square, op_constant_power, &
                                           abs(self%number(b) - 2) <= 0)
         end if
         call add_node(self, op)
         self%node(i) = self%nodes
      end do
   end subroutine number_nodes

   !> Forwards, handing down to each item the operand that it adds to.
   subroutine gather_operands(self, first, last)
      type(flat_t), intent(inout) :: self
      integer, intent(in) :: first, last

      real(dp) :: factor
      integer :: i, a, b, operand

      call hand_down(first, 2*self%nodes - 1, 1.0_dp)
      i = first
      do while (i <= last)
         operand = self%target(i)
         factor = self%factor(i)
         a = i + 1
         if (self%node(i) == is_constant) then
            if (operand > 0) self%constant(operand) = self%constant(operand) + factor*self%number(i)
            a = self%last(i) + 1
         else if (self%code(i) == variable_item) then
            call add_entry(self, operand, column_of(self, i), factor)
         else
            b = merge(self%last(a) + 1, a, arity(self%code(i)) == 2)
            if (self%node(i) /= is_affine) then
               call add_entry(self, operand, self%n + self%node(i), factor)
               call hand_down(b, 2*self%node(i), 1.0_dp)
               call hand_down(a, 2*self%node(i) - 1, 1.0_dp)
            else if (self%code(i) == op_times .and. self%node(a) == is_constant) then
               call hand_down(a, 0, 0.0_dp)
               call hand_down(b, operand, factor*self%number(a))
            else if (self%code(i) == op_times .or. self%code(i) == op_divide) then
               call hand_down(b, 0, 0.0_dp)
               call hand_down(a, operand, apply(self%code(i), factor, self%number(b)))
            else
               call hand_down(a, operand, factor)
               call hand_down(b, operand, merge(factor, -factor, self%code(i) == op_plus))
            end if
         end if
         i = a
      end do

   contains

      subroutine hand_down(item, to, times)
         integer, intent(in) :: item, to
         real(dp), intent(in) :: times

         self%target(item) = to
         self%factor(item) = times
      end subroutine hand_down

   end subroutine gather_operands

end module flattening
