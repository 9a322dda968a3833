!> L D U, or L D L', of a sparse matrix without pivoting: analyse once, then factorise and solve.
!>
!> Any symmetric order is safe for a quasi-definite matrix, and for one that becomes positive
!> definite, though not symmetric, when some rows are negated.
module sparse_factor
   use elimination, only: eliminate_columns, eliminate_supernodes
   use host, only: timer_t
   use kinds, only: dp, long
   use lapack, only: add_block_product, lapack_t
   use outcomes, only: interrupted, out_of_memory
   use panels, only: pivots_t
   use symbolic, only: find_layout, layout_t, widest
   use vectors, only: dot
   implicit none
   private
   public :: sparse_factor_t, analyse_pattern, factorise_sparse, solve_sparse

   type :: sparse_factor_t
      type(layout_t) :: layout
      real(dp), allocatable :: values(:), d(:), floors(:), x(:), work(:)
      integer, allocatable :: local(:, :)
   end type sparse_factor_t

   !> From this many entries on, a panel's product with a vector goes to BLAS.
   integer, parameter :: blas_panel = 256

contains

   !> `rows` and `columns` list the entries off the diagonal; one triangle if `symmetric`.
   !> Repeated entries are summed.
   subroutine analyse_pattern(self, n, rows, columns, symmetric, timer, status)
      type(sparse_factor_t), intent(out) :: self
      integer, intent(in) :: n
      integer, contiguous, intent(in) :: rows(:), columns(:)
      logical, intent(in) :: symmetric
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      call find_layout(self%layout, n, rows, columns, symmetric, timer, status)
      if (status /= 0) return
      associate (layout => self%layout, tallest => int(self%layout%tallest, long))
         allocate (self%values(layout%offset(layout%supernodes + 1)), self%d(n), self%floors(n), &
                   self%x(n), self%local(merge(0, n, layout%thin), 2), &
                   self%work(merge(0_long, min(tallest, int(widest, long))*(widest + tallest), &
                                   layout%thin)), stat=status)
      end associate
      if (status /= 0) status = out_of_memory
   end subroutine analyse_pattern

   !> `entries` are in the order analysed. `floors` are as for `checked_pivot`.
   subroutine factorise_sparse(self, library, entries, diagonal, floors, rule, timer, status)
      type(sparse_factor_t), intent(inout) :: self
      type(lapack_t), intent(in) :: library
      real(dp), contiguous, intent(in) :: entries(:), diagonal(:), floors(:)
      type(pivots_t), intent(inout) :: rule
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      integer(long) :: p
      integer :: j, k, s
      logical :: finished

      associate (layout => self%layout)
         self%values = 0
         do k = 1, size(entries)
            self%values(layout%slot(k)) = self%values(layout%slot(k)) + entries(k)
         end do
         do j = 1, layout%n
            self%x(layout%place(j)) = diagonal(j)
            self%floors(layout%place(j)) = floors(j)
         end do
         do s = 1, layout%supernodes
            p = layout%offset(s) + 1
            do j = layout%first(s), layout%first(s + 1) - 1
               self%values(p) = self%x(j)
               p = p + layout%row_starts(s + 1) - layout%row_starts(s) + 1
            end do
         end do
         if (layout%thin) then
            call eliminate_columns(layout, self%values, self%d, self%floors, rule, self%x, timer, &
                                   finished)
         else
            call eliminate_supernodes(layout, library, self%values, self%d, self%floors, rule, &
                                      self%local, self%work, timer, finished)
         end if
      end associate
      status = merge(0, interrupted, finished)
   end subroutine factorise_sparse

   !> Overwrites b with the solution of L D U x = b.
   subroutine solve_sparse(self, library, b)
      type(sparse_factor_t), intent(inout) :: self
      type(lapack_t), intent(in) :: library
      real(dp), intent(inout) :: b(self%layout%n)

      integer :: j

      associate (layout => self%layout)
         do j = 1, layout%n
            self%x(layout%place(j)) = b(j)
         end do
         if (layout%thin) then
            call solve_by_columns(layout%n, layout%sides, layout%row_starts, layout%rows, &
                                  self%values, self%d, self%x)
         else
            call solve_by_panels(layout, library, self%values, self%d, self%x, self%work)
         end if
         do j = 1, layout%n
            b(j) = self%x(layout%place(j))
         end do
      end associate
   end subroutine solve_sparse

   pure subroutine solve_by_columns(n, sides, starts, rows, values, d, x)
      integer, intent(in) :: n, sides, starts(n + 1), rows(starts(n + 1) - 1)
      real(dp), contiguous, intent(in) :: values(:)
      real(dp), intent(in) :: d(n)
      real(dp), intent(inout) :: x(n)

      integer(long) :: shift
      real(dp) :: total
      integer :: j, p

      do j = 1, n
         total = x(j)
         shift = (sides - 1)*(starts(j) - 1)
         do p = starts(j) + 1, starts(j + 1) - 1
            x(rows(p)) = x(rows(p)) - total*values(shift + p)
         end do
      end do
      do j = n, 1, -1
         total = x(j)/d(j)
         shift = (sides - 1)*(starts(j + 1) - 1)
         do p = starts(j + 1) - 1, starts(j) + 1, -1
            total = total - values(shift + p)*x(rows(p))
         end do
         x(j) = total
      end do
   end subroutine solve_by_columns

   subroutine solve_by_panels(layout, library, values, d, x, below)
      type(layout_t), intent(in) :: layout
      type(lapack_t), intent(in) :: library
      real(dp), intent(in) :: values(layout%offset(layout%supernodes + 1)), d(layout%n)
      real(dp), intent(inout) :: x(layout%n), below(layout%tallest)

      integer(long) :: at
      real(dp) :: total
      integer :: s, p, height, width

      associate (starts => layout%row_starts, rows => layout%rows, first => layout%first)
         do s = 1, layout%supernodes
            width = first(s + 1) - first(s)
            at = layout%offset(s) + 1
            if (width > 1) then
               call forward(library, starts(s + 1) - starts(s), width, values(at), &
                            rows(starts(s)), &
                            x, below)
               cycle
            end if
            total = x(first(s))
            do p = starts(s) + 1, starts(s + 1) - 1
               x(rows(p)) = x(rows(p)) - total*values(at + p - starts(s))
            end do
         end do
         x = x/d
         do s = layout%supernodes, 1, -1
            height = starts(s + 1) - starts(s)
            width = first(s + 1) - first(s)
            at = layout%offset(s + 1) - int(height, long)*width + 1
            if (width > 1) then
               call backward(library, height, width, values(at), rows(starts(s)), x, below)
               cycle
            end if
            total = x(first(s))
            do p = starts(s) + 1, starts(s + 1) - 1
               total = total - values(at + p - starts(s))*x(rows(p))
            end do
            x(first(s)) = total
         end do
      end associate
   end subroutine solve_by_panels

   subroutine forward(library, height, width, l, rows, x, v)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: height, width, rows(height)
      real(dp), intent(in) :: l(height, width)
      real(dp), contiguous, intent(inout) :: x(:)
      real(dp), intent(out) :: v(height)

      integer :: i, j, reach

      do i = 1, height
         v(i) = x(rows(i))
      end do
      reach = merge(width, height, real(height - width)*width >= blas_panel)
      do j = 1, width
         v(j + 1:reach) = v(j + 1:reach) - v(j)*l(j + 1:reach, j)
      end do
      if (reach < height) call add_block_product(library, "N", height - width, width, -1.0_dp, &
                                                 l(width + 1, 1), height, v, v(width + 1))
      do i = 1, height
         x(rows(i)) = v(i)
      end do
   end subroutine forward

   subroutine backward(library, height, width, u, rows, x, v)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: height, width, rows(height)
      real(dp), intent(in) :: u(height, width)
      real(dp), contiguous, intent(inout) :: x(:)
      real(dp), intent(out) :: v(height)

      integer :: i, j, reach

      do i = 1, height
         v(i) = x(rows(i))
      end do
      reach = merge(width, height, real(height - width)*width >= blas_panel)
      if (reach < height) call add_block_product(library, "T", height - width, width, -1.0_dp, &
                                                 u(width + 1, 1), height, v(width + 1), v)
      do j = width, 1, -1
         v(j) = v(j) - dot(reach - j, u(j + 1:reach, j), v(j + 1:reach))
         x(rows(j)) = v(j)
      end do
   end subroutine backward

end module sparse_factor
