!> The f2py entry points for NL files and tapes.

subroutine nl_read(bytes, offset, is_binary, is_swapped, n, defined, objectives, items, number, &
                   limits, partner, seen, report, length, capacity, m)
   use, intrinsic :: iso_c_binding, only: c_int8_t
   use kinds, only: dp, long
   use nl_scanner, only: scanner_t
   use nl_segments, only: contents_t, read_segments
   implicit none
   integer, intent(in) :: is_binary, is_swapped, n, defined, objectives, capacity, m
   integer(long), intent(in) :: offset, length
   integer(c_int8_t), target, intent(in) :: bytes(length)
   integer, target, intent(out) :: items(capacity, 3), partner(m + 1), &
                                   seen(defined + m + objectives + 1)
   real(dp), target, intent(out) :: number(capacity), limits(n + m + 1, 3)
   integer(long), intent(out) :: report(7)

   type(scanner_t) :: file
   type(contents_t) :: contents

   partner = -1
   seen = 0
   limits = 0
   file = scanner_t(bytes, offset, is_binary /= 0, is_swapped /= 0)
   contents = contents_t(n, m, objectives, defined, 0, .false., .false., 0, items(:, 1), &
      items(:, 2), items(:, 3), number, limits(:n + m, 1), limits(:n + m, 2), limits(:n + m, 3), &
      partner, seen)
   call read_segments(file, contents)
   report = [integer(long) :: file%error, file%detail, file%used, contents%items, &
            merge(1, 0, contents%has_limits), merge(1, 0, contents%has_bounds), contents%terms]
end subroutine nl_read

subroutine nl_flatten(n, owners, items, number, root, op, constant, entries, coefficient, counts, &
                      work, factor, k)
   use flattening, only: flat_t, flatten
   use kinds, only: dp
   implicit none
   integer, intent(in) :: n, owners, k
   integer, target, intent(in) :: items(k, 3)
   real(dp), target, intent(inout) :: number(k)
   integer, target, intent(out) :: root(owners), op(k + owners), entries(k, 2), work(k, 3)
   real(dp), target, intent(out) :: constant(2*(k + owners)), coefficient(k), factor(k)
   integer, intent(out) :: counts(2)

   type(flat_t) :: flat

   flat = flat_t(n, 0, 0, items(:, 1), items(:, 2), items(:, 3), number, root, op, constant, &
      entries(:, 1), entries(:, 2), coefficient, work(:, 1), work(:, 2), work(:, 3), factor)
   call flatten(flat)
   counts = [flat%nodes, flat%entries]
end subroutine nl_flatten

subroutine tape_degrees(n, op, starts, columns, degree, nodes)
   use tape_patterns, only: find_degrees
   implicit none
   integer, intent(in) :: n, nodes, op(nodes), starts(2*nodes + 1), columns(starts(2*nodes + 1))
   integer, intent(out) :: degree(nodes)

   call find_degrees(n, op, starts, columns, degree)
end subroutine tape_degrees

subroutine tape_share_nodes(n, op, starts, columns, coefficients, constant, original, table, nodes)
   use common_nodes, only: share_nodes
   use kinds, only: dp
   implicit none
   integer, intent(in) :: n, nodes, op(nodes), starts(2*nodes + 1)
   integer, intent(inout) :: columns(starts(2*nodes + 1))
   real(dp), intent(in) :: coefficients(starts(2*nodes + 1)), constant(2*nodes)
   integer, intent(out) :: original(nodes), table(2*nodes + 1)

   call share_nodes(n, op, starts, columns, coefficients, constant, original, table)
end subroutine tape_share_nodes

subroutine tape_mark_used(n, starts, columns, marks, nodes)
   use tape_patterns, only: mark_used
   implicit none
   integer, intent(in) :: n, nodes, starts(2*nodes + 1), columns(starts(2*nodes + 1))
   integer, intent(inout) :: marks(nodes)

   call mark_used(n, starts, columns, marks)
end subroutine tape_mark_used

subroutine tape_gradient_pattern(n, starts, columns, capacity, g_starts, g_columns, slots, &
                                 products, place, k)
   use kinds, only: long
   use tape_patterns, only: find_gradient_pattern
   implicit none
   integer, intent(in) :: n, capacity, k, starts(k), columns(starts(k))
   integer, intent(out) :: g_starts(k), g_columns(capacity), slots(capacity), place(n + 1)
   integer(long), intent(out) :: products

   call find_gradient_pattern(n, starts, columns, g_starts, g_columns, slots, products, place)
end subroutine tape_gradient_pattern

subroutine tape_hessian_products(n, g_starts, g_columns, blocks, products, places, k, count)
   use kinds, only: long
   use tape_patterns, only: list_hessian_products
   implicit none
   integer, intent(in) :: n, products, k, count, g_starts(k), g_columns(g_starts(k)), &
                          blocks(3, count)
   integer(long), intent(out) :: places(products)

   call list_hessian_products(n, g_starts, g_columns, blocks, places)
end subroutine tape_hessian_products

subroutine tape_values(record, x, n)
   use addresses, only: tape_at
   use kinds, only: dp, long
   use tape, only: evaluate, tape_t
   implicit none
   integer(long), intent(in) :: record
   integer, intent(in) :: n
   real(dp), intent(in) :: x(n)

   type(tape_t) :: self

   self = tape_at(record)
   call evaluate(self, x)
end subroutine tape_values

subroutine tape_gradients(record, x, slots, n, k)
   use addresses, only: tape_at
   use kinds, only: dp, long
   use tape, only: evaluate, find_gradients, tape_t
   implicit none
   integer(long), intent(in) :: record
   integer, intent(in) :: n, k, slots(k)
   real(dp), intent(in) :: x(n)

   type(tape_t) :: self

   self = tape_at(record)
   call evaluate(self, x)
   call find_gradients(self, slots)
end subroutine tape_gradients

subroutine tape_adjoints(record, x, roots, weights, n, k)
   use addresses, only: tape_at
   use kinds, only: dp, long
   use tape, only: evaluate, find_adjoints, tape_t
   implicit none
   integer(long), intent(in) :: record
   integer, intent(in) :: n, k, roots(k)
   real(dp), intent(in) :: x(n), weights(k)

   type(tape_t) :: self

   self = tape_at(record)
   call evaluate(self, x)
   call find_adjoints(self, roots, weights)
end subroutine tape_adjoints

subroutine tape_hessian(record, blocks, slots, entries, triangle, count, k)
   use addresses, only: tape_at
   use kinds, only: dp, long
   use tape, only: sum_hessian
   implicit none
   integer(long), intent(in) :: record
   integer, intent(in) :: entries, count, k, blocks(3, count), slots(k)
   real(dp), intent(out) :: triangle(entries)

   call sum_hessian(tape_at(record), blocks, slots, triangle)
end subroutine tape_hessian
