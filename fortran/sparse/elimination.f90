!> The arithmetic of a sparse L D U. Each supernode in turn takes the updates of those before it.
module elimination
   use host, only: is_halted, timer_t
   use kinds, only: dp, long
   use lapack, only: lapack_t, multiply_transposed
   use panels, only: checked_pivot, factorise_panel, pivots_t
   use symbolic, only: layout_t, widest
   implicit none
   private
   public :: eliminate_columns, eliminate_supernodes

   !> An update of fewer multiplications than this is not worth a call to BLAS.
   integer, parameter :: small_update = 200

contains

   !> For a thin factor. `values` holds the matrix on entry, and L and U' on return.
   subroutine eliminate_columns(layout, values, d, floors, rule, column, timer, finished)
      type(layout_t), intent(in) :: layout
      real(dp), contiguous, intent(inout) :: values(:)
      real(dp), intent(out) :: d(layout%n)
      real(dp), intent(in) :: floors(layout%n)
      type(pivots_t), intent(inout) :: rule
      real(dp), intent(out) :: column(layout%n) !! scratch
      type(timer_t), intent(inout) :: timer
      logical, intent(out) :: finished

      integer(long) :: here, there, across
      real(dp) :: factor
      integer :: j, k, p, u, side

      finished = .false.
      associate (starts => layout%row_starts, rows => layout%rows)
         do j = 1, layout%n
            if (iand(j, 4095) == 0) then
               if (is_halted(timer)) return
            end if
            do side = 0, layout%sides - 1
               ! The value in row rows(p) of this column is values(here + p).
               here = layout%offset(j) + 1 - starts(j) + side*(starts(j + 1) - starts(j))
               do p = starts(j), starts(j + 1) - 1
                  column(rows(p)) = values(here + p)
               end do
               do u = layout%update_starts(j), layout%update_starts(j + 1) - 1
                  k = layout%source(u)
                  there = layout%offset(k) + 1 - starts(k)
                  across = there + (layout%sides - 1 - side)*(starts(k + 1) - starts(k))
                  there = there + side*(starts(k + 1) - starts(k))
                  factor = d(k)*values(across + layout%reaches(u))
                  if (abs(factor) <= 0) cycle
                  do p = layout%reaches(u), starts(k + 1) - 1
                     column(rows(p)) = column(rows(p)) - factor*values(there + p)
                  end do
               end do
               if (side == 0) d(j) = checked_pivot(rule, column(j), floors(j))
               factor = 1/d(j)
               do p = starts(j) + 1, starts(j + 1) - 1
                  values(here + p) = factor*column(rows(p))
               end do
            end do
         end do
      end associate
      finished = .true.
   end subroutine eliminate_columns

   !> As `eliminate_columns`, on dense panels.
   subroutine eliminate_supernodes(layout, library, values, d, floors, rule, local, work, timer, &
                                   finished)
      type(layout_t), intent(in) :: layout
      type(lapack_t), intent(in) :: library
      real(dp), intent(inout) :: values(layout%offset(layout%supernodes + 1))
      real(dp), intent(inout) :: d(layout%n)
      real(dp), intent(in) :: floors(layout%n)
      type(pivots_t), intent(inout) :: rule
      integer, intent(out) :: local(layout%n, 2) !! scratch
      real(dp), contiguous, intent(inout) :: work(:) !! min(widest, tallest) (widest + tallest)
      type(timer_t), intent(inout) :: timer
      logical, intent(out) :: finished

      integer :: s, k, u, p, top, tall, height, width, block, last

      finished = .false.
      block = min(widest, layout%tallest)*widest
      associate (starts => layout%row_starts, rows => layout%rows, first => layout%first)
         do s = 1, layout%supernodes
            height = starts(s + 1) - starts(s)
            width = first(s + 1) - first(s)
            if (height > widest .or. iand(s, 1023) == 0) then
               if (is_halted(timer)) return
            end if
            do p = 1, height
               local(rows(starts(s) + p - 1), 1) = p
            end do
            do u = layout%update_starts(s), layout%update_starts(s + 1) - 1
               k = layout%source(u)
               top = 0
               tall = starts(k + 1) - layout%reaches(u)
               do p = 1, tall
                  last = local(rows(layout%reaches(u) + p - 1), 1)
                  local(p, 2) = last
                  top = top + merge(1, 0, last <= width)
               end do
               call update(library, layout%sides, starts(k + 1) - starts(k), &
                           first(k + 1) - first(k), values(layout%offset(k) + 1), d(first(k)), &
                           tall, top, local(:, 2), height, width, values(layout%offset(s) + 1), &
                           work(:block), work(block + 1:))
            end do
            call factorise_panel(library, height, (layout%sides - 1)*width, 1, width, &
                                 values(layout%offset(s) + 1), d(first(s)), floors(first(s)), &
                                 rule, work)
         end do
      end associate
      finished = .true.
   end subroutine eliminate_supernodes

   !> Subtracts from `panel` the product of the last `tall` rows of `source` with the first `top`
   !> of those. local(i) is the panel's row, and column, for the i-th of them.
   subroutine update(library, sides, rows, columns, source, d, tall, top, local, height, width, &
                     panel, scaled, product)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: sides, rows, columns, tall, top, local(tall), height, width
      real(dp), intent(in) :: source(rows, columns, sides), d(columns)
      real(dp), intent(inout) :: panel(height, width, sides)
      real(dp), intent(out) :: scaled(top, columns), product(tall, top)

      real(dp) :: factor
      integer :: side, skip, i, j, k

      skip = rows - tall
      do side = 1, sides
         if (columns == 1 .or. real(tall)*top*columns < small_update) then
            do k = 1, columns
               do j = 1, top
                  factor = d(k)*source(skip + j, k, sides + 1 - side)
                  if (abs(factor) <= 0) cycle
                  do i = j, tall
                     panel(local(i), local(j), side) = panel(local(i), local(j), side) &
                                                       - factor*source(skip + i, k, side)
                  end do
               end do
            end do
            cycle
         end if
         do k = 1, columns
            scaled(:, k) = d(k)*source(skip + 1:skip + top, k, sides + 1 - side)
         end do
         if (local(tall) - local(1) == tall - 1) then
            call multiply_transposed(library, tall, top, columns, -1.0_dp, &
                                     source(skip + 1, 1, side), rows, scaled, top, 1.0_dp, &
                                     panel(local(1), local(1), side), height)
            cycle
         end if
         call multiply_transposed(library, tall, top, columns, 1.0_dp, source(skip + 1, 1, side), &
                                  rows, scaled, top, 0.0_dp, product, tall)
         do j = 1, top
            do i = j, tall
               panel(local(i), local(j), side) = panel(local(i), local(j), side) - product(i, j)
            end do
         end do
      end do
   end subroutine update

end module elimination
