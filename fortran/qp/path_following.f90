!> Follows the central path until the method's test accepts a point, or the solve ends.
module path_following
   use acceptance, only: is_acceptable
   use active_sets, only: take_active_set_steps
   use affine, only: scaled_size
   use central_path, only: extrapolate, predict
   use engine, only: rebalance
   use incumbent, only: is_solution
   use interior_point, only: follow_central_path, path_goal_t
   use kinds, only: dp, is_finite
   use outcomes, only: accepted, solved, stalled, unaccepted
   use path_start, only: start_path
   use progress, only: count_step, no_stalls
   use proximal_step, only: measure_trial, path_error
   use solve_state, only: far, feasibility_phase, passes, path_first_weight, path_not_started, &
                          patience, restart, seek_certificate, set_proximal_weight, &
                          set_typical_sizes, solve_t
   use path_point, only: find_residuals
   implicit none
   private
   public :: follow_path

   type, extends(path_goal_t) :: acceptance_goal_t
      type(solve_t), pointer :: solve
      real(dp) :: tolerance
      logical :: has_stepped = .false. !! in this subproblem
      real(dp) :: last_mu = 0
   contains
      procedure :: at_point, after_predictor, after_step
   end type acceptance_goal_t

   !> On the path, 1/c follows the gap down to this; and the factors start with this regularisation.
   real(dp), parameter :: path_least_weight = 1.0e-18_dp, path_regularisation = 1.0e-9_dp
   !> Far from the end, the gap may grow for many short steps before it falls.
   integer, parameter :: max_path_steps = 300, far_patience = 40
   !> The fraction of the first gap from which the end of the path is worth testing after a long
   !> step, polishing, and testing after any step.
   real(dp), parameter :: near_end = 1.0e-6_dp, at_end = 1.0e-10_dp, past_end = 1.0e-12_dp

contains

   subroutine follow_path(self, tolerance, outcome)
      type(solve_t), target, intent(inout) :: self
      real(dp), intent(in) :: tolerance
      integer, intent(out) :: outcome

      type(acceptance_goal_t) :: goal

      outcome = 0
      self%used_path = .true.
      if (self%steps == path_not_started) call enter_path(self, outcome)
      if (outcome /= 0) return
      goal = acceptance_goal_t(engine=self%engine, solve=self, tolerance=tolerance)
      call follow_central_path(goal)
      outcome = goal%outcome
   end subroutine follow_path

   !> The acceptance test. If that fails, prepares the next step.
   subroutine at_point(self)
      class(acceptance_goal_t), intent(inout) :: self

      associate (solve => self%solve, e => self%engine, path => self%engine%path, &
                 method => self%solve%method)
         if (self%has_stepped) then
            call path_error(path, e%problem, e%error, solve%epsilon)
            if (is_acceptable(method%criterion, self%tolerance, measure_trial(e%problem, &
                  solve%proximal_weight, path%v, e%error, solve%epsilon))) then
               e%trial = path%v
               self%outcome = accepted
               return
            end if
         end if
         solve%steps = solve%steps + 1
         if (method%adaptive /= 0 .and. method%scaled /= 0) call balance_regularisation(solve)
         self%refined = (path%mu <= near_end*path%first_mu .and. &
                         min(path%step%primal, path%step%dual) > 0.5_dp) .or. &
                        path%mu <= past_end*path%first_mu .or. path%inequalities == 0
      end associate
   end subroutine at_point

   !> Looks for a certificate, a solution or a stall.
   subroutine after_predictor(self)
      class(acceptance_goal_t), intent(inout) :: self

      real(dp) :: merit

      associate (solve => self%solve, e => self%engine, path => self%engine%path, &
                 is_near_end => self%refined, slow_steps => self%solve%stalls%without_progress, &
                 seeks_feasibility => self%solve%attempt == feasibility_phase)
         self%last_mu = path%mu
         call extrapolate(path, e%problem, e%trial, e%active_set%active)
         merit = max(sqrt(path%mu), path%primal_error, path%dual_error)
         call count_step(solve%stalls, merit, 0.8_dp, .true.)
         ! Certificates come first, since far along a ray a slight slope is within rounding.
         call seek_certificates(solve, self%outcome)
         if (self%outcome /= unaccepted) return
         if (is_near_end .or. seeks_feasibility .or. slow_steps > 4) then
            call test_predictor(solve, self%outcome)
            if (self%outcome /= unaccepted) return
         end if
         ! A feasibility phase goes on, since even a conflict within tol explains a stall.
         if (is_near_end .and. slow_steps > 1 .and. .not. seeks_feasibility .and. &
             is_solution(solve%kkt%incumbent, solve%method%tol)) then
            self%outcome = solved
         else if (slow_steps > merge(patience, far_patience, is_near_end) .or. &
                  solve%steps > max_path_steps .or. .not. is_finite(merit)) then
            self%outcome = stalled
         end if
      end associate
   end subroutine after_predictor

   !> The proximal weight 1/c falls with mu.
   subroutine after_step(self)
      class(acceptance_goal_t), intent(inout) :: self

      self%has_stepped = .true.
      associate (mu => self%engine%path%mu, weight => self%solve%proximal_weight)
         if (self%solve%method%adaptive == 0 .or. .not. mu < self%last_mu) return
         call set_proximal_weight(self%solve, max(weight*max(mu/self%last_mu, 0.01_dp), &
                                                  min(path_least_weight, weight)))
      end associate
   end subroutine after_step

   !> Unless the user set c, neither the first point nor the centre depends on x0.
   subroutine enter_path(self, status)
      type(solve_t), intent(inout) :: self
      integer, intent(out) :: status

      associate (e => self%engine, method => self%method)
         if (method%scaled /= 0 .and. method%c <= 0) then
            call rebalance(e, self%attempt /= restart)
            if (self%attempt /= restart) call set_typical_sizes(self)
         end if
         if (method%adaptive /= 0 .and. method%c <= 0) e%problem%centre = e%origin
         call set_proximal_weight(self, merge(self%proximal_weight, path_first_weight, method%c &
                                              > 0))
         if (method%adaptive /= 0) e%system%next_regularisation = path_regularisation
         call start_path(e%path, e%problem, e%system, e%timer, e%origin, status)
      end associate
      self%steps = 0
      self%balance = 1
      self%stalls = no_stalls
      self%polished_at = at_end
   end subroutine enter_path

   !> Moves weight between the regularisation of x and that of y, and leaves their product alone.
   !> Each leaves a residual in proportion to its step, so the scaled steps are kept about equal.
   subroutine balance_regularisation(self)
      type(solve_t), intent(inout) :: self

      real(dp), parameter :: least_change = 4, most_change = 5, widest = 1.0e6_dp
      !> Along a ray, or a face of solutions, dx is long without any need, and so large a dual
      !> regularisation would leave the rows violated.
      real(dp), parameter :: lowest = 1.0e-2_dp
      real(dp) :: length, dual_size, factor

      associate (e => self%engine, problem => self%engine%problem, n => self%engine%problem%n, &
                 metric => self%engine%problem%metric, path => self%engine%path)
         length = norm2((path%v(:n) - e%origin(:n))*metric(:n))
         dual_size = max(norm2(path%v(n + 1:)*metric(n + 1:)), norm2(path%values(:n)/metric(:n)), &
                         norm2(e%origin_values(:n)/metric(:n)))
         if (.not. (length > 0 .and. dual_size > 0)) return
         ! A component that has gone much farther than the rest gets less regularisation, which
         ! would slow it.
         associate (regularisation_factor => e%system%regularisation_factor(:n))
            regularisation_factor = abs(path%v(:n) - e%origin(:n))*metric(:n)
            regularisation_factor = 1/(1 + regularisation_factor*(n/sum(regularisation_factor)))
         end associate
         factor = sqrt(dual_size/length)
         if (self%steps > 1) then
            associate (dx => norm2(path%step%v(:n)*metric(:n)), &
                       dy => norm2(path%step%v(n + 1:)*metric(n + 1:)))
               if (.not. (dx > 0 .and. dy > 0)) return
               factor = min(max(sqrt(dy/dx), 1/most_change), most_change)
            end associate
            factor = min(max(self%balance*factor, lowest), widest)/self%balance
         end if
         factor = min(max(factor, 1/widest), widest)
         if (factor < least_change .and. factor > 1/least_change) return
         if (self%steps > 1) self%balance = self%balance*factor
         metric(:n) = metric(:n)*factor
         metric(n + 1:) = metric(n + 1:)/factor
         problem%length = min(problem%length*max(factor, 1/factor), sqrt(length*dual_size/n))
         call set_proximal_weight(self, self%proximal_weight)
         call find_residuals(e%path, problem)
         self%stalls%least = self%stalls%least*max(factor, 1/factor)
      end associate
   end subroutine balance_regularisation

   !> Tries the predictor, and the whole step from the origin, once there is a sign of no solution.
   subroutine seek_certificates(self, outcome)
      type(solve_t), intent(inout) :: self
      integer, intent(out) :: outcome

      logical :: is_far

      outcome = unaccepted
      associate (e => self%engine, path => self%engine%path, problem => self%engine%problem)
         is_far = scaled_size(problem, e%trial, e%origin, 1, problem%n) > far*problem%length
         if (is_far .or. self%stalls%without_progress > 0 .or. path%inequalities == 0 .or. &
             self%attempt == feasibility_phase) then
            call seek_certificate(self, path%step%v, outcome)
            e%scratch = path%v - e%origin
            if (outcome == unaccepted) call seek_certificate(self, e%scratch, outcome)
         end if
      end associate
   end subroutine seek_certificates

   !> Tests the affine-scaling point. Where mu falls slowly near the end, as it does without strict
   !> complementarity, active-set steps polish that point.
   subroutine test_predictor(self, outcome)
      type(solve_t), intent(inout) :: self
      integer, intent(inout) :: outcome

      real(dp) :: mu_ratio
      integer :: status
      logical :: found

      associate (e => self%engine, path => self%engine%path, problem => self%engine%problem)
         if (passes(self, e%trial)) outcome = solved
         if (outcome == solved .or. problem%is_zero) return
         mu_ratio = path%mu/path%first_mu
         if (.not. (mu_ratio <= self%polished_at .and. path%predicted > path%mu/100)) return
         self%polished_at = mu_ratio*1.0e-4_dp
         e%active_set%v = e%trial
         call take_active_set_steps(e%active_set, problem, e%system, e%timer, 2, 0, found, status)
         if (found) then
            if (passes(self, e%active_set%v)) outcome = solved
         end if
         if (outcome == solved) return
         ! The polishing has replaced the factors that the corrector needs.
         if (status == 0) call predict(path, problem, e%system, e%timer, .false., status)
         if (status /= 0) outcome = status
      end associate
   end subroutine test_predictor

end module path_following
