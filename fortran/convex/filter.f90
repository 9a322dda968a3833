!> The filter line search of Waechter and Biegler (2006), with second-order corrections. A trial
!> point must improve on the violation theta or on the barrier function.
module filter
   use barrier_point, only: barrier_slope, find_row_residuals, point_t, try_direction
   use barrier_step, only: solve_for_target, set_row_residuals, to_correct
   use central_path, only: exchange
   use iterates, only: try_derivatives, try_values
   use kinds, only: dp
   use model, only: model_t
   use path_point, only: direction_t
   use subproblem, only: subproblem_t
   implicit none
   private
   public :: filter_t, search_filter, try_step

   integer, parameter :: capacity = 64

   type :: filter_t
      integer :: entries = 0 !! ever added since it was emptied; the oldest are overwritten
      real(dp) :: theta(capacity), value(capacity)
      real(dp) :: theta_scale !! the violation at the start, or 1 if that is less
   end type filter_t

   !> The paper's gamma_theta, gamma_phi and eta_phi; theta_min and theta_max; s_theta and s_phi.
   real(dp), parameter :: theta_margin = 1.0e-5_dp, value_margin = 1.0e-8_dp, armijo = 1.0e-8_dp
   real(dp), parameter :: small_theta = 1.0e-4_dp, largest_theta = 1.0e4_dp
   real(dp), parameter :: theta_power = 1.1_dp, slope_power = 2.3_dp
   integer, parameter :: max_corrections = 2
   !> Halvings of the step. With violated rows there are fewer, since the restoration phase remains.
   integer, parameter :: max_halvings = 40, max_halvings_if_violated = 12

contains

   !> Leaves the accepted point as the trial point, and its direction as the path's step. The length
   !> is 0 if there is none.
   subroutine search_filter(self, point, qp, phi, is_violated, length)
      type(filter_t), intent(inout) :: self
      type(point_t), intent(inout) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: is_violated
      real(dp), intent(out) :: length

      real(dp) :: slope
      integer :: halving

      associate (step => qp%engine%path%step)
         slope = barrier_slope(point, qp)/point%f_scale
         length = step%primal
         do halving = 0, merge(max_halvings_if_violated, max_halvings, is_violated)
            if (try_step(point, qp, phi, step, length)) then
               if (accepts(self, point, phi, length, slope)) return
               if (halving == 0 .and. point%theta_trial > point%theta) then
                  if (is_corrected(self, point, qp, phi, slope, length)) return
               end if
            end if
            if (phi%halted) exit
            length = length/2
         end do
      end associate
      length = 0
   end subroutine search_filter

   !> Evaluates the trial point at that length along the step. False unless it is finite.
   logical function try_step(point, qp, phi, step, length)
      type(point_t), intent(inout) :: point
      type(model_t), intent(in) :: qp
      type(subproblem_t), intent(inout) :: phi
      type(direction_t), intent(in) :: step
      real(dp), intent(in) :: length

      call try_direction(point, qp%engine%path, phi%start, step, length)
      try_step = try_values(phi, point%trial)
      if (try_step) call find_row_residuals(point, phi%start, point%trial, point%r_trial, &
                                           point%theta_trial)
   end function try_step

   !> Whether the trial point is acceptable, and has finite derivatives.
   logical function accepts(self, point, phi, length, slope)
      type(filter_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: length, slope

      real(dp) :: here, value
      logical :: switches
      integer :: k

      here = point%f/point%f_scale - point%mu*point%logs
      value = (phi%start%progress%f - phi%noise)/point%f_scale - point%mu*point%logs_trial
      k = min(self%entries, capacity)
      accepts = point%theta_trial <= largest_theta*self%theta_scale .and. &
                .not. any(point%theta_trial >= self%theta(:k) .and. value >= self%value(:k))
      if (.not. accepts) return
      switches = slope < 0 .and. point%theta <= small_theta*self%theta_scale
      if (switches) switches = length*(-slope)**slope_power > point%theta**theta_power
      if (switches) then
         accepts = value <= here + armijo*length*slope
      else
         accepts = point%theta_trial < (1 - theta_margin)*point%theta .or. &
                   value <= here - value_margin*point%theta
      end if
      if (accepts) accepts = try_derivatives(phi)
      if (switches .or. .not. accepts) return
      k = mod(self%entries, capacity) + 1
      self%entries = self%entries + 1
      self%theta(k) = (1 - theta_margin)*point%theta
      self%value(k) = here - value_margin*point%theta
   end function accepts

   !> Tries steps that also remove the residual which the last trial left (section 2.4).
   logical function is_corrected(self, point, qp, phi, slope, length)
      type(filter_t), intent(inout) :: self
      type(point_t), intent(inout) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: slope
      real(dp), intent(inout) :: length

      real(dp) :: part, before
      integer :: correction
      logical :: found

      is_corrected = .false.
      associate (path => qp%engine%path, r => qp%rows)
         r = point%r
         part = length
         do correction = 1, max_corrections
            r = part*r + point%r_trial
            before = point%theta_trial
            call set_row_residuals(qp, r)
            call solve_for_target(point, qp, phi, path%candidate, to_correct, found)
            part = path%candidate%primal
            if (found) found = try_step(point, qp, phi, path%candidate, part)
            if (.not. found) return
            is_corrected = accepts(self, point, phi, length, slope)
            if (is_corrected .or. point%theta_trial > 0.99_dp*before) exit
         end do
         if (.not. is_corrected) return
         call exchange(path%step, path%candidate)
         length = part
      end associate
   end function is_corrected

end module filter
