!> A tape: functions of x as a sequence of nodes, with values and sparse derivatives.
!>
!> Node i is w_{n+i} = op_i(u_{2i-1}, u_{2i}), where w starts with x, and the operands u = L w + c
!> are affine in x and the earlier nodes. A function's value, like a defined variable, is a node
!> whose operation is the identity. So what is shared is evaluated once.
!>
!> With G the Jacobian of the operands, a function's gradient is a row of G. The Hessian of a
!> weighted sum of functions is G'D G, where D has a block for each node: its second derivatives
!> times its adjoint. A term whose factor is zero is skipped, so a branch that is not taken may be
!> NaN.
!>
!> L and G are in CSR form, counted from 0.
module tape
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int, c_ptr
   use kinds, only: dp
   use matrices, only: matrix_t, sparse_entries
   use operations, only: apply, differentiate, op_identity, op_square, op_times
   implicit none
   private
   public :: tape_record_t, tape_t, tape_of, evaluate, find_gradients, find_adjoints, sum_hessian

   !> The host's arrays.
   type, bind(c) :: tape_record_t
      integer(c_int) :: n, nodes
      type(c_ptr) :: op, constant
      type(matrix_t) :: operands, gradients
      type(c_ptr) :: w, u, first, second, adjoint
      integer(c_int) :: known !! 1 if w is that of its x; 2 if the derivatives too; 3 if G too
   end type tape_record_t

   type :: tape_t
      integer :: n, nodes
      integer, pointer, contiguous :: op(:), starts(:), columns(:), g_starts(:), g_columns(:)
      real(dp), pointer, contiguous :: constant(:), coefficients(:), g(:)
      real(dp), pointer, contiguous :: w(:), u(:), first(:), second(:), adjoint(:)
      integer(c_int), pointer :: known
   end type tape_t

   integer, parameter :: has_values = 1, has_partials = 2, has_gradients = 3

contains

   type(tape_t) function tape_of(record) result(self)
      type(tape_record_t), target, intent(in) :: record

      self%n = record%n
      self%nodes = record%nodes
      self%known => record%known
      call sparse_entries(record%operands, self%starts, self%columns, self%coefficients)
      call sparse_entries(record%gradients, self%g_starts, self%g_columns, self%g)
      call c_f_pointer(record%op, self%op, [self%nodes])
      call c_f_pointer(record%constant, self%constant, [2*self%nodes])
      call c_f_pointer(record%w, self%w, [self%n + self%nodes])
      call c_f_pointer(record%u, self%u, [2*self%nodes])
      call c_f_pointer(record%first, self%first, [2*self%nodes])
      call c_f_pointer(record%second, self%second, [3*self%nodes])
      call c_f_pointer(record%adjoint, self%adjoint, [self%n + self%nodes])
   end function tape_of

   !> Does nothing if x is the last point.
   subroutine evaluate(self, x)
      type(tape_t), intent(inout) :: self
      real(dp), intent(in) :: x(self%n)

      if (self%known >= has_values .and. all(abs(x - self%w(:self%n)) <= 0)) return
      if (self%known == 0) call set_constant_partials(self)
      self%w(:self%n) = x
      call sweep(self%n, self%nodes, self%op, self%starts, self%columns, self%coefficients, &
                 self%constant, self%u, self%w, self%first)
      self%known = has_values
   end subroutine evaluate

   !> Gives the first derivatives of products and squares, and the operands of the other nodes.
   pure subroutine sweep(n, nodes, op, starts, columns, coefficients, constant, u, w, first)
      integer, intent(in) :: n, nodes, op(nodes), starts(2*nodes + 1), columns(starts(2*nodes + 1))
      real(dp), intent(in) :: coefficients(size(columns)), constant(2*nodes)
      real(dp), intent(inout) :: u(2*nodes), w(n + nodes), first(2*nodes)

      real(dp) :: a, b
      integer :: i, k

      ! Most nodes are of three kinds, for which a call would cost more than the arithmetic.
      do i = 1, nodes
         a = constant(2*i - 1)
         do k = starts(2*i - 1) + 1, starts(2*i)
            a = a + coefficients(k)*w(columns(k) + 1)
         end do
         if (op(i) == op_identity) then
            w(n + i) = a
         else if (op(i) == op_square) then
            w(n + i) = a*a
            first(2*i - 1) = 2*a
         else
            b = constant(2*i)
            do k = starts(2*i) + 1, starts(2*i + 1)
               b = b + coefficients(k)*w(columns(k) + 1)
            end do
            if (op(i) == op_times) then
               w(n + i) = a*b
               first(2*i - 1) = b
               first(2*i) = a
            else
               w(n + i) = apply(op(i), a, b)
               u(2*i - 1) = a
               u(2*i) = b
            end if
         end if
      end do
   end subroutine sweep

   !> Those of identities, products and squares, which `find_partials` leaves alone.
   subroutine set_constant_partials(self)
      type(tape_t), intent(inout) :: self

      integer :: i

      do i = 1, self%nodes
         call differentiate(self%op(i), 1.0_dp, 1.0_dp, 1.0_dp, self%first(2*i - 1:2*i), &
                            self%second(3*i - 2:3*i))
      end do
   end subroutine set_constant_partials

   subroutine find_partials(self)
      type(tape_t), intent(inout) :: self

      if (self%known >= has_partials) return
      call differentiate_nodes(self%nodes, self%op, self%u, self%w(self%n + 1:), self%first, &
                               self%second)
      self%known = has_partials
   end subroutine find_partials

   pure subroutine differentiate_nodes(nodes, op, u, w, first, second)
      integer, intent(in) :: nodes, op(nodes)
      real(dp), intent(in) :: u(2, nodes), w(nodes)
      real(dp), intent(inout) :: first(2, nodes), second(3, nodes)

      integer :: i

      do i = 1, nodes
         if (op(i) == op_identity .or. op(i) == op_square .or. op(i) == op_times) cycle
         call differentiate(op(i), u(1, i), u(2, i), w(i), first(:, i), second(:, i))
      end do
   end subroutine differentiate_nodes

   !> Forward mode. `slots` says where each product goes in G; see tape_patterns.f90.
   subroutine find_gradients(self, slots)
      type(tape_t), intent(inout) :: self
      integer, contiguous, intent(in) :: slots(:)

      if (self%known >= has_gradients) return
      call find_partials(self)
      call push_forward(self%n, self%nodes, self%starts, self%columns, self%coefficients, &
                        self%first, self%g_starts, slots, self%g)
      self%known = has_gradients
   end subroutine find_gradients

   pure subroutine push_forward(n, nodes, starts, columns, coefficients, first, g_starts, slots, g)
      integer, intent(in) :: n, nodes, starts(2*nodes + 1), columns(starts(2*nodes + 1))
      integer, intent(in) :: g_starts(2*nodes + 1)
      integer, contiguous, intent(in) :: slots(:)
      real(dp), intent(in) :: coefficients(size(columns)), first(2*nodes)
      real(dp), intent(out) :: g(g_starts(2*nodes + 1))

      real(dp) :: factor
      integer :: k, o, l, used

      g = 0
      used = 0
      do k = 1, size(columns)
         if (columns(k) < n) then
            used = used + 1
            g(slots(used)) = g(slots(used)) + coefficients(k)
            cycle
         end if
         do o = 2*(columns(k) - n) + 1, 2*(columns(k) - n) + 2
            factor = coefficients(k)*first(o)
            used = used - g_starts(o)
            if (.not. abs(factor) <= 0) then
               do l = g_starts(o) + 1, g_starts(o + 1)
                  g(slots(used + l)) = g(slots(used + l)) + factor*g(l)
               end do
            end if
            used = used + g_starts(o + 1)
         end do
      end do
   end subroutine push_forward

   !> Reverse mode, for the sum of these nodes (from 0) with these weights. The first n adjoints are
   !> its gradient.
   subroutine find_adjoints(self, roots, weights)
      type(tape_t), intent(inout) :: self
      integer, intent(in) :: roots(:)
      real(dp), intent(in) :: weights(:)

      integer :: k

      call find_partials(self)
      self%adjoint = 0
      do k = 1, size(roots)
         self%adjoint(self%n + roots(k) + 1) = weights(k)
      end do
      call pull_back(self%n, self%nodes, self%starts, self%columns, self%coefficients, self%first, &
                     self%adjoint)
   end subroutine find_adjoints

   pure subroutine pull_back(n, nodes, starts, columns, coefficients, first, adjoint)
      integer, intent(in) :: n, nodes, starts(2*nodes + 1), columns(starts(2*nodes + 1))
      real(dp), intent(in) :: coefficients(size(columns)), first(2*nodes)
      real(dp), intent(inout) :: adjoint(n + nodes)

      real(dp) :: factor
      integer :: i, o, k

      do i = nodes, 1, -1
         if (abs(adjoint(n + i)) <= 0) cycle
         do o = 2*i - 1, 2*i
            if (abs(first(o)) <= 0) cycle
            factor = adjoint(n + i)*first(o)
            do k = starts(o) + 1, starts(o + 1)
               adjoint(columns(k) + 1) = adjoint(columns(k) + 1) + factor*coefficients(k)
            end do
         end do
      end do
   end subroutine pull_back

   !> Sums G'D G into one triangle, with its diagonal halved. Requires `find_gradients` and
   !> `find_adjoints`. Each block is (node, which second derivative, the products before it).
   subroutine sum_hessian(self, blocks, slots, triangle)
      type(tape_t), intent(in) :: self
      integer, contiguous, intent(in) :: blocks(:, :), slots(:)
      real(dp), contiguous, intent(out) :: triangle(:)

      real(dp) :: curvature, factor
      integer :: k, i, a, b, p, q, used

      triangle = 0
      associate (g => self%g, starts => self%g_starts)
         do k = 1, size(blocks, 2)
            i = blocks(1, k)
            if (abs(self%adjoint(self%n + i)) <= 0) cycle
            curvature = self%adjoint(self%n + i)*self%second(3*i - 3 + blocks(2, k))
            if (abs(curvature) <= 0) cycle
            a = 2*i - merge(0, 1, blocks(2, k) == 3)
            b = 2*i - merge(1, 0, blocks(2, k) == 1)
            used = blocks(3, k)
            do p = starts(a) + 1, starts(a + 1)
               factor = curvature*g(p)
               do q = starts(b) + 1, merge(p - 1, starts(b + 1), a == b)
                  used = used + 1
                  triangle(slots(used)) = triangle(slots(used)) + factor*g(q)
               end do
               if (a /= b) cycle
               used = used + 1
               triangle(slots(used)) = triangle(slots(used)) + factor*g(p)/2
            end do
         end do
      end associate
   end subroutine sum_hessian

end module tape
