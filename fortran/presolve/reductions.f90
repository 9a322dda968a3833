!> The record of a presolve, and the maps between the user's multipliers and the presolved ones.
!>
!> A component is variable j, or row i as n + i. Presolve changes limits alone: a row is removed by
!> making it free, and a variable by fixing it. So x needs no postsolve, and the scaling and the
!> ordering outlive any change of the limits.
module reductions
   use kinds, only: dp
   use matrices, only: column_of, matrix_t, row_of, row_t
   implicit none
   private
   public :: reduction_t, presolve_multipliers, postsolve_multipliers

   !> A removed row that is `factor` times a component, plus a constant.
   type :: reduction_t
      integer :: row, component
      real(dp) :: factor
      real(dp) :: lower, upper !! its limits on the component
      logical :: sets_lower, sets_upper !! which of those were tighter than the ones before
   end type reduction_t

contains

   !> Hands the multiplier and the active limit of each removed row on to its component.
   pure subroutine presolve_multipliers(stack, n, y, active)
      type(reduction_t), intent(in) :: stack(:)
      integer, intent(in) :: n
      real(dp), intent(inout) :: y(:)
      integer, intent(inout) :: active(:) !! of each component: -1, 0 or 1

      integer :: k

      do k = 1, size(stack)
         associate (i => stack(k)%row, j => stack(k)%component, factor => stack(k)%factor)
            if (j > n) y(j - n) = y(j - n) + factor*y(i)
            if (active(n + i) /= 0) active(j) = merge(active(n + i), -active(n + i), factor > 0)
            y(i) = 0
            active(n + i) = 0
         end associate
      end do
   end subroutine presolve_multipliers

   !> Hands each multiplier back to the row that set its limit, and keeps A'y current. That of a
   !> bound is -(F + A'y), if the bound is active: if its scaled slack is the smaller of the two. A
   !> certificate of infeasibility has F = 0 and no x.
   subroutine postsolve_multipliers(stack, rows, operator, y, jty, x, metric)
      type(reduction_t), intent(in) :: stack(:)
      type(matrix_t), intent(in) :: rows
      real(dp), intent(in) :: operator(rows%columns)
      real(dp), intent(inout) :: y(rows%rows), jty(rows%columns)
      real(dp), intent(in), optional :: x(rows%columns), metric(rows%columns)

      type(row_t) :: row
      real(dp) :: multiplier
      integer :: k, l

      do k = size(stack), 1, -1
         associate (r => stack(k), j => stack(k)%component, n => rows%columns)
            if (j > n) then
               multiplier = y(j - n)
            else
               multiplier = -(operator(j) + jty(j))
            end if
            if (.not. merge(r%sets_upper, r%sets_lower, multiplier > 0)) cycle
            if (j <= n .and. present(x)) then
               if (abs(x(j) - merge(r%upper, r%lower, multiplier > 0))*metric(j)**2 &
                   > abs(multiplier)) cycle
            end if
            y(r%row) = multiplier/r%factor
            if (j > n) then
               y(j - n) = 0
               cycle
            end if
            row = row_of(rows, r%row)
            do l = 1, size(row%values)
               jty(column_of(row, l)) = jty(column_of(row, l)) + y(r%row)*row%values(l)
            end do
         end associate
      end do
   end subroutine postsolve_multipliers

end module reductions
