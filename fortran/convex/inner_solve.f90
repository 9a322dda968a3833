!> One subproblem of one start, from its first evaluation to its outcome.
module inner_solve
   use, intrinsic :: iso_c_binding, only: c_loc
   use barrier, only: allocate_barrier, barrier_t, run_barrier
   use barrier_point, only: bound_push, max_pushes, move_inside, push_at
   use gradient_differences, only: estimate_gradient_noise
   use history, only: store_iterate
   use host, only: request_calibrate, request_from_host
   use incumbent, only: is_solution, no_incumbent
   use kinds, only: big, dp, is_finite
   use lbfgsb_solver, only: allocate_lbfgsb_solver, lbfgsb_solver_t, minimise_by_lbfgsb
   use matrices, only: has_finite_entries
   use metric, only: guess_scales, set_metric
   use model, only: allocate_model, model_t
   use newton_scaling, only: scale_for_newton
   use optimality, only: meets_known_optimum
   use outcomes, only: accepted, not_finite, solved, unaccepted
   use records, only: inner_lbfgsb, inner_sqp, operator_jacobian
   use sqp, only: allocate_sqp, mark_hard_rows, run_sqp, sqp_t
   use starts, only: jacobian_of, start_t, transposed_product
   use subproblem, only: allocate_subproblem, call_functions, check_limits, &
      set_up_phi, subproblem_t, test_acceptance, test_kkt
   use vectors, only: one_norm
   implicit none
   private
   public :: worker_t, allocate_worker, solve_subproblem

   !> All that one thread needs for any number of starts.
   type :: worker_t
      type(subproblem_t) :: phi
      type(lbfgsb_solver_t) :: lbfgsb
      type(model_t) :: qp
      type(sqp_t) :: sqp
      type(barrier_t) :: barrier
      real(dp) :: value
      real(dp), allocatable :: x(:), gradient(:), jty(:), y(:)
   end type worker_t

contains

   !> Requires that the problem is attached to self%phi%start.
   subroutine allocate_worker(self, status)
      type(worker_t), intent(inout) :: self
      integer, intent(out) :: status

      associate (s => self%phi%start)
         allocate (self%x(s%n), self%gradient(s%n), self%jty(s%n), self%y(s%m), stat=status)
         if (status == 0) call allocate_subproblem(self%phi, s%n, s%m, status)
         if (status /= 0) return
         self%phi%wolfe = s%settings%wolfe
         if (s%settings%inner == inner_lbfgsb) then
            call allocate_lbfgsb_solver(self%lbfgsb, s, status)
            return
         end if
         call allocate_model(self%qp, s, status)
         if (status /= 0) return
         if (s%settings%inner == inner_sqp) then
            call allocate_sqp(self%sqp, s%n, s%m, status)
         else
            call allocate_barrier(self%barrier, s%n, s%m, status)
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
         phi%history%y = s%y_trial
         if (s%settings%restart /= 0 .and. s%settings%proximal /= 0 .and. .not. first) then
            self%x = min(max(s%x, s%lower), s%upper)
         end if
         if (first .or. s%settings%restart /= 0) call call_functions(phi, self%x)
         if (first .and. s%settings%known_optimum == 0 .and. .not. phi%halted) then
            call leave_singular_bounds(self)
            if (.not. phi%halted) call test_start(self)
         end if
         if (phi%outcome == unaccepted .and. s%settings%only_test == 0) then
            error_before = progress%kkt_error
            if (s%settings%inner == inner_lbfgsb) then
               call minimise_by_lbfgsb(self%lbfgsb, phi, first, self%value, self%gradient)
               self%y = s%y_trial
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

   !> A logarithm or a pole at a bound is not finite there, so such a start is moved just inside;
   !> less far, if the functions overflow there.
   subroutine leave_singular_bounds(self)
      type(worker_t), intent(inout) :: self

      integer :: attempt

      associate (phi => self%phi, s => self%phi%start, x0 => self%gradient)
         if (s%settings%only_test /= 0) return
         x0 = s%x_trial
         do attempt = 0, max_pushes - 1
            if (is_finite_here(s) .or. phi%halted) return
            where (x0 <= s%lower .or. x0 >= s%upper) self%x = &
               move_inside(x0, s%lower, s%upper, max(abs(x0), 1.0_dp), push_at(attempt, bound_push))
            if (all(abs(self%x - s%x_trial) <= 0)) return
            call call_functions(phi, self%x)
            s%x = s%x_trial
         end do
      end associate
   end subroutine leave_singular_bounds

   logical function is_finite_here(s)
      type(start_t), intent(in) :: s

      is_finite_here = is_finite(s%progress%f + one_norm(s%n, s%gradient) + one_norm(s%m, s%g))
      if (is_finite_here .and. s%problem%jacobian_form /= operator_jacobian) then
         is_finite_here = has_finite_entries(jacobian_of(s))
      end if
   end function is_finite_here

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
         call set_up_phi(phi, .true., self%value, self%gradient)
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
         if (is_solution(progress%best, s%settings%tol) .and. .not. phi%halted) phi%outcome = solved
         if (progress%residuals%primal <= s%settings%tol) progress%feasible_f = progress%f
      end associate
   end subroutine test_start

   subroutine minimise_by_newton(self, first)
      type(worker_t), intent(inout) :: self
      logical, intent(in) :: first

      logical :: rescaled

      associate (phi => self%phi, s => self%phi%start, qp => self%qp)
         qp%y = merge(s%y, 0.0_dp, is_finite(merge(s%row_upper, s%row_lower, s%y > 0)))
         qp%is_loaded = .false.
         call scale_for_newton(qp, phi, first, rescaled)
         self%y = qp%y
         if (phi%outcome /= unaccepted) return
         if (s%settings%inner == inner_sqp) call mark_hard_rows(phi)
         phi%y_hard = qp%y
         if (s%settings%moving_centre == 0) then
            call set_up_phi(phi, rescaled, self%value, self%gradient)
            if (phi%outcome /= unaccepted) return
         else
            call set_metric(s, rescaled, phi%row_scratch)
            phi%penalty = 0
         end if
         qp%memory%sigma = merge(s%progress%kappa, 0.0_dp, qp%engine%problem%border%capacity > 0)
         qp%memory%newest = 0
         qp%engine%problem%border%half = 0
         call store_iterate(phi%history, s, qp%y)
         if (s%settings%inner == inner_sqp) then
            call run_sqp(self%sqp, qp, phi, self%gradient)
         else
            call run_barrier(self%barrier, qp, phi)
         end if
         self%y = qp%y
      end associate
   end subroutine minimise_by_newton

   !> Applies the termination test to the point at which the minimisation ended.
   subroutine test_last_iterate(self)
      type(worker_t), intent(inout) :: self

      logical :: passed

      associate (phi => self%phi, s => self%phi%start)
         if (s%settings%moving_centre == 0) call test_acceptance(phi, self%gradient)
         passed = phi%outcome == accepted
         if (.not. passed) s%r = 0
         if (s%settings%known_optimum /= 0) then
            if (meets_known_optimum(s)) phi%outcome = solved
            return
         end if
         if (phi%outcome /= solved) call test_trial(self, verify=.false.)
         if (phi%outcome == unaccepted .and. is_solution(s%progress%best, s%settings%tol)) return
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
