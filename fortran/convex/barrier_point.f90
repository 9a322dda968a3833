!> An iterate of the interior-point method for a nonlinear program.
!>
!> Each row has a slack s, which stays strictly inside its limits as x does, and a residual
!> r = g(x) - s. The distances t to the limits are variables of their own, since near a limit the
!> difference would be lost to rounding. They and their multipliers z are in the engine's path.
module barrier_point
   use kinds, only: big, dp, is_finite
   use model, only: model_t
   use outcomes, only: out_of_memory
   use path_point, only: direction_t, gather_multipliers, list_inequalities, path_t
   use starts, only: start_t
   implicit none
   private
   public :: point_t, allocate_point, set_scales, move_inside, set_slacks, set_distances
   public :: find_row_residuals, try_direction, take_direction, barrier_slope, barrier_error
   public :: bound_push, largest_multiplier, max_pushes, push_at

   type :: point_t
      real(dp), allocatable :: v(:), trial(:) !! x and then s: here, and at the trial point
      real(dp), allocatable :: r(:), r_trial(:)
      real(dp), allocatable :: dv(:)          !! the step in v
      !> The typical size of each entry of v, and of f. They are fixed for a run, and define the
      !> scaled problem in which all constants are stated.
      real(dp), allocatable :: scale(:)
      real(dp) :: f_scale
      real(dp) :: f, logs, theta              !! f, the sum of log t, and the scaled 1-norm of r
      real(dp) :: logs_trial, theta_trial
      real(dp) :: mu                          !! the barrier parameter, scaled
   end type point_t

   !> A cold start is moved this part of its scale inside its limits, as in IPOPT.
   real(dp), parameter :: bound_push = 1.0e-2_dp
   integer, parameter :: max_pushes = 4
   !> Larger scaled multipliers, far from a solution, come from rows that are nearly dependent.
   real(dp), parameter :: largest_multiplier = 1.0e3_dp
   !> Each t z stays within this factor of mu (Waechter and Biegler, equation (16)).
   real(dp), parameter :: most_deviation = 1.0e10_dp

contains

   subroutine allocate_point(self, n, m, status)
      type(point_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%v(n + m), self%trial(n + m), self%r(m), self%r_trial(m), self%dv(n + m), &
                self%scale(n + m), stat=status)
      if (status /= 0) status = out_of_memory
   end subroutine allocate_point

   pure subroutine set_scales(self, s)
      type(point_t), intent(inout) :: self
      type(start_t), intent(in) :: s

      self%scale(:s%n) = s%scale*s%progress%length
      self%scale(s%n + 1:) = s%row_scale*s%progress%length
      self%f_scale = s%progress%kappa*s%progress%length**2
   end subroutine set_scales

   !> The push from the bounds, after so many that led to values that are not finite.
   pure real(dp) function push_at(attempt, first)
      integer, intent(in) :: attempt
      real(dp), intent(in) :: first

      push_at = first*1.0e-3_dp**attempt
   end function push_at

   !> The nearest point that is `push` times its scale from each limit; less, between limits that
   !> are close.
   elemental real(dp) function move_inside(v, lower, upper, scale, push) result(inside)
      real(dp), intent(in) :: v, lower, upper, scale, push

      real(dp) :: margin

      margin = min(max(push*scale, 16*spacing(v)), bound_push*(upper - lower))
      inside = min(max(v, lower + margin), upper - margin)
   end function move_inside

   !> Takes x from the trial point, and puts the slacks inside their limits. The slack of a linear
   !> row that holds strictly is its value, so that every step keeps to that row.
   pure subroutine set_slacks(self, s, push)
      type(point_t), intent(inout) :: self
      type(start_t), intent(in) :: s
      real(dp), intent(in) :: push

      real(dp) :: part
      integer :: i

      self%v(:s%n) = s%x_trial
      self%f = s%progress%f
      do i = 1, s%m
         associate (g => s%g(i), lower => s%row_lower(i), upper => s%row_upper(i), &
                    scale => self%scale(s%n + i))
            part = push
            if (i > s%m_nonlinear .and. min(g - lower, upper - g) > push**2*scale) part = push**2
            self%v(s%n + i) = move_inside(min(max(g, lower), upper), lower, upper, scale, part)
         end associate
      end do
      call find_row_residuals(self, s, self%v, self%r, self%theta)
   end subroutine set_slacks

   !> Lists the inequalities, and sets t from v.
   subroutine set_distances(self, qp, s, status)
      type(point_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(start_t), intent(in) :: s
      integer, intent(out) :: status

      integer :: k

      qp%engine%problem%lower = s%low
      qp%engine%problem%upper = s%high
      associate (path => qp%engine%path)
         call list_inequalities(path, qp%engine%problem, status)
         if (status /= 0) return
         do k = 1, path%inequalities
            associate (v => self%v(path%component(k)))
               path%t(k) = max(path%sign(k)*(path%limit(k) - v), spacing(v))
            end associate
         end do
         self%logs = 0
      end associate
   end subroutine set_distances

   !> r and its scaled 1-norm, from the rows at the trial point. A free row has no residual.
   pure subroutine find_row_residuals(self, s, v, r, theta)
      type(point_t), intent(in) :: self
      type(start_t), intent(in) :: s
      real(dp), intent(in) :: v(s%n + s%m)
      real(dp), intent(out) :: r(s%m), theta

      r = merge(s%g - v(s%n + 1:), 0.0_dp, is_finite(s%row_lower) .or. is_finite(s%row_upper))
      theta = sum(abs(r)/self%scale(s%n + 1:))
   end subroutine find_row_residuals

   !> Sets the trial v, and its sum of log t, at that length along the direction. The sum counts
   !> from the first point, so that distant limits add no rounding to it.
   pure subroutine try_direction(self, path, s, step, length)
      type(point_t), intent(inout) :: self
      type(path_t), intent(in) :: path
      type(start_t), intent(in) :: s
      type(direction_t), intent(in) :: step
      real(dp), intent(in) :: length

      real(dp) :: product
      integer :: j, k

      self%dv(:s%n) = step%v(:s%n)
      self%dv(s%n + 1:) = 0
      self%logs_trial = self%logs
      product = 1
      do k = 1, path%inequalities
         if (path%component(k) > s%n) self%dv(path%component(k)) = -path%sign(k)*step%t(k)
         product = product*(1 + length*step%t(k)/path%t(k))
         if (product > 1.0e-100_dp .and. product < 1.0e100_dp) cycle
         self%logs_trial = self%logs_trial + log(product)
         product = 1
      end do
      self%logs_trial = self%logs_trial + log(product)
      self%trial = self%v + length*self%dv
      do k = 1, path%inequalities
         ! Near its limit, t is the more accurate.
         j = path%component(k)
         if (path%t(k) + length*step%t(k) < abs(self%trial(j))*1.0e-3_dp .or. &
             abs(path%limit(k)) <= 0) then
            self%trial(j) = path%limit(k) - path%sign(k)*(path%t(k) + length*step%t(k))
         end if
      end do
      self%trial = min(max(self%trial, s%low), s%high)
   end subroutine try_direction

   !> Makes the trial point the iterate. The multipliers of equalities go as far as x does.
   subroutine take_direction(self, qp, s, length)
      type(point_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(start_t), intent(in) :: s
      real(dp), intent(in) :: length

      self%v = self%trial
      self%r = self%r_trial
      self%f = s%progress%f
      self%logs = self%logs_trial
      self%theta = self%theta_trial
      associate (path => qp%engine%path, step => qp%engine%path%step, mu => self%mu*self%f_scale)
         path%t = path%t + length*step%t
         path%z = min(max(path%z + step%dual*step%z, mu/(most_deviation*path%t)), &
                      most_deviation*mu/path%t)
         path%v(s%n + 1:) = qp%y + length*step%v(s%n + 1:)
         call gather_multipliers(path, qp%engine%problem)
         qp%y = path%v(s%n + 1:)
      end associate
   end subroutine take_direction

   !> Of f - mu sum log t, along the path's step.
   pure real(dp) function barrier_slope(self, qp)
      type(point_t), intent(in) :: self
      type(model_t), intent(in) :: qp

      associate (path => qp%engine%path, n => qp%engine%problem%n)
         barrier_slope = sum(qp%gradient*path%step%v(:n)) &
                         - self%mu*self%f_scale*sum(path%step%t/path%t)
      end associate
   end function barrier_slope

   !> The scaled KKT error of the barrier problem for that mu, given the residual of stationarity.
   pure real(dp) function barrier_error(self, path, n, mu) result(error)
      type(point_t), intent(in) :: self
      type(path_t), intent(in) :: path
      integer, intent(in) :: n
      real(dp), intent(in) :: mu

      error = max(maxval(abs(path%residual(:n))*self%scale(:n))/self%f_scale, &
                  maxval(abs(self%r)/self%scale(n + 1:)), &
                  maxval(abs(path%t*path%z/self%f_scale - mu)))
      if (.not. is_finite(error + sum(path%residual(:n)) + self%theta)) error = big
   end function barrier_error

end module barrier_point
