!> Newton's method on system (3.4) of Burachik, Lopes and Da Silva, as interior.py states it:
!>
!>     first  = T(x) + A'p                            = 0,
!>     second = Y(-lambda p) + A x - b - delta^k      = 0.
!>
!> An array over walls has a column for the lower limits and one for the upper. An equality is an
!> upper wall with Y = delta = 0. The walls are eliminated, which leaves a system for the engine.
module interior_newton
   use kinds, only: dp, infinity, is_finite
   use saddle_system, only: multiply_jacobian
   use affine_solver, only: solver_t
   implicit none
   private
   public :: nearest_pair, sum_residuals, eliminate_walls, recover_walls

   real(dp), parameter :: outward(2) = [-1, 1]
   !> The least compliance of a wall, which keeps dependent rows solvable.
   real(dp), parameter :: least_compliance = 1.0e-12_dp

contains

   pure logical function is_wall(limits, side)
      real(dp), intent(in) :: limits(2)
      integer, intent(in) :: side

      is_wall = is_finite(limits(side)) .and. (side == 2 .or. limits(1) < limits(2))
   end function is_wall

   !> The z = (x, y) at which the host may evaluate F, and which it judges.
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
   pure subroutine log_quadratic(s, last, y, slope)
      real(dp), intent(in) :: s, last
      real(dp), intent(out) :: y, slope

      real(dp), parameter :: nu = 2, mu = 1
      !> The slack of an active row is squared in each iteration, and would underflow.
      real(dp), parameter :: least_slack = 1.0e-150_dp
      real(dp) :: w, root

      w = s + (nu - mu)*last
      root = sqrt(w**2 + 4*nu*mu*last**2)
      y = max(merge((w + root)/(2*nu), 2*mu*last**2/(root + abs(w)), w >= 0), least_slack)
      slope = y/root
   end subroutine log_quadratic

   !> The session holds the rows alone, whose values at x = 0 are `origin`. `u` is T(x), and
   !> `spring` is the stiffness that ties a variable without bounds to the centre.
   subroutine sum_residuals(solver, one, origin, limits, last, centre, step, shift, spring, x, p, &
                            u, y, stiffness, first, second, error)
      type(solver_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: one(:), origin(:), limits(:, :), last(:, :), centre(:)
      real(dp), intent(in) :: step, shift, spring
      real(dp), contiguous, intent(in) :: x(:), p(:, :), u(:)
      real(dp), contiguous, intent(out) :: y(:, :), stiffness(:, :), first(:), second(:, :)
      real(dp), intent(out) :: error

      real(dp) :: slope, position
      integer :: j, side

      associate (n => size(x), z => solver%solve%engine%trial, product => solver%solve%engine%error)
         z = p(:, 2) - p(:, 1)
         z(:n) = x
         call multiply_jacobian(solver, one, z, product)
         first = u + (p(:n, 2) - p(:n, 1)) + product(:n)
         where (.not. (is_finite(limits(:n, 1)) .or. is_finite(limits(:n, 2))))
            first = first + spring*(x - centre)
         end where
         y = 0
         stiffness = 0
         second = 0
         do side = 1, 2
            do j = 1, size(z)
               if (.not. is_wall([limits(j, 1), limits(j, 2)], side)) cycle
               position = merge(z(j), origin(j) - product(j), j <= n)
               second(j, side) = outward(side)*(position - limits(j, side))
               slope = 0
               if (limits(j, 1) < limits(j, 2)) then
                  call log_quadratic(-step*p(j, side), last(j, side), y(j, side), slope)
                  second(j, side) = y(j, side) + second(j, side) - shift
               end if
               stiffness(j, side) = 1/(step*slope + least_compliance)
            end do
         end do
      end associate
      error = sqrt(sum(first**2) + sum(second**2))
      if (.not. is_finite(error)) error = infinity()
   end subroutine sum_residuals

   !> The step d of x and of the rows' forces solves (K + diagonal) d = right_side where it is free.
   pure subroutine eliminate_walls(spring, stiffness, first, second, diagonal, free, right_side)
      real(dp), intent(in) :: spring, stiffness(:, :), first(:), second(:, :)
      real(dp), intent(out) :: diagonal(:), right_side(:)
      integer, intent(out) :: free(:)

      associate (n => size(first))
         diagonal = stiffness(:, 1) + stiffness(:, 2)
         right_side = stiffness(:, 2)*second(:, 2) - stiffness(:, 1)*second(:, 1)
         free = merge(1, 0, diagonal > 0)
         free(:n) = 1
         diagonal(:n) = merge(diagonal(:n), spring, diagonal(:n) > 0)
         right_side(:n) = -first - right_side(:n)
         diagonal(n + 1:) = 1/merge(diagonal(n + 1:), 1.0_dp, diagonal(n + 1:) > 0)
         right_side(n + 1:) = right_side(n + 1:)*diagonal(n + 1:)
      end associate
   end subroutine eliminate_walls

   !> The step of p, from d and `change` = K d.
   pure subroutine recover_walls(stiffness, first, second, d, change, p_step)
      real(dp), intent(in) :: stiffness(:, :), first(:), second(:, :), d(:), change(:)
      real(dp), intent(out) :: p_step(:, :)

      real(dp) :: move, force
      integer :: j, stiffer

      do j = 1, size(d)
         move = -change(j)
         force = d(j)
         if (j <= size(first)) then
            move = d(j)
            force = -first(j) - change(j)
         end if
         p_step(j, :) = stiffness(j, :)*(second(j, :) + outward*move)
         ! That formula magnifies rounding at a stiff wall, whose share follows from the total.
         stiffer = merge(1, 2, stiffness(j, 1) > stiffness(j, 2))
         if (stiffness(j, stiffer) > 1) then
            p_step(j, stiffer) = outward(stiffer)*force + p_step(j, 3 - stiffer)
         end if
      end do
   end subroutine recover_walls

end module interior_newton
