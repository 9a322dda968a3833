!> What the structure of a tape tells: the degree of each node, the nodes that some functions use,
!> and the patterns of the derivatives. See tape.f90.
module tape_patterns
   use kinds, only: long
   use operations, only: op_constant_power, op_divide, op_identity, op_square, op_times
   implicit none
   private
   public :: find_degrees, mark_used, find_gradient_pattern, list_hessian_products

   integer, parameter :: above_quadratic = 3

contains

   !> Of each node as a polynomial in x, or 3 if it is more or none.
   pure subroutine find_degrees(n, op, starts, columns, degree)
      integer, intent(in) :: n, op(:), starts(:), columns(:)
      integer, intent(out) :: degree(:)

      integer :: i, o, k, of(2)

      do i = 1, size(op)
         of = 0
         do o = 1, 2
            do k = starts(2*i - 2 + o) + 1, starts(2*i - 1 + o)
               if (columns(k) < n) of(o) = max(of(o), 1)
               if (columns(k) >= n) of(o) = max(of(o), degree(columns(k) - n + 1))
            end do
         end do
         degree(i) = above_quadratic
         if (op(i) == op_identity .or. (op(i) == op_divide .and. of(2) == 0)) degree(i) = of(1)
         if (op(i) == op_times) degree(i) = min(sum(of), above_quadratic)
         if (op(i) == op_square) degree(i) = min(2*of(1), above_quadratic)
         if (op(i) == op_constant_power .and. of(1) == 0) degree(i) = 0
      end do
   end subroutine find_degrees

   !> Extends the marks to every node that a marked one uses.
   pure subroutine mark_used(n, starts, columns, marks)
      integer, intent(in) :: n, starts(:), columns(:)
      integer, intent(inout) :: marks(:)

      integer :: i, k

      do i = size(marks), 1, -1
         if (marks(i) == 0) cycle
         do k = starts(2*i - 1) + 1, starts(2*i + 1)
            if (columns(k) >= n) marks(columns(k) - n + 1) = 1
         end do
      end do
   end subroutine mark_used

   !> The pattern of G, and the slot in G of each product that forward mode makes. `products` counts
   !> those; if it exceeds the size of `slots`, nothing else is valid.
   pure subroutine find_gradient_pattern(n, starts, columns, g_starts, g_columns, slots, products, &
                                         place)
      integer, intent(in) :: n, starts(:), columns(:)
      integer, intent(out) :: g_starts(:), g_columns(:), slots(:)
      integer(long), intent(out) :: products
      integer, intent(out) :: place(0:) !! of each variable, in the last operand that had it

      integer :: o, k, l, j, first, last, used

      place = 0
      products = 0
      used = 0
      g_starts(1) = 0
      do o = 1, size(starts) - 1
         do k = starts(o) + 1, starts(o + 1)
            first = 1
            last = 1
            if (columns(k) >= n) then
               first = g_starts(2*(columns(k) - n) + 1) + 1
               last = g_starts(2*(columns(k) - n) + 3)
            end if
            do l = first, last
               products = products + 1
               if (products > size(slots)) return
               j = columns(k)
               if (j >= n) j = g_columns(l)
               if (place(j) <= g_starts(o)) then
                  used = used + 1
                  place(j) = used
                  g_columns(used) = j
               end if
               slots(products) = place(j)
            end do
         end do
         g_starts(o + 1) = used
      end do
   end subroutine find_gradient_pattern

   !> For each product of `sum_hessian`, in its order: row * n + column, in the lower triangle.
   pure subroutine list_hessian_products(n, g_starts, g_columns, blocks, places)
      integer, intent(in) :: n, g_starts(:), g_columns(:), blocks(:, :)
      integer(long), intent(out) :: places(:)

      integer :: k, a, b, p, q, used

      used = 0
      do k = 1, size(blocks, 2)
         a = 2*blocks(1, k) - merge(0, 1, blocks(2, k) == 3)
         b = 2*blocks(1, k) - merge(1, 0, blocks(2, k) == 1)
         do p = g_starts(a) + 1, g_starts(a + 1)
            do q = g_starts(b) + 1, merge(p, g_starts(b + 1), a == b)
               used = used + 1
               places(used) = int(max(g_columns(p), g_columns(q)), long)*n &
                              + min(g_columns(p), g_columns(q))
            end do
         end do
      end do
   end subroutine list_hessian_products

end module tape_patterns
