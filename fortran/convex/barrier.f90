!> The primal-dual interior-point method for a nonlinear program, convex or not.
!>
!> The proximal terms regularise its Newton steps. Their centre follows the iterates, and a filter
!> accepts the steps, for as long as that works; then restoration.f90 holds the centre. As in the QP
!> engine, active-set steps take a warm start, and finish the solve.
module barrier
   use active_newton, only: take_newton_steps
   use barrier_parameter, only: choose_mu, mu_rule_t, probe_mu
   use barrier_point, only: allocate_point, barrier_slope, point_t, set_scales, take_direction
   use barrier_start, only: start_barrier
   use barrier_step, only: solve_for_target, damp_next_step, find_newton_step, find_stationarity, &
                           set_delta, &
                           to_step, weights_t
   use filter, only: filter_t, search_filter
   use incumbent, only: is_solution
   use iterates, only: ends_run, return_to_base, run_t, start_run, take_iterate, test_iterate
   use kinds, only: dp
   use model, only: load_model, model_t
   use outcomes, only: unaccepted
   use restoration, only: begin_restoration, has_stalled, restoration_t, search_restoration
   use subproblem, only: end_step, subproblem_t
   implicit none
   private
   public :: barrier_t, allocate_barrier, run_barrier

   type :: barrier_t
      type(point_t) :: point
      type(weights_t) :: weights
      type(filter_t) :: filter
      type(mu_rule_t) :: rule
      type(restoration_t) :: restoration
      type(run_t) :: run
      integer :: short_steps !! in a row
      real(dp) :: next_try   !! the KKT error below which active-set steps try to finish
   end type barrier_t

   !> This many steps in a row that are shorter than this count as a failed line search.
   integer, parameter :: max_short_steps = 10
   real(dp), parameter :: short_step = 1.0e-2_dp
   !> Active-set steps are tried below the first KKT error, and again when it has fallen by the
   !> second factor.
   real(dp), parameter :: near_end = 1.0e-6_dp, retry_factor = 1.0e-3_dp
   !> Without multipliers, a start is warm if its KKT error is below this.
   real(dp), parameter :: warm_error = 0.1_dp
   !> Mehrotra's corrector is used if the affine-scaling step is this long. After a shorter one, its
   !> second-order term is far from that of the step that will be taken.
   real(dp), parameter :: long_probe = 0.5_dp

contains

   subroutine allocate_barrier(self, n, m, status)
      type(barrier_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%weights%centre(n + m), stat=status)
      if (status == 0) call allocate_point(self%point, n, m, status)
   end subroutine allocate_barrier

   !> Starts from the trial point and qp%y, and leaves the last iterate there.
   subroutine run_barrier(self, qp, phi)
      type(barrier_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi

      logical :: has_moved, has_ended, is_warm

      associate (s => phi%start)
         self%run = start_run(phi)
         self%next_try = near_end
         self%weights%is_nonconvex = .false.
         call set_scales(self%point, s)
         call test_iterate(qp, phi)
         is_warm = any(abs(qp%y) > 0) .or. s%progress%kkt_error < warm_error*s%progress%length
         has_ended = phi%outcome /= unaccepted
         if (is_warm .and. .not. has_ended) then
            call take_newton_steps(qp, phi, self%run, .false., has_moved, has_ended)
         end if
         do while (.not. has_ended)
            call start_barrier(self%point, qp, phi, is_warm)
            if (phi%outcome == unaccepted) call follow_path(self, qp, phi, has_ended)
            has_ended = has_ended .or. phi%outcome /= unaccepted
            is_warm = .true.
         end do
         s%progress%restoring = 0
      end associate
   end subroutine run_barrier

   !> Takes steps until the run ends, or active-set steps leave the path without ending it.
   subroutine follow_path(self, qp, phi, has_ended)
      type(barrier_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(out) :: has_ended

      real(dp) :: length
      logical :: has_moved, made_progress, has_step

      self%rule = mu_rule_t(least=1)
      self%filter%entries = 0
      self%filter%theta_scale = max(self%point%theta, 1.0_dp)
      self%weights%is_held = .false.
      self%weights%last_rho = 0
      self%weights%is_damped = .false.
      self%short_steps = 0
      do
         call take_step(self, qp, phi, has_step, length, made_progress)
         has_ended = phi%outcome /= unaccepted
         if (length > 0) then
            call end_step(phi, qp%y)
            has_ended = ends_run(self%run, qp, phi, made_progress)
         end if
         if (phi%outcome /= unaccepted) return
         if (self%weights%is_held) then
            has_ended = has_ended .or. length <= 0 .or. has_stalled(self%restoration)
         else if (length <= 0 .or. self%short_steps >= max_short_steps) then
            self%short_steps = 0
            if (is_violated(phi) .and. .not. has_ended) then
               call begin_restoration(self%restoration, self%weights, self%point, qp, phi)
               cycle
            end if
            has_ended = .true.
         end if
         has_moved = .false.
         if (has_step .and. .not. self%weights%is_held) then
            call try_to_finish(self, qp, phi, has_moved, has_ended)
         end if
         if (has_ended .or. has_moved) return
      end do
   end subroutine follow_path

   pure logical function is_violated(phi)
      type(subproblem_t), intent(in) :: phi

      is_violated = phi%start%progress%residuals%primal > phi%start%settings%tol
   end function is_violated

   !> The linearised rows conflict, with each other or with the bounds, if the dual proximal term
   !> takes up most of their residual.
   pure logical function conflicts(point, qp, phi)
      type(point_t), intent(in) :: point
      type(model_t), intent(in) :: qp
      type(subproblem_t), intent(in) :: phi

      associate (n => phi%start%n, e => qp%engine)
         conflicts = is_violated(phi) .and. &
                     2*sum(abs(e%problem%weight(n + 1:)*e%path%step%v(n + 1:))/point%scale(n &
                                                                                           + 1:)) &
                     > point%theta
      end associate
   end function conflicts

   !> One iteration. If the length is 0, the iterate has not moved.
   subroutine take_step(self, qp, phi, found, length, made_progress)
      type(barrier_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(out) :: length
      logical, intent(out) :: made_progress
      logical, intent(out) :: found !! a Newton step

      length = 0
      made_progress = .false.
      associate (s => phi%start, point => self%point)
         call find_direction(self, qp, phi, found)
         if (.not. found) return
         s%progress%restoring = merge(1, 0, self%weights%is_held)
         if (self%weights%is_held) then
            call search_restoration(self%restoration, self%weights, point, qp, phi, length)
            self%filter%entries = 0
         else
            call search_filter(self%filter, point, qp, phi, is_violated(phi), length)
         end if
         if (length <= 0) then
            if (.not. phi%halted) call return_to_base(qp, phi)
            return
         end if
         made_progress = abs(s%progress%f - point%f) > phi%noise .or. &
                         s%progress%restoring /= 0 .or. &
                      (point%theta_trial < 0.9_dp*point%theta .and. is_violated(phi)) .or. &
                      point%mu < s%progress%mu/2
         self%short_steps = merge(self%short_steps + 1, 0, s%progress%restoring == 0 .and. &
                                  (length < short_step .or. conflicts(point, qp, phi)))
         call damp_next_step(self%weights, length/qp%engine%path%step%primal)
         call take_direction(point, qp, s, length)
         call take_iterate(qp, phi)
         s%progress%step_length = length
         s%progress%mu = merge(point%mu, 0.0_dp, qp%engine%path%inequalities > 0)
         s%progress%regularisation = self%weights%rho
      end associate
   end subroutine take_step

   !> Chooses mu and delta, and leaves the Newton step in the engine's path.
   subroutine find_direction(self, qp, phi, found)
      type(barrier_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(out) :: found

      real(dp) :: old_mu

      found = .false.
      call load_model(qp, phi)
      if (phi%outcome /= unaccepted) return
      associate (s => phi%start, point => self%point, path => qp%engine%path, n => phi%start%n)
         old_mu = point%mu
         call find_stationarity(self%weights, point, qp, phi)
         call choose_mu(self%rule, point, path, n, s%settings%tol, s%progress%residuals%gap, &
                        .not. self%weights%is_held)
         if (.not. self%weights%is_held) call set_delta(self%weights, point, qp, s%settings%tol)
         call find_newton_step(self%weights, point, qp, phi, &
                               merge(0.0_dp, point%mu, self%rule%probes), found)
         if (found .and. self%rule%probes) then
            call probe_mu(self%rule, point, path, qp%is_quasi_newton .and. size(qp%krylov) == 0, &
                          self%weights%rho > 0)
            call take_corrector(point, qp, phi, found)
         end if
         if (abs(point%mu - old_mu) > 0 .and. path%inequalities > 0) self%filter%entries = 0
      end associate
   end subroutine find_direction

   !> Replaces the affine-scaling step by one towards mu. Mehrotra's second-order term is left out
   !> if it would turn a step from a feasible point uphill.
   subroutine take_corrector(point, qp, phi, found)
      type(point_t), intent(in) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(out) :: found

      associate (path => qp%engine%path)
         if (min(path%step%primal, path%step%dual) > long_probe) then
            path%target = point%mu*point%f_scale - path%step%t*path%step%z
            call solve_for_target(point, qp, phi, path%step, to_step, found)
            if (.not. found .or. point%theta > 0) return
            if (barrier_slope(point, qp) < 0) return
         end if
         path%target = point%mu*point%f_scale
         call solve_for_target(point, qp, phi, path%step, to_step, found)
      end associate
   end subroutine take_corrector

   !> Tries active-set steps if the end is near. A limit is taken as active if the last step reduced
   !> its distance by a larger part than its multiplier.
   subroutine try_to_finish(self, qp, phi, has_moved, has_ended)
      type(barrier_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(out) :: has_moved
      logical, intent(inout) :: has_ended

      real(dp) :: error
      logical :: is_solved, ends
      integer :: k

      has_moved = .false.
      associate (s => phi%start, path => qp%engine%path, active => qp%engine%active_set%active)
         if (path%inequalities == 0) return
         is_solved = is_solution(s%progress%best, s%settings%tol)
         error = s%progress%kkt_error/s%progress%length
         if (error > self%next_try .and. .not. (is_solved .or. has_ended)) return
         self%next_try = retry_factor*error
         active = 0
         do k = 1, path%inequalities
            if (path%step%t(k)*path%z(k) < path%step%z(k)*path%t(k) .and. &
                path%t(k) < self%point%scale(path%component(k))) then
               active(path%component(k)) = nint(path%sign(k))
            end if
         end do
         call take_newton_steps(qp, phi, self%run, .true., has_moved, ends)
         has_ended = has_ended .or. ends .or. is_solution(s%progress%best, s%settings%tol)
      end associate
   end subroutine try_to_finish

end module barrier
