!> L D U of a dense panel without pivoting, and what is done about a bad pivot.
module panels
   use kinds, only: dp
   use lapack, only: lapack_t, multiply_transposed
   use vectors, only: dot
   implicit none
   private
   public :: pivots_t, checked_pivot, factorise_panel, substitute_panel

   type :: pivots_t
      logical :: signed = .true. !! each pivot must have the sign of its floor
      integer :: repaired = 0
   end type pivots_t

   !> Up to this many columns, plain loops beat a call to BLAS.
   integer, parameter :: narrow = 8

contains

   !> In a quasi-definite matrix, no pivot is nearer to zero than the `floor` that was added to
   !> its diagonal entry. One that is has been lost to rounding, and is replaced by a safe one.
   real(dp) function checked_pivot(rule, pivot, floor)
      type(pivots_t), intent(inout) :: rule
      real(dp), intent(in) :: pivot, floor

      checked_pivot = pivot
      if (merge(pivot*sign(1.0_dp, floor), abs(pivot), rule%signed) > abs(floor)/16) return
      rule%repaired = rule%repaired + 1
      checked_pivot = sign(1.0e3_dp*max(abs(pivot), abs(floor)), floor)
   end function checked_pivot

   !> Overwrites columns first to last of a, below the diagonal, with those of L. Those of U'
   !> are `twin` columns further on; if twin = 0, U = L'. Requires the updates of earlier columns.
   recursive subroutine factorise_panel(library, height, twin, first, last, a, d, floors, rule, &
                                        work)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: height, twin, first, last
      real(dp), intent(inout) :: a(height, last + twin), d(last)
      real(dp), intent(in) :: floors(last)
      type(pivots_t), intent(inout) :: rule
      real(dp), intent(inout) :: work(((last - first + 2)/2)**2)

      integer :: middle, side, j, left, right

      if (last - first < narrow .or. height - first < 3*narrow) then
         call factorise_columns(height, twin, first, last, a, d, floors, rule)
         return
      end if
      middle = (first + last)/2
      left = middle - first + 1
      right = last - middle
      call factorise_panel(library, height, twin, first, middle, a, d, floors, rule, work)
      do side = 0, twin, max(twin, 1)
         do j = 0, left - 1
            work(j*right + 1:(j + 1)*right) = d(first + j)*a(middle + 1:last, first + j + twin &
                                                             - side)
         end do
         call multiply_transposed(library, height - middle, right, left, -1.0_dp, &
                                  a(middle + 1, first + side), height, work, right, 1.0_dp, &
                                  a(middle + 1, middle + 1 + side), height)
      end do
      call factorise_panel(library, height, twin, middle + 1, last, a, d, floors, rule, work)
   end subroutine factorise_panel

   subroutine factorise_columns(height, twin, first, last, a, d, floors, rule)
      integer, intent(in) :: height, twin, first, last
      real(dp), intent(inout) :: a(height, last + twin), d(last)
      real(dp), intent(in) :: floors(last)
      type(pivots_t), intent(inout) :: rule

      real(dp) :: one, other
      integer :: i, j, k, side

      do j = first, last
         do side = 0, twin, max(twin, 1)
            do k = first, j - 1, 2
               one = d(k)*a(j, k + twin - side)
               if (k + 1 < j) then
                  other = d(k + 1)*a(j, k + 1 + twin - side)
                  !GCC$ ivdep
                  do i = j, height
                     a(i, j + side) = a(i, j + side) &
                                      - (one*a(i, k + side) + other*a(i, k + 1 + side))
                  end do
               else
                  !GCC$ ivdep
                  do i = j, height
                     a(i, j + side) = a(i, j + side) - one*a(i, k + side)
                  end do
               end if
            end do
            if (side == 0) d(j) = checked_pivot(rule, a(j, j), floors(j))
            a(j + 1:, j + side) = a(j + 1:, j + side)*(1/d(j))
         end do
      end do
   end subroutine factorise_columns

   !> Overwrites x with the solution of L D L' x = x, for a square panel.
   pure subroutine substitute_panel(k, l, d, x)
      integer, intent(in) :: k
      real(dp), intent(in) :: l(k, k), d(k)
      real(dp), intent(inout) :: x(k)

      integer :: j

      do j = 1, k - 1
         x(j + 1:) = x(j + 1:) - x(j)*l(j + 1:, j)
      end do
      do j = k, 1, -1
         x(j) = x(j)/d(j) - dot(k - j, l(j + 1:, j), x(j + 1:))
      end do
   end subroutine substitute_panel

end module panels
