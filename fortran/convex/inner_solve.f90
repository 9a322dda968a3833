!> One subproblem of one start, from its first evaluation to its outcome.
module inner_solve
   use, intrinsic :: iso_c_binding, only: c_loc
   use gradient_differences, only: estimate_gradient_noise
   use history, only: store_iterate
   use host, only: request_calibrate, request_from_host
   use incumbent, only: is_solution, no_incumbent
   use kinds, only: big, dp, is_finite, long
   use lbfgsb, only: add_pair, allocate_lbfgsb, find_direction, lbfgsb_t, least_norm, run_lbfgsb
   use metric, only: guess_scales, revise_scales, set_metric, wants_new_scales
   use newton, only: allocate_newton, newton_t, run_newton
   use newton_setup, only: prepare_newton
   use optimality, only: meets_known_optimum
   use outcomes, only: accepted, not_finite, solved, unaccepted
   use pairs, only: age, forget
   use records, only: inner_lbfgsb
   use starts, only: start_t, transposed_product
   use subproblem, only: allocate_subproblem, assemble_phi, call_functions, check_limits, &
      estimate_noise, subproblem_t, test_acceptance, test_kkt
   use vectors, only: one_norm
   implicit none
   private
   public :: worker_t, allocate_worker, solve_subproblem

   !> All that one thread needs for any number of starts.
   type :: worker_t
      type(subproblem_t) :: phi
      type(lbfgsb_t) :: lbfgsb
      type(newton_t) :: newton
      real(dp) :: value
      real(dp), allocatable :: x(:), gradient(:), jty(:), y(:), lower(:), upper(:)
   end type worker_t

   !> L-BFGS-B first checks the scaling after this many iterates, and is restarted with a new
   !> scaling at most this often in a subproblem.
   integer, parameter :: first_check = 10, max_restarts = 12

contains

   !> Requires that the problem is attached to self%phi%start.
   subroutine allocate_worker(self, status)
      type(worker_t), intent(inout) :: self
      integer, intent(out) :: status

      associate (s => self%phi%start)
         allocate (self%x(s%n), self%gradient(s%n), self%jty(s%n), self%y(s%m), self%lower(s%n), &
                   self%upper(s%n), stat=status)
         if (status == 0) call allocate_subproblem(self%phi, s%n, s%m, status)
         if (status /= 0) return
         self%phi%wolfe = s%settings%wolfe
         if (s%settings%inner == inner_lbfgsb) then
            call allocate_lbfgsb(self%lbfgsb, s%n, s%settings%memory, s%problem%bounded /= 0, &
                                 s%problem%lapack, status)
         else
            call allocate_newton(self%newton, s, status)
         end if
      end associate
   end subroutine allocate_worker

   !> Minimises phi for the start in self%phi%start until the acceptance test holds.
   !>
   !> Leaves the trial pair, and in r the error for the outer step to correct. After
   !> an unaccepted point r is zero, since the correction would multiply it by gamma.
   subroutine solve_subproblem(self, tolerance)
      type(worker_t), intent(inout) :: self
      real(dp), intent(in) :: tolerance

      real(dp) :: error_before
      logical :: first

      associate (phi => self%phi, s => self%phi%start, progress => self%phi%start%progress)
         phi%tolerance = tolerance
         phi%halted = .false.
         phi%has_hard_rows = .false.
         phi%outcome = unaccepted
         phi%unverified = no_incumbent
         first = progress%minimizations == 0
         self%x = s%x_trial
         if (s%settings%restart /= 0 .and. s%settings%proximal /= 0 .and. .not. first) then
            self%x = min(max(s%x, s%lower), s%upper)
         end if
         if (first .or. s%settings%restart /= 0) call call_functions(phi, self%x)
         if (first .and. s%settings%known_optimum == 0 .and. .not. phi%halted) call test_start(self)
         if (phi%outcome == unaccepted .and. s%settings%only_test == 0) then
            error_before = progress%kkt_error
            if (s%settings%inner == inner_lbfgsb) then
               call minimise_by_lbfgsb(self, first)
            else
               call minimise_by_newton(self, first)
            end if
            if (phi%outcome /= not_finite) progress%minimizations = progress%minimizations + 1
            if (any(phi%outcome == [accepted, unaccepted, solved])) call test_last_iterate(self)
            if (s%settings%known_optimum == 0) call accept_if_slow(phi, error_before)
         end if
         progress%outcome = phi%outcome
      end associate
   end subroutine solve_subproblem

   !> If the best point passes at tol and the KKT error is no longer halved, the solve ends.
   pure subroutine accept_if_slow(phi, error_before)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: error_before

      associate (progress => phi%start%progress)
         if (.not. is_solution(progress%best, phi%start%settings%tol)) return
         if (phi%outcome == unaccepted) phi%outcome = solved
         if (phi%outcome == accepted .and. progress%kkt_error > error_before/2) phi%outcome = solved
      end associate
   end subroutine accept_if_slow

   !> Initialises the scaling and the best point, and tests whether x0 is a solution already.
   subroutine test_start(self)
      type(worker_t), intent(inout) :: self

      associate (phi => self%phi, s => self%phi%start, progress => self%phi%start%progress)
         s%origin = s%x_trial
         if (s%settings%has_reference == 0) s%reference_gradient = abs(s%gradient)
         progress%best = no_incumbent
         progress%feasible_f = big
         if (s%settings%own_scales /= 0) call guess_scales(s)
         progress%length = 1
         if (s%settings%scaled == 0) progress%length = max(maxval(abs(s%x_trial)), 1.0_dp)
         call set_up_phi(self, .true.)
         if (phi%outcome /= unaccepted) return
         self%y = s%y
         call test_trial(self, verify=.false.)
         if (is_solution(phi%unverified, s%settings%tol)) call test_trial(self, verify=.true.)
         ! The backward error needs the curvature, of which nothing is known yet.
         if (phi%outcome == unaccepted .and. progress%residuals%usual <= s%settings%tol .and. &
             s%problem%has_diagonal == 0) then
            call estimate_gradient_noise(phi, self%y)
            if (.not. phi%halted) call test_trial(self, verify=s%problem%estimated /= 0)
         end if
         if (progress%residuals%primal <= s%settings%tol) progress%feasible_f = progress%f
      end associate
   end subroutine test_start

   !> Sets the metric, and phi and its gradient, at the trial point.
   subroutine set_up_phi(self, rescaled)
      type(worker_t), intent(inout) :: self
      logical, intent(in) :: rescaled !! the variables' scales are new

      associate (phi => self%phi, s => self%phi%start)
         call set_metric(s, rescaled, phi%row_scratch)
         phi%weight = merge(1.0_dp, 0.0_dp, s%settings%proximal /= 0)/s%gamma
         call assemble_phi(phi, self%value, self%gradient)
         if (.not. is_finite(self%value + one_norm(s%n, self%gradient) &
                             + one_norm(size(s%jacobian), s%jacobian))) phi%outcome = not_finite
         call estimate_noise(phi)
      end associate
   end subroutine set_up_phi

   subroutine minimise_by_lbfgsb(self, first)
      type(worker_t), intent(inout) :: self
      logical, intent(in) :: first

      logical :: rescaled
      integer :: restart

      associate (phi => self%phi, s => self%phi%start)
         rescaled = .false.
         if (s%settings%own_scales /= 0 .and. .not. first) rescaled = check_scaling(s, .false.)
         do restart = 0, max_restarts
            call set_up_phi(self, rescaled)
            if (phi%outcome /= unaccepted) return
            phi%wants_scales = .false.
            phi%iterates = 0
            phi%next_check = merge(first_check, -1, &
                                   s%settings%own_scales /= 0 .and. restart < max_restarts)
            call run_scaled_lbfgsb(self)
            if (phi%outcome /= unaccepted .or. phi%next_check < 0) return
            rescaled = check_scaling(s, .true.)
            if (.not. rescaled) return
         end do
      end associate
   end subroutine minimise_by_lbfgsb

   !> Rescales the variables if the steps since the last check show them to be badly scaled.
   logical function check_scaling(s, at_once) result(revised)
      type(start_t), intent(inout) :: s
      logical, intent(in) :: at_once

      revised = .false.
      if (.not. at_once .and. s%progress%evaluations < s%progress%scaled_at + first_check) return
      revised = wants_new_scales(s)
      if (revised) call revise_scales(s)
      if (revised) s%progress%updates = 0
      s%progress%scaled_at = s%progress%evaluations
      s%sum_dx = 0
      s%sum_dgradient = 0
   end function check_scaling

   !> One run of L-BFGS-B, on x / scale. Scales are powers of 2, so the bounds stay exact.
   subroutine run_scaled_lbfgsb(self)
      type(worker_t), intent(inout) :: self

      real(dp) :: theta
      logical :: ended
      integer :: iterations

      associate (phi => self%phi, s => self%phi%start)
         self%x = s%x_trial
         self%lower = s%lower
         self%upper = s%upper
         if (s%settings%known_optimum == 0) then
            call store_iterate(phi%history, s, s%y_trial)
            phi%last_r = self%gradient
            s%least_gradient = huge(1.0_dp)
            call update_least_gradient(s, self%gradient)
            phi%is_scaled = any(abs(s%scale - 1) > 0)
         end if
         if (phi%is_scaled) then
            self%x = self%x/s%scale
            self%lower = self%lower/s%scale
            self%upper = self%upper/s%scale
            self%gradient = self%gradient*s%scale
         end if
         ! The curvature expected of phi: of the proximal term, or of f and the penalty.
         theta = 1/s%progress%gamma
         if (s%settings%scaled /= 0) theta = s%progress%kappa*(1 + min(s%m, 1)*s%progress%c)
         if (s%settings%unit_step /= 0) theta = 0
         call forget(self%lbfgsb%memory, 1.0_dp)
         if (size(s%hessian) > 0) call recall_pairs(self)
         call run_lbfgsb(self%lbfgsb, phi, s%n, self%lower, self%upper, theta, &
                         s%settings%max_inner, &
                         self%x, self%value, self%gradient, iterations, ended)
         if (size(s%hessian) > 0) call keep_pairs(self)
         s%progress%inner_iterations = s%progress%inner_iterations + iterations
         if (phi%is_scaled) self%x = self%x*s%scale
         if (phi%is_scaled) self%gradient = self%gradient/s%scale
         phi%is_scaled = .false.
         if (.not. phi%halted .and. any(abs(self%x - s%x_trial) > 0)) then
            call phi%evaluate(s%n, self%x, self%value, self%gradient)
         end if
         if (s%settings%known_optimum /= 0 .or. phi%halted) return
         call update_least_gradient(s, self%gradient)
         self%y = s%y_trial
      end associate
   end subroutine run_scaled_lbfgsb

   !> Successive subproblems have much the same Hessian, so each starts with the (s, y) pairs of the
   !> last. They are stored in s%hessian, oldest first.
   subroutine keep_pairs(self)
      type(worker_t), intent(inout) :: self

      integer(long) :: at
      integer :: slot

      associate (s => self%phi%start, memory => self%lbfgsb%memory)
         s%progress%updates = merge(memory%count, 0, self%phi%outcome == accepted)
         do slot = 1, memory%count
            at = 2_long*s%n*(memory%count - 1 - age(memory, slot))
            s%hessian(at + 1:at + s%n) = memory%v(:, 2*slot - 1)
            s%hessian(at + s%n + 1:at + 2*s%n) = memory%v(:, 2*slot)
         end do
      end associate
   end subroutine keep_pairs

   subroutine recall_pairs(self)
      type(worker_t), intent(inout) :: self

      integer(long) :: at
      integer :: k
      logical :: ok

      associate (s => self%phi%start)
         do k = 1, int(s%progress%updates)
            at = 2_long*s%n*(k - 1)
            ok = .true.
            if (self%lbfgsb%bounded) then
               call find_direction(self%lbfgsb, s%n, self%x, self%gradient, self%lower, &
                                   self%upper, ok)
            end if
            if (.not. ok) call forget(self%lbfgsb%memory, 1.0_dp)
            if (.not. ok) return
            call add_pair(self%lbfgsb, s%n, s%hessian(at + s%n + 1:at + 2*s%n), &
                          s%hessian(at + 1:at + s%n))
         end do
      end associate
   end subroutine recall_pairs

   !> Updates `least_gradient` with the projected gradient of phi. An entry that would pass the
   !> termination test counts as 0.
   pure subroutine update_least_gradient(s, gradient)
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: gradient(s%n)

      real(dp) :: magnitude, allowed
      integer :: j

      do j = 1, s%n
         magnitude = abs(least_norm(gradient(j), s%x_trial(j), s%lower(j), s%upper(j)))
         allowed = s%noise(j) + s%settings%tol*(abs(s%gradient(j)) + s%hessian_terms(j))
         if (magnitude <= allowed) magnitude = 0
         s%least_gradient(j) = min(s%least_gradient(j), magnitude)
      end do
   end subroutine update_least_gradient

   subroutine minimise_by_newton(self, first)
      type(worker_t), intent(inout) :: self
      logical, intent(in) :: first

      logical :: rescaled
      integer :: iterations

      associate (phi => self%phi, s => self%phi%start)
         call prepare_newton(self%newton, phi, first, rescaled)
         if (phi%outcome == unaccepted) call set_up_phi(self, rescaled)
         if (phi%outcome /= unaccepted) return
         call store_iterate(phi%history, s, self%newton%lambda)
         call run_newton(self%newton, phi, self%value, self%gradient, iterations)
         s%progress%inner_iterations = s%progress%inner_iterations + iterations
         self%y = self%newton%lambda
      end associate
   end subroutine minimise_by_newton

   !> Applies the termination test to the point at which the minimisation ended.
   subroutine test_last_iterate(self)
      type(worker_t), intent(inout) :: self

      logical :: passed

      associate (phi => self%phi, s => self%phi%start)
         call test_acceptance(phi, self%gradient)
         passed = phi%outcome == accepted
         if (.not. passed) s%r = 0
         if (s%settings%known_optimum /= 0) then
            if (meets_known_optimum(s)) phi%outcome = solved
            return
         end if
         if (phi%outcome /= solved) call test_trial(self, verify=.false.)
         if (phi%outcome == unaccepted .and. s%progress%residuals%primal <= s%settings%tol) then
            call estimate_gradient_noise(phi, self%y)
            if (.not. phi%halted) call test_trial(self, verify=.false.)
         end if
         if (phi%outcome /= accepted .or. is_solution(phi%unverified, s%settings%tol)) then
            if (.not. phi%halted) call test_trial(self, verify=.true.)
         end if
         if (phi%outcome == unaccepted) s%y_trial = self%y
      end associate
   end subroutine test_last_iterate

   !> Applies the termination test to the trial point with the multipliers in self%y. With finite
   !> differences, a point passes only if `verify` has the host recompute them accurately.
   subroutine test_trial(self, verify)
      type(worker_t), target, intent(inout) :: self
      logical, intent(in) :: verify

      associate (phi => self%phi, s => self%phi%start)
         if (verify) then
            if (s%problem%estimated == 0) return
            phi%outcome = unaccepted
            s%problem%host%input = c_loc(self%x)
            if (s%m > 0) s%problem%host%input = c_loc(self%y)
            associate (old_gradient => self%jty, old_noise => phi%scratch)
               old_gradient = s%gradient
               old_noise = s%noise
               call request_from_host(s%problem%host, request_calibrate)
               call check_limits(phi)
               if (phi%halted) return
               ! If the gradient erred by more than its noise, the secant estimates are wrong too.
               where (abs(s%gradient - old_gradient) > old_noise + s%noise) s%hessian_terms = 0
            end associate
            s%progress%least_kkt_error = big
            phi%unverified = no_incumbent
         end if
         call transposed_product(s, self%y, self%jty)
         call test_kkt(phi, self%y, self%jty, .true., verify)
      end associate
   end subroutine test_trial

end module inner_solve
