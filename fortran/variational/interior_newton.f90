!> Newton's method on system (3.4) of Burachik, Lopes and Da Silva, as interior.py states it:
!>
!>     first  = T(x) + A'p                            = 0,
!>     second = Y(-lambda p) + A x - b - delta^k      = 0.
!>
!> An array over the inequalities has a column for the lower limits and one for the upper. An
!> equality is an upper limit with Y = delta = 0. Eliminating p leaves a system of
!> saddle_system.f90, in which each inequality has the weight 1 / |dY/dp|.
!>
!> A slack y is carried twice: as itself, which is accurate near the limit, and as its offset y - b,
!> which is accurate far from it. Whichever is smaller is used, so that a large b cancels nothing.
module interior_newton
   use kinds, only: dp, infinity, is_finite
   use saddle_system, only: multiply_jacobian
   use affine_solver, only: solver_t
   implicit none
   private
   public :: nearest_pair, sum_residuals, eliminate_multipliers, recover_multipliers

   real(dp), parameter :: outward(2) = [-1, 1]
   !> Added to |dY/dp|, so that dependent rows do not make the system singular.
   real(dp), parameter :: regularisation = 1.0e-12_dp

contains

   pure logical function is_constraint(lower, upper, side)
      real(dp), intent(in) :: lower, upper
      integer, intent(in) :: side

      is_constraint = is_finite(merge(lower, upper, side == 1)) .and. (side == 2 .or. lower < upper)
   end function is_constraint

   !> The z = (x, y) inside the bounds at which F is evaluated and the termination test applied.
   pure subroutine nearest_pair(limits, x, p, z)
      real(dp), intent(in) :: limits(:, :), x(:), p(:, :)
      real(dp), intent(out) :: z(:)

      associate (n => size(x))
         z = merge(max(p(:, 2), 0.0_dp) - max(p(:, 1), 0.0_dp), p(:, 2), &
                   limits(:, 1) < limits(:, 2))
         z(:n) = min(max(x, limits(:n, 1)), limits(:n, 2))
      end associate
   end subroutine nearest_pair

   !> The slack y at which the log-quadratic distance from `last` has the gradient s, and dy/ds:
   !> the inverse of s = nu (y - last) + mu (last - last^2/y). See (2.1), with h(t) = t - log t - 1.
   !> `change` is y - last, in a form that does not cancel.
   pure subroutine log_quadratic(s, last, y, change, slope)
      real(dp), intent(in) :: s, last
      real(dp), intent(out) :: y, change, slope

      real(dp), parameter :: nu = 2, mu = 1
      !> The slack of an active row is squared in each iteration, and would underflow.
      real(dp), parameter :: least_slack = 1.0e-150_dp
      real(dp) :: w, root

      w = s + (nu - mu)*last
      root = sqrt(w**2 + 4*nu*mu*last**2)
      y = max(merge((w + root)/(2*nu), 2*mu*last**2/(root + abs(w)), w >= 0), least_slack)
      change = s/(nu + mu*last/y)
      slope = y/root
   end subroutine log_quadratic

   !> The solver holds the rows alone, whose values at x = 0 are `origin` (0 for a variable).
   !> `u` is T(x), and `proximal_weight` is the weight of the quadratic distance for a
   !> variable without bounds.
   subroutine sum_residuals(solver, scale, origin, limits, last, last_offset, centre, step, shift, &
                            proximal_weight, x, p, u, y, offset, weight, first, second, error)
      type(solver_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: scale(:), origin(:), limits(:, :), last(:, :), centre(:)
      real(dp), contiguous, intent(in) :: last_offset(:, :)
      real(dp), intent(in) :: step, shift, proximal_weight
      real(dp), contiguous, intent(in) :: x(:), p(:, :), u(:)
      real(dp), contiguous, intent(out) :: y(:, :), offset(:, :), weight(:, :), first(:), &
                                           second(:, :)
      real(dp), intent(out) :: error

      real(dp) :: slope, change, ax, b
      integer :: j, side

      associate (n => size(x))
         ! K (x, p) gives A'p and -A x; each entry of `second` is then computed from its own.
         second(:, 2) = p(:, 2) - p(:, 1)
         second(:n, 2) = x
         call multiply_jacobian(solver, scale, second(:, 2))
         first = u + (p(:n, 2) - p(:n, 1)) + second(:n, 2)
         where (.not. (is_finite(limits(:n, 1)) .or. is_finite(limits(:n, 2))))
            first = first + proximal_weight*(x - centre)
         end where
         y = 0
         offset = 0
         weight = 0
         do j = 1, size(origin)
            ax = -second(j, 2)
            if (j <= n) ax = x(j)
            second(j, :) = 0
            do side = 1, 2
               if (.not. is_constraint(limits(j, 1), limits(j, 2), side)) cycle
               b = outward(side)*(limits(j, side) - origin(j))
               second(j, side) = outward(side)*ax - b
               slope = 0
               if (limits(j, 1) < limits(j, 2)) then
                  call log_quadratic(-step*p(j, side), last(j, side), y(j, side), change, slope)
                  offset(j, side) = last_offset(j, side) + change
                  if (y(j, side) > abs(offset(j, side))) then
                     second(j, side) = offset(j, side) + outward(side)*ax - shift
                  else
                     offset(j, side) = y(j, side) - b
                     second(j, side) = y(j, side) + second(j, side) - shift
                  end if
               end if
               weight(j, side) = 1/(step*slope + regularisation)
            end do
         end do
      end associate
      error = sqrt(sum(first**2) + sum(second**2))
      if (.not. is_finite(error)) error = infinity()
   end subroutine sum_residuals

   !> The step d of x and of the multipliers solves (K + diagonal) d = right_side where it is free.
   pure subroutine eliminate_multipliers(proximal_weight, weight, first, second, diagonal, free, &
                                         right_side)
      real(dp), intent(in) :: proximal_weight, weight(:, :), first(:), second(:, :)
      real(dp), intent(out) :: diagonal(:), right_side(:)
      integer, intent(out) :: free(:)

      associate (n => size(first))
         diagonal = weight(:, 1) + weight(:, 2)
         right_side = weight(:, 2)*second(:, 2) - weight(:, 1)*second(:, 1)
         free = merge(1, 0, diagonal > 0)
         free(:n) = 1
         diagonal(:n) = merge(diagonal(:n), proximal_weight, diagonal(:n) > 0)
         right_side(:n) = -first - right_side(:n)
         diagonal(n + 1:) = 1/merge(diagonal(n + 1:), 1.0_dp, diagonal(n + 1:) > 0)
         right_side(n + 1:) = right_side(n + 1:)*diagonal(n + 1:)
      end associate
   end subroutine eliminate_multipliers

   !> The step of p, from d and `change` = K d.
   pure subroutine recover_multipliers(weight, first, second, d, change, p_step)
      real(dp), intent(in) :: weight(:, :), first(:), second(:, :), d(:), change(:)
      real(dp), intent(out) :: p_step(:, :)

      real(dp) :: move, net_multiplier
      integer :: j, larger

      do j = 1, size(d)
         move = -change(j)
         net_multiplier = d(j)
         if (j <= size(first)) then
            move = d(j)
            net_multiplier = -first(j) - change(j)
         end if
         p_step(j, :) = weight(j, :)*(second(j, :) + outward*move)
         ! That formula magnifies rounding if the weight is large, so use the net multiplier.
         larger = merge(1, 2, weight(j, 1) > weight(j, 2))
         if (weight(j, larger) > 1) then
            p_step(j, larger) = outward(larger)*net_multiplier + p_step(j, 3 - larger)
         end if
      end do
   end subroutine recover_multipliers

end module interior_newton
