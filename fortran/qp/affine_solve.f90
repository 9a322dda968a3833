!> The subproblems of an affine problem, one after another, on one central path.
!>
!> The outer loop calls `begin_solve`, and then `find_trial` and `take_step` in turn. A warm or
!> easy problem is tried by active-set steps first. The termination test and the certificates are
!> tried on the way, so most solves end within the first subproblem.
module affine_solve
   use active_sets, only: guess_active_set, take_active_set_steps
   use affine, only: scaled_size, set_metric
   use affine_kkt, only: measure_point, offer_point
   use engine, only: scale_engine, set_origin
   use host, only: is_halted
   use incumbent, only: is_final, is_solution, no_incumbent
   use kinds, only: big, dp, is_finite
   use newton_system, only: first_regularisation
   use outcomes, only: accepted, infeasible, interrupted, out_of_memory, solved, stalled, &
                       unaccepted, unbounded
   use path_following, only: follow_path
   use presolve, only: conflict_certificate, presolve_limits
   use progress, only: count_step, no_stalls
   use proximal_step, only: move_centre
   use reductions, only: presolve_multipliers
   use solve_state, only: active_set_weight, far, feasibility_phase, first_attempt, method_t, &
                          only_test, passes, path_first_weight, path_not_started, patience, &
                          seek_certificate, set_proximal_weight, set_typical_sizes, solve_t
   use termination, only: feasibility_known, feasibility_sought, feasibility_unknown, &
                          largest_residual, rounding
   implicit none
   private
   public :: prepare_problem, begin_solve, find_trial, take_step, report_best

contains

   !> Presolves the user's limits, and scales the problem if its matrices are new.
   subroutine prepare_problem(self, tol, status)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: tol
      integer, intent(out) :: status

      associate (e => self%engine, problem => self%engine%problem)
         problem%lower = self%kkt%lower
         problem%upper = self%kkt%upper
         call presolve_limits(self%presolve, problem%rows, tol, problem%lower, problem%upper)
         call set_origin(e)
         status = 0
         if (.not. e%scaled) call scale_engine(e, status)
      end associate
   end subroutine prepare_problem

   !> Starts from self%start. If that is `warm`, it may be a solution, or show the active set.
   subroutine begin_solve(self, method, attempt, warm, keep_active_set, outcome)
      type(solve_t), intent(inout) :: self
      type(method_t), intent(in) :: method
      integer, intent(in) :: attempt
      logical, intent(in) :: warm
      logical, intent(in) :: keep_active_set !! the active set in the engine belongs to this start
      integer, intent(out) :: outcome

      logical :: is_zero

      associate (e => self%engine, problem => self%engine%problem, n => self%engine%problem%n)
         self%method = method
         self%attempt = attempt
         self%warm = warm
         is_zero = self%is_lp .or. attempt == feasibility_phase
         if (problem%is_zero .neqv. is_zero) e%system%current = .false.
         problem%is_zero = is_zero
         if (attempt == feasibility_phase) then
            problem%q = 0
            self%method%adaptive = 1
            self%method%c = 0
         end if
         ! A conflict within tol explains a stall, so a feasibility phase must not presolve it away.
         call prepare_problem(self, merge(rounding, method%tol, attempt == feasibility_phase), &
                              outcome)
         if (outcome /= 0) return
         call set_metric(problem, e%scaling)
         problem%length = e%length
         call begin_test(self, .not. keep_active_set)
         if (method%scaled == 0) problem%metric = 1
         call set_proximal_weight(self, active_set_weight)
         if (self%method%c > 0) call set_proximal_weight(self, 1/method%c)

         self%stalls = no_stalls
         self%steps = path_not_started
         e%system%next_regularisation = first_regularisation
         e%system%regularisation_factor = 1
         e%active_set%negligible = 1.0e-14_dp
         e%trial = self%start
         e%trial(:n) = min(max(e%trial(:n), problem%lower(:n)), problem%upper(:n))
         if (.not. keep_active_set) e%active_set%active = 0
         call presolve_multipliers(self%presolve%stack(:self%presolve%count), n, e%trial(n + 1:), &
                                   e%active_set%active)
         problem%centre = e%trial
         e%active_set%v = e%trial
         self%on_path = attempt /= first_attempt .or. .not. (warm .or. &
               (.not. problem%is_zero .and. .not. e%system%sparse))
         self%used_path = self%on_path
         if (.not. (self%on_path .or. keep_active_set)) call guess_active_set(e%active_set, problem)

         outcome = merge(solved, unaccepted, is_final(self%kkt%incumbent, method%tol))
         if (outcome == unaccepted .and. self%presolve%conflict%row > 0 .and. &
             attempt /= only_test) then
            call conflict_certificate(self%presolve, n, e%scratch)
            call seek_certificate(self, e%scratch, outcome)
         end if
      end associate
   end subroutine begin_solve

   !> Moves the start inside its limits. Unless `now`, it is measured only if the solve fails.
   subroutine begin_test(self, now)
      type(solve_t), intent(inout) :: self
      logical, intent(in) :: now

      associate (kkt => self%kkt, problem => self%engine%problem, n => self%engine%problem%n, &
                 x => self%start(:self%engine%problem%n), &
                 y => self%start(self%engine%problem%n + 1:))
         x = min(max(x, kkt%lower(:n)), kkt%upper(:n))
         y = merge(y, 0.0_dp, is_finite(merge(kkt%upper(n + 1:), kkt%lower(n + 1:), y > 0)))
         call set_typical_sizes(self)
         kkt%test%reference_gradient = abs(self%engine%origin_values(:n))
         kkt%test%q_norm = maxval(abs(problem%q)/kkt%test%probability)
         kkt%test%feasibility = merge(feasibility_known, feasibility_unknown, self%is_feasible)
         if (self%attempt == feasibility_phase) kkt%test%feasibility = feasibility_sought
         kkt%incumbent = no_incumbent
         if (now) then
            call measure_start(self)
            call offer_point(kkt, problem, self%method%tol)
         else
            kkt%incumbent%at_start = big
         end if
      end associate
   end subroutine begin_test

   subroutine measure_start(self)
      type(solve_t), intent(inout) :: self

      self%kkt%v = self%start
      call measure_point(self%kkt, self%engine%problem, self%presolve%stack(:0))
   end subroutine measure_start

   !> Works on the subproblem until a trial point passes the method's test, or the solve ends.
   subroutine find_trial(self, tolerance, outcome)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: tolerance !! of the acceptance test
      integer, intent(out) :: outcome

      outcome = unaccepted
      if (is_halted(self%engine%timer)) outcome = interrupted
      if (outcome == unaccepted .and. .not. self%on_path) call try_active_sets(self, outcome)
      if (outcome == unaccepted) call follow_path(self, tolerance, outcome)
   end subroutine find_trial

   subroutine take_step(self)
      type(solve_t), intent(inout) :: self

      associate (e => self%engine)
         call move_centre(e%problem, self%method%step, self%proximal_weight, e%trial, e%error, &
                          self%epsilon)
      end associate
      if (self%method%adaptive /= 0) then
         call set_proximal_weight(self, max(self%proximal_weight/100, min(active_set_weight, &
               self%proximal_weight)))
      else if (self%on_path) then
         ! With c fixed, the centre will move too far for the path's point to follow.
         self%on_path = .false.
         self%engine%active_set%v = self%engine%trial
      end if
   end subroutine take_step

   !> An exact solution of the subproblem passes every acceptance test.
   subroutine try_active_sets(self, outcome)
      type(solve_t), intent(inout) :: self
      integer, intent(out) :: outcome

      integer, parameter :: max_steps = 25
      integer :: status, round
      logical :: found, is_far
      logical :: is_short !! the user's c makes proximal steps short, so many are to be expected

      is_short = self%proximal_weight > path_first_weight
      associate (e => self%engine, active_set => self%engine%active_set)
         ! A long step should end the solve, so if it does not, a second round refines its point.
         do round = 1, 2
            call take_active_set_steps(active_set, e%problem, e%system, e%timer, max_steps, &
                                       merge(2, 0, self%warm), found, status)
            outcome = merge(unaccepted, status, status == 0)
            self%on_path = .not. found
            self%steps = path_not_started
            if (.not. found) return
            ! A singular system may send x so far along a face of solutions that f loses its digits.
            is_far = scaled_size(e%problem, active_set%v, e%problem%centre, 1, e%problem%n) &
                     > far*e%problem%length
            self%on_path = is_far .and. .not. is_short
            if (self%on_path) return
            outcome = solved
            if (passes(self, active_set%v)) return
            if (is_short) exit
         end do
         e%trial = active_set%v
         e%error = 0
         self%epsilon = 0
         e%scratch = e%trial - e%problem%centre
         call seek_certificate(self, e%scratch, outcome)
         if (outcome /= unaccepted) return
         outcome = accepted
         call count_step(self%stalls, self%kkt%merit, merge(0.999_dp, 0.5_dp, is_short), .true.)
         if (is_short) then
            if (self%stalls%without_progress > 25*patience) outcome = stalled
            if (is_solution(self%kkt%incumbent, self%method%tol)) outcome = solved
         else if (self%stalls%without_progress > 0 .and. active_set%negligible > 0) then
            active_set%negligible = 0
         else if (self%stalls%without_progress > 1) then
            outcome = merge(solved, unaccepted, is_solution(self%kkt%incumbent, self%method%tol))
            self%on_path = .true.
         end if
      end associate
   end subroutine try_active_sets

   !> Offers the last trial point too. A solve that `ends` with a point that passes is solved,
   !> unless it has found a ray, or the conflict that a feasibility phase is to find. One that
   !> fails does no worse than its start.
   subroutine report_best(self, outcome, ends)
      type(solve_t), intent(inout) :: self
      integer, intent(inout) :: outcome
      logical, intent(in) :: ends

      logical :: is_certified

      if (outcome == solved .or. outcome == out_of_memory) return
      is_certified = outcome == unbounded .or. &
                     (outcome == infeasible .and. self%attempt == feasibility_phase)
      associate (e => self%engine, problem => self%engine%problem, n => self%engine%problem%n, &
                 kkt => self%kkt)
         if (self%attempt /= only_test) then
            e%scratch = e%trial
            e%scratch(:n) = min(max(e%trial(:n), problem%lower(:n)), problem%upper(:n))
            if (passes(self, e%scratch) .and. .not. is_certified) outcome = solved
         end if
         if (.not. ends) return
         if (kkt%incumbent%at_start >= big) then
            call measure_start(self)
            if (largest_residual(kkt%residuals) <= largest_residual(kkt%incumbent%residuals)) then
               kkt%incumbent = no_incumbent
               call offer_point(kkt, problem, self%method%tol)
            end if
         end if
         if (is_solution(kkt%incumbent, self%method%tol) .and. .not. is_certified) outcome = solved
      end associate
   end subroutine report_best

end module affine_solve
