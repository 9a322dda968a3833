!> The function phi_k of equation (2), and the decision to stop minimising it:
!>
!>     phi(x) = f(x) + P(g(x), y^k, c) + |x - x^k|^2 / (2 gamma).
!>
!> A hard row is a linear row that every SQP step satisfies. It is no part of P: like a bound, it
!> limits the domain of phi.
!>
!> If the centre moves with every step of L-BFGS-B, there are no rows and phi is f itself. Each
!> iterate is then an iteration, and there is no acceptance test.
module subproblem
   use, intrinsic :: iso_c_binding, only: c_loc
   use acceptance, only: is_acceptable, trial_t
   use history, only: allocate_history, history_t, update_history
   use host, only: check_timer, is_aborted, request_from_host, request_report, timer_t
   use incumbent, only: incumbent_t
   use kinds, only: big, dp, is_finite, long
   use lbfgsb, only: least_norm, project_gradient
   use line_search, only: objective_t
   use metric, only: set_metric
   use optimality, only: find_sizes, measure_kkt
   use outcomes, only: aborted, accepted, not_finite, out_of_evaluations, out_of_steps, &
                       out_of_time, solved, stopped, unaccepted
   use penalty, only: multiplier, penalty_term
   use records, only: inner_lbfgsb
   use starts, only: evaluate_functions, start_t, transposed_product
   use termination, only: allocate_test, kkt_test_t
   use vectors, only: magnitude_dot, one_norm
   implicit none
   private
   public :: may_evaluate
   public :: subproblem_t, allocate_subproblem, check_limits, call_functions, assemble_phi
   public :: record_iterate, estimate_noise, test_kkt, test_acceptance, divergence_limit, halt
   public :: set_up_phi, end_step, phi_is_f

   type, extends(objective_t) :: subproblem_t
      type(start_t) :: start
      type(timer_t) :: timer
      type(history_t) :: history
      type(kkt_test_t) :: test
      type(incumbent_t) :: unverified       !! see `measure_kkt`
      integer :: outcome
      real(dp) :: tolerance                 !! of the acceptance test
      real(dp) :: penalty                   !! P at the trial point
      logical :: has_hard_rows = .false.
      logical :: is_scaled = .false.        !! L-BFGS-B sees x / scale
      logical :: wants_scales               !! its run paused for a check of the scales
      integer(long) :: next_check           !! the evaluations at which that is due
      real(dp), allocatable :: weight(:)    !! 1 / gamma, or 0 without the proximal term
      real(dp), allocatable :: jty(:)       !! J'y_trial
      real(dp), allocatable :: y_hard(:)    !! the multipliers of the hard rows
      real(dp), allocatable :: scratch(:), row_scratch(:)
   contains
      procedure :: evaluate => evaluate_phi
      procedure :: accepts => accepts_iterate
   end type subproblem_t

   !> Divergence: the subproblem ends once the distance from x0 has grown by this factor.
   real(dp), parameter :: divergence_limit = 1.0e30_dp

contains

   subroutine allocate_subproblem(self, n, m, status)
      type(subproblem_t), intent(inout) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%weight(n), self%jty(n), self%y_hard(m), self%scratch(n), self%row_scratch(m), &
                stat=status)
      if (status /= 0 .or. self%start%settings%known_optimum /= 0) return
      call allocate_history(self%history, n, m, status)
      if (status == 0) call allocate_test(self%test, n, m, status)
   end subroutine allocate_subproblem

   !> Halts the subproblem if the host has failed or the time is up.
   subroutine check_limits(self)
      class(subproblem_t), intent(inout) :: self

      call check_timer(self%timer)
      if (is_aborted(self%start%problem%host)) then
         call halt(self, aborted)
      else if (self%timer%expired .and. self%start%progress%evaluations > 0) then
         call halt(self, out_of_time)
      end if
   end subroutine check_limits

   pure subroutine halt(self, outcome)
      class(subproblem_t), intent(inout) :: self
      integer, intent(in) :: outcome

      self%halted = .true.
      self%outcome = outcome
   end subroutine halt

   !> Halts if the time or the evaluations are used up.
   logical function may_evaluate(self)
      class(subproblem_t), intent(inout) :: self

      call check_limits(self)
      if (self%start%progress%evaluations >= self%start%settings%max_evaluations) then
         call halt(self, out_of_evaluations)
      end if
      may_evaluate = .not. self%halted
   end function may_evaluate

   !> Evaluates the problem at x, which becomes the trial point, unless a limit forbids it.
   subroutine call_functions(self, x)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(in) :: x(self%start%n)

      if (.not. may_evaluate(self)) return
      self%start%x_trial = x
      call evaluate_functions(self%start)
      if (is_aborted(self%start%problem%host)) call halt(self, aborted)
   end subroutine call_functions

   pure logical function phi_is_f(s)
      type(start_t), intent(in) :: s

      phi_is_f = s%settings%moving_centre /= 0 .and. s%settings%inner == inner_lbfgsb
   end function phi_is_f

   !> Sets the metric, and phi and its gradient, at the trial point.
   subroutine set_up_phi(self, rescaled, phi, gradient)
      class(subproblem_t), intent(inout) :: self
      logical, intent(in) :: rescaled !! the variables' scales are new
      real(dp), intent(out) :: phi, gradient(self%start%n)

      associate (s => self%start)
         call set_metric(s, rescaled, self%row_scratch)
         self%weight = merge(1.0_dp, 0.0_dp, s%settings%proximal /= 0 .and. .not. phi_is_f(s)) &
                       /s%gamma
         call assemble_phi(self, phi, gradient)
         if (.not. is_finite(phi + one_norm(s%n, gradient) &
                             + one_norm(size(s%jacobian), s%jacobian))) self%outcome = not_finite
         call estimate_noise(self)
      end associate
   end subroutine set_up_phi

   !> Counts a step that is an iteration, since the centre moved with it, and reports it to the
   !> host. Requires that the trial point has been tested.
   subroutine end_step(self, y)
      class(subproblem_t), intent(inout) :: self
      real(dp), target, intent(in) :: y(self%start%m)

      associate (s => self%start, progress => self%start%progress)
         progress%steps = progress%steps + 1
         if (s%settings%reports_steps /= 0) then
            s%problem%host%input = c_loc(s%x_trial(1))
            if (s%m > 0) s%problem%host%input = c_loc(y)
            progress%outcome = unaccepted
            call request_from_host(s%problem%host, request_report)
            if (is_aborted(s%problem%host)) call halt(self, aborted)
            if (progress%outcome == stopped .and. .not. self%halted) call halt(self, stopped)
         end if
         if (self%outcome == unaccepted .and. progress%steps >= s%settings%max_steps) then
            call halt(self, out_of_steps)
         end if
      end associate
   end subroutine end_step

   subroutine evaluate_phi(self, n, x, f, g)
      class(subproblem_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, g(n)

      if (self%is_scaled) then
         self%scratch = x*self%start%scale
         call call_functions(self, self%scratch)
      else
         call call_functions(self, x)
      end if
      f = big
      if (self%halted) return
      call assemble_phi(self, f, g)
      if (self%is_scaled) g = g*self%start%scale
   end subroutine evaluate_phi

   !> phi and its gradient, and y_trial, from the values at the trial point.
   subroutine assemble_phi(self, phi, gradient)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(out) :: phi, gradient(self%start%n)

      real(dp) :: proximal
      integer :: i

      associate (s => self%start)
         if (self%has_hard_rows) then
            self%penalty = 0
            do i = 1, s%m
               s%y_trial(i) = self%y_hard(i)
               if (s%hard(i) > 0) cycle
               call sum_penalty(1, s%g(i:), s%y(i:), s%c(i:), s%row_lower(i:), s%row_upper(i:), &
                                s%y_trial(i:), proximal)
               self%penalty = self%penalty + proximal
            end do
         else
            call sum_penalty(s%m, s%g, s%y, s%c, s%row_lower, s%row_upper, s%y_trial, self%penalty)
         end if
         call transposed_product(s, s%y_trial, self%jty)
         call sum_gradient(s%n, s%gradient, self%jty, s%x_trial, s%x, self%weight, gradient, &
                           proximal)
         phi = s%progress%f + self%penalty + proximal/2
      end associate
   end subroutine assemble_phi

   pure subroutine sum_penalty(m, g, y, c, lower, upper, y_trial, total)
      integer, value, intent(in) :: m
      real(dp), intent(in) :: g(m), y(m), c(m), lower(m), upper(m)
      real(dp), intent(out) :: y_trial(m), total

      integer :: i

      total = 0
      do i = 1, m
         y_trial(i) = multiplier(g(i), y(i), c(i), lower(i), upper(i))
         ! 0 g is NaN for a row that is not finite, which `multiplier` could take for slack.
         total = total + (penalty_term(g(i), y(i), c(i), lower(i), upper(i), y_trial(i)) + 0*g(i))
      end do
   end subroutine sum_penalty

   pure subroutine sum_gradient(n, of_f, jty, x, centre, weight, gradient, distance)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: of_f(n), jty(n), x(n), centre(n), weight(n)
      real(dp), intent(out) :: gradient(n), distance

      integer :: j

      distance = 0
      do j = 1, n
         gradient(j) = of_f(j) + jty(j) + weight(j)*(x(j) - centre(j))
         distance = distance + weight(j)*(x(j) - centre(j))**2
      end do
   end subroutine sum_gradient

   !> The acceptance callback of L-BFGS-B.
   logical function accepts_iterate(self, n, g) result(done)
      class(subproblem_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: g(n)

      associate (s => self%start)
         if (s%settings%known_optimum /= 0) then
            call estimate_noise(self)
            call test_acceptance(self, g)
            done = self%outcome /= unaccepted
            return
         end if
         self%scratch = g
         if (self%is_scaled) self%scratch = g/s%scale
         call record_iterate(self, s%y_trial)
         call test_kkt(self, s%y_trial, self%jty, .false.)
         call test_acceptance(self, self%scratch)
         if (phi_is_f(s)) call end_step(self, s%y_trial)
         s%least_gradient = min(s%least_gradient, abs(s%r))
         self%wants_scales = s%progress%evaluations >= self%next_check
         done = self%outcome /= unaccepted .or. self%wants_scales .or. &
                s%progress%distance_growth > divergence_limit
      end associate
   end function accepts_iterate

   !> Records the trial point, with the multipliers y, as an iterate, and updates the estimates.
   subroutine record_iterate(self, y)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(in) :: y(self%start%m)

      if (self%start%settings%known_optimum == 0) then
         call find_sizes(self%start, self%test)
         call update_history(self%history, self%start, y, self%test%sizes, self%noise)
      end if
      call estimate_noise(self)
   end subroutine record_iterate

   !> The rounding error and noise in phi. f and P may be small sums of large terms, whose size is
   !> estimated from the gradients.
   subroutine estimate_noise(self)
      class(subproblem_t), intent(inout) :: self

      real(dp) :: magnitude

      associate (s => self%start, progress => self%start%progress)
         magnitude = abs(progress%f) + abs(self%penalty)
         if (s%settings%known_optimum == 0) then
            magnitude = magnitude + magnitude_dot(s%n, s%gradient, s%x_trial) &
                        + magnitude_dot(s%n, self%jty, s%x_trial) &
                        + magnitude_dot(s%m, s%y_trial, s%g) &
                        + progress%curvature*sum((s%x_trial/s%scale)**2)
         end if
         self%noise = 10*s%problem%precision*magnitude + 3*progress%f_noise
      end associate
   end subroutine estimate_noise

   !> Applies the termination test to (x_trial, y), and sets the outcome if the solve may end.
   subroutine test_kkt(self, y, jty, always, verified)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(in) :: y(self%start%m), jty(self%start%n)
      logical, intent(in) :: always             !! measure in full even if the pair cannot pass
      logical, intent(in), optional :: verified !! the host has just recomputed any differences

      logical :: in_full, trusted, ends

      in_full = always .or. self%start%settings%test_every_iterate /= 0
      trusted = self%start%problem%estimated == 0
      if (present(verified)) trusted = trusted .or. verified
      if (trusted) then
         call measure_kkt(self%start, self%test, y, jty, in_full, ends)
      else
         call measure_kkt(self%start, self%test, y, jty, in_full, ends, self%unverified)
      end if
      if (ends) self%outcome = solved
   end subroutine test_kkt

   !> Sets r from the gradient of phi at the trial point, and applies the method's test.
   subroutine test_acceptance(self, gradient)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(in) :: gradient(self%start%n)

      type(trial_t) :: trial

      if (self%outcome /= unaccepted) return
      associate (s => self%start)
         if (phi_is_f(s)) then
            call project_gradient(s%n, gradient, s%x_trial, s%lower, s%upper, s%r)
            return
         end if
         call measure_trial(s%n, s%m, gradient, s%lower, s%upper, s%x, s%y, s%x_trial, s%y_trial, &
                            s%gamma, s%c, s%r, trial)
         trial%absolute_scale = merge(s%progress%kappa*s%progress%length**2, 1.0_dp, &
                                      s%settings%scaled /= 0)/s%progress%gamma
         if (is_acceptable(s%settings%criterion, self%tolerance, trial)) self%outcome = accepted
      end associate
   end subroutine test_acceptance

   pure subroutine measure_trial(n, m, gradient, lower, upper, x, y, x_trial, y_trial, gamma, c, &
                                 r, trial)
      integer, value, intent(in) :: n, m
      real(dp), intent(in), dimension(n) :: gradient, lower, upper, x, x_trial, gamma
      real(dp), intent(in), dimension(m) :: y, y_trial, c
      real(dp), intent(out) :: r(n) !! the least-norm subgradient
      type(trial_t), intent(out) :: trial

      r = least_norm(gradient, x_trial, lower, upper)
      trial = trial_t(sum(gamma*r**2), sum((x_trial - x)**2/gamma), sum((y_trial - y)**2/c), &
                      sum(r*(x_trial - x)), 0)
   end subroutine measure_trial

end module subproblem
