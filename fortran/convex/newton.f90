!> SQP on phi: minimise the model of model.f90, then do a watchdog line search along its step.
module newton
   use, intrinsic :: iso_c_binding, only: c_loc
   use bfgs, only: reset_bfgs, update_bfgs
   use host, only: request_from_host, request_hessian
   use kinds, only: big, dp, eps, is_finite
   use line_search, only: step_within
   use matrices, only: multiply, multiply_magnitudes
   use model, only: allocate_model, build_model, load_matrices, minimise_model, model_t
   use outcomes, only: unaccepted
   use penalty, only: multiplier, penalty_term
   use records, only: inner_bfgs, inner_hessian
   use starts, only: start_t, transposed_product
   use subproblem, only: assemble_phi, check_limits, divergence_limit, record_iterate, &
                         subproblem_t, test_acceptance, test_kkt
   use vectors, only: dot, one_norm
   implicit none
   private
   public :: newton_t, allocate_newton, evaluate_hessian, run_newton

   type :: newton_t
      type(model_t) :: model
      logical :: has_hessian                 !! the host has given it for the trial point
      real(dp), allocatable :: lambda(:)     !! the multipliers of the last model
      real(dp), allocatable :: lagrangian(:) !! the Lagrangian's gradient before the step
      real(dp), allocatable :: jty(:)        !! J'lambda
      real(dp), allocatable :: x(:), rows(:) !! workspace, of sizes n and m
      !> The last iterate with sufficient decrease, to which the watchdog returns, and its step.
      real(dp), allocatable :: watchdog_x(:), watchdog_step(:)
      real(dp) :: watchdog_phi, watchdog_slope
      real(dp) :: shift                      !! the regularisation of the Hessian
      real(dp), allocatable :: last_step(:)  !! scaled; zero unless it was a full one
      real(dp) :: last_ratio                 !! of that step to the one before, if they are parallel
      real(dp), allocatable :: is_linear(:)  !! 1 for a row that was linear along every step so far
      real(dp), allocatable :: work(:)
   end type newton_t

   real(dp), parameter :: sufficient_decrease = 1.0e-4_dp
   !> The relaxed steps of the watchdog: full steps in a row without sufficient decrease.
   integer, parameter :: max_relaxed_steps = 3
   integer, parameter :: max_backtracks = 30, max_shifts = 14, max_without_progress = 4
   !> The limit on shortened steps without the KKT error being halved. At a kink they would go on
   !> for ever, which is expensive with finite differences.
   integer, parameter :: max_short_steps = 20
   !> The SR1 update costs a factorisation, so it is used up to this many variables only.
   integer, parameter :: max_sr1_variables = 400
   !> Within a subproblem, c and gamma rise to the second number over the squared relative KKT
   !> error, but no higher than the first.
   real(dp), parameter :: largest_parameter = 1.0e15_dp, parameter_factor = 1.0e4_dp
   !> They rise in this many subproblems only. Later ones mean that the problem is difficult, and
   !> the outer loop then chooses c and gamma.
   integer, parameter :: raised_subproblems = 2

contains

   subroutine allocate_newton(self, start, status)
      type(newton_t), intent(out) :: self
      type(start_t), intent(in) :: start
      integer, intent(out) :: status

      associate (n => start%n, m => start%m, &
                 uses_sr1 => start%settings%inner == inner_bfgs .and. start%n <= max_sr1_variables)
         allocate (self%lambda(m), self%lagrangian(n), self%x(n), self%jty(n), self%rows(m), &
                   self%watchdog_x(n), self%watchdog_step(n), self%is_linear(m), &
                   self%last_step(n), self%work(merge(2*n*(n + 2), 0, uses_sr1)), stat=status)
      end associate
      if (status == 0) call allocate_model(self%model, start, status)
   end subroutine allocate_newton

   !> Minimises phi from the trial point, whose value and gradient are given and kept current.
   !>
   !> With nonlinear rows the penalty rejects good steps near the solution (the Maratos effect). So
   !> a full step that lowers the Lagrangian is accepted provisionally, and undone unless phi soon
   !> falls too. self%lambda returns the QP multipliers, which unlike y_trial carry no error of
   !> order c.
   subroutine run_newton(self, phi, value, gradient, iterations)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(inout) :: value, gradient(phi%start%n)
      integer, intent(out) :: iterations

      real(dp) :: slope, before, extrapolation, best_value, best_norm, norm
      logical :: found
      integer :: relaxed_steps, without_progress, short_steps

      associate (s => phi%start)
         self%shift = 0
         self%is_linear = 1
         self%last_step = 0
         relaxed_steps = 0
         without_progress = 0
         short_steps = 0
         best_value = value
         best_norm = big
         iterations = 0
         do while (iterations < s%settings%max_inner .and. short_steps < max_short_steps .and. &
                   without_progress < max_without_progress)
            if (relaxed_steps == 0 .and. s%settings%raises_parameters /= 0) then
               before = value
               call raise_parameters(self, phi, iterations > 0, value, gradient)
               best_value = best_value + (value - before)
            end if
            call compute_step(self, phi, slope, found)
            if (phi%halted .or. phi%outcome /= unaccepted) return
            if (.not. found .and. relaxed_steps == 0) return
            iterations = iterations + 1
            if (relaxed_steps == 0) call start_watchdog(self, value, slope)

            if (found) then
               before = lagrangian_value(self, phi, value)
               phi%y_hard = self%lambda
               call find_extrapolation(self, phi, extrapolation)
               call move_to(self, phi, self%model%base, self%model%engine%trial, extrapolation, &
                            value, gradient)
               if (extrapolation > 1 .and. &
                   .not. (phi%halted .or. passes_armijo(self, phi, value, 1.0_dp))) then
                  call move_to(self, phi, self%model%base, self%model%engine%trial, 1.0_dp, value, &
                               gradient)
               end if
               if (phi%halted) return
               found = is_finite(value)
            end if
            if (found .and. passes_armijo(self, phi, value, 1.0_dp)) then
               relaxed_steps = 0
            else if (found .and. relaxed_steps < max_relaxed_steps .and. &
                     lagrangian_value(self, phi, value) < before) then
               relaxed_steps = relaxed_steps + 1
            else
               call backtrack(self, phi, relaxed_steps == 0, value, gradient, found)
               if (phi%halted .or. .not. found) return
               relaxed_steps = 0
               self%last_step = 0
               if (s%problem%estimated /= 0) short_steps = short_steps + 1
            end if

            call update_estimates(self, phi)
            call test_kkt(phi, self%lambda, self%jty, .false.)
            call test_acceptance(phi, gradient)
            if (phi%outcome /= unaccepted .or. s%progress%distance_growth > divergence_limit) return
            if (relaxed_steps > 0) cycle
            norm = s%progress%kkt_error**2
            without_progress = merge(0, without_progress + 1, &
                                     value < best_value - phi%noise .or. norm < best_norm/2)
            if (norm < best_norm/4) short_steps = 0
            best_value = min(best_value, value)
            best_norm = min(best_norm, norm)
         end do
      end associate
   end subroutine run_newton

   !> The proximal terms keep the solution of a subproblem about 1/c from that of the problem, and
   !> each further subproblem costs evaluations. So c and gamma rise as the KKT error falls. A row
   !> that behaves linearly and is nearly satisfied gets the largest c at once.
   subroutine raise_parameters(self, phi, has_stepped, value, gradient)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: has_stepped
      real(dp), intent(inout) :: value, gradient(phi%start%n)

      real(dp) :: level

      associate (s => phi%start, progress => phi%start%progress)
         if (progress%distance_growth <= 0 .or. progress%minimizations >= raised_subproblems) return
         level = parameter_factor*(progress%length/max(progress%kkt_error, 1/big**0.25_dp))**2
         level = min(level, largest_parameter)
         self%rows = level
         if (has_stepped .and. progress%constraint_error < 1.0e-3_dp*progress%length) then
            where (self%is_linear > 0) self%rows = largest_parameter
            if (progress%curvature > 1.0e-3_dp*progress%kappa) level = largest_parameter
         end if
         s%gamma = max(s%gamma, min(level/progress%kappa*s%scale**2, big))
         if (s%settings%proximal /= 0) phi%weight = 1/s%gamma
         s%c = max(s%c, self%rows*progress%kappa/s%row_scale**2)
      end associate
      call assemble_phi(phi, value, gradient)
   end subroutine raise_parameters

   !> At a degenerate solution, such as a double root, Newton steps converge linearly along one
   !> direction. The step is then extrapolated to the sum of the geometric series, unless that would
   !> violate a bound or a hard row.
   subroutine find_extrapolation(self, phi, extrapolation)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(out) :: extrapolation

      real(dp), parameter :: steady = 1.0e-2_dp
      real(dp) :: ratio

      extrapolation = 1
      associate (s => phi%start, e => self%model%engine, n => phi%start%n, step => self%x)
         step = e%trial(:n)/s%scale
         ratio = dot(n, step, self%last_step)/max(dot(n, self%last_step, self%last_step), &
                                                  tiny(ratio))
         if (.not. norm2(step - ratio*self%last_step) < steady*norm2(step)) ratio = 0
         if (ratio > 0.4_dp .and. ratio < 0.9_dp) then
            if (abs(ratio - self%last_ratio) < steady) extrapolation = 1/(1 - ratio)
         end if
         self%last_step = merge(step, 0.0_dp, extrapolation <= 1)
         self%last_ratio = ratio
         if (extrapolation <= 1) return
         call multiply(s%problem%lapack, e%problem%rows, e%trial, self%rows)
         if (any(s%hard > 0 .and. max(extrapolation*self%rows - e%problem%upper(n + 1:), &
                                      e%problem%lower(n + 1:) - extrapolation*self%rows) &
                 > 1.0e-12_dp*s%row_scale*norm2(step))) extrapolation = 1
         step = s%x_trial + extrapolation*e%trial(:n)
         if (any(max(step - s%upper, s%lower - step) > steady*abs(e%trial(:n)))) extrapolation = 1
         if (any(step > s%upper .or. step < s%lower) .and. any(s%hard > 0)) extrapolation = 1
      end associate
   end subroutine find_extrapolation

   subroutine evaluate_hessian(self, phi)
      type(newton_t), target, intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      if (self%has_hessian) return
      associate (host => phi%start%problem%host)
         host%input = c_loc(self%x)
         if (phi%start%m > 0) host%input = c_loc(self%lambda)
         call request_from_host(host, request_hessian)
      end associate
      call check_limits(phi)
      self%has_hessian = .true.
   end subroutine evaluate_hessian

   !> Minimises the model at the trial point, adding curvature until it gives descent.
   subroutine compute_step(self, phi, slope, found)
      type(newton_t), target, intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(out) :: slope !! the predicted change in phi, to first order
      logical, intent(out) :: found

      integer :: attempt

      associate (s => phi%start)
         if (s%settings%inner == inner_hessian) then
            call evaluate_hessian(self, phi)
         else if (s%progress%updates == 0) then
            call reset_bfgs(s%n, s%hessian, s%progress%kappa, s%scale)
         end if
         self%has_hessian = .false.
         self%shift = merge(self%shift/10, 0.0_dp, self%shift > 1.0e-8_dp)
         slope = 0
         found = .false.
         if (.not. phi%halted) call load_matrices(self%model, phi)
         do attempt = 1, max_shifts
            if (phi%outcome /= unaccepted) return
            call build_model(self%model, phi, self%lambda, self%shift)
            call minimise_model(self%model, phi, found)
            if (found) slope = predicted_change(self, phi)
            if (found) found = slope <= phi%noise
            if (found) exit
            self%shift = max(100*self%shift, 1.0e-8_dp)
         end do
         if (.not. found) return
         self%lambda = self%model%engine%trial(s%n + 1:)
         if (s%settings%inner /= inner_bfgs) return
         call transposed_product(s, self%lambda, self%lagrangian)
         self%lagrangian = self%lagrangian + s%gradient
      end associate
   end subroutine compute_step

   !> The change in the model without its quadratic term. By convexity of P it bounds the
   !> slope of phi from above, and unlike that slope it does not grow with c.
   real(dp) function predicted_change(self, phi) result(change)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(in) :: phi

      integer :: i

      associate (s => phi%start, e => self%model%engine, w => self%rows)
         call multiply(s%problem%lapack, e%problem%rows, e%trial, w)
         change = dot(s%n, e%problem%q, e%trial) - phi%penalty
         do i = 1, s%m
            if (s%hard(i) > 0) then
               ! The first-order cost of removing a violation that rounding has left.
               change = change - abs(e%trial(s%n + i)) &
                        *max(s%g(i) - s%row_upper(i), s%row_lower(i) - s%g(i), 0.0_dp)
               cycle
            end if
            w(i) = w(i) + s%g(i)
            change = change + penalty_term(w(i), s%y(i), s%c(i), s%row_lower(i), s%row_upper(i), &
                                           multiplier(w(i), s%y(i), s%c(i), s%row_lower(i), &
                                                      s%row_upper(i)))
         end do
      end associate
   end function predicted_change

   pure subroutine start_watchdog(self, value, slope)
      type(newton_t), intent(inout) :: self
      real(dp), intent(in) :: value, slope

      self%watchdog_x = self%model%base
      self%watchdog_step = self%model%engine%trial(:size(self%watchdog_x))
      self%watchdog_phi = value
      self%watchdog_slope = min(slope, 0.0_dp)
   end subroutine start_watchdog

   !> The Armijo condition for the step length t from the watchdog's point, allowing for noise.
   pure logical function passes_armijo(self, phi, value, t)
      type(newton_t), intent(in) :: self
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(in) :: value, t

      passes_armijo = value <= self%watchdog_phi + sufficient_decrease*t*self%watchdog_slope &
                      + phi%noise
   end function passes_armijo

   !> phi with lambda'g in place of the penalty.
   pure real(dp) function lagrangian_value(self, phi, value)
      type(newton_t), intent(in) :: self
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(in) :: value

      lagrangian_value = value - phi%penalty + dot(phi%start%m, self%lambda, phi%start%g)
   end function lagrangian_value

   !> Evaluates phi at origin + t step. The value is not finite if the gradient is not.
   subroutine move_to(self, phi, origin, step, t, value, gradient)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: origin(phi%start%n), step(phi%start%n), t
      real(dp), intent(out) :: value, gradient(phi%start%n)

      self%x = step_within(origin, t*step, phi%start%lower, phi%start%upper)
      call phi%evaluate(phi%start%n, self%x, value, gradient)
      if (phi%halted) return
      value = value + 0*(one_norm(phi%start%n, gradient) &
                         + one_norm(size(phi%start%jacobian), phi%start%jacobian))
   end subroutine move_to

   !> Backtracks from the watchdog's point, by quadratic interpolation, until the Armijo condition
   !> holds. Failing that, returns to that point and resets the quasi-Newton matrix.
   subroutine backtrack(self, phi, on_line, value, gradient, found)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: on_line !! value is phi after the watchdog's full step
      real(dp), intent(inout) :: value, gradient(phi%start%n)
      logical, intent(out) :: found

      real(dp) :: t, fraction
      integer :: attempt

      ! After a shortened step, only rows that were already active are sure to be active.
      associate (s => phi%start, p => self%model%engine%problem)
         where (min(abs(p%lower(s%n + 1:)), abs(p%upper(s%n + 1:))) &
                > 1.0e-9_dp*s%row_scale*s%progress%length) phi%y_hard = 0
      end associate
      t = 1
      do attempt = 1, max_backtracks
         fraction = 0.25_dp
         if (is_finite(value) .and. (on_line .or. attempt > 1)) then
            fraction = -t*self%watchdog_slope &
                       /(2*(value - self%watchdog_phi - t*self%watchdog_slope))
            fraction = min(max(fraction, 0.1_dp), 0.5_dp)
         end if
         t = t*fraction
         if (all(abs(t*self%watchdog_step) <= eps*abs(self%watchdog_x))) exit
         call move_to(self, phi, self%watchdog_x, self%watchdog_step, t, value, gradient)
         found = is_finite(value) .and. passes_armijo(self, phi, value, t)
         if (found .or. phi%halted) return
      end do
      found = .false.
      call move_to(self, phi, self%watchdog_x, self%watchdog_step, 0.0_dp, value, gradient)
      phi%start%progress%updates = 0
   end subroutine backtrack

   !> After a step: updates the secant estimates, `is_linear` and the quasi-Newton matrix. Leaves
   !> J'lambda in self%jty.
   subroutine update_estimates(self, phi)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      call record_iterate(phi, self%lambda)
      associate (s => phi%start)
         call transposed_product(s, self%lambda, self%jty)
         if (s%m_nonlinear > 0) then
            self%x = s%x_trial - self%model%base
            call multiply(s%problem%lapack, self%model%engine%problem%rows, self%x, self%rows)
            self%x = 1.0e-9_dp*abs(self%x) + 100*s%problem%precision*abs(s%x_trial)
            call multiply_magnitudes(self%model%engine%problem%rows, self%x, phi%row_scratch)
            where (abs(s%g - self%model%g - self%rows) > phi%row_scratch &
                   + 10*eps*abs(s%g)) self%is_linear = 0
         end if
         if (s%settings%inner == inner_hessian) then
            call multiply_magnitudes(self%model%engine%problem%matrix, phi%test%sizes, &
                                     s%hessian_terms)
            return
         end if
         self%x = s%x_trial - self%model%base
         if (all(abs(self%x) <= 100*s%problem%precision*abs(s%x_trial))) return
         self%lagrangian = s%gradient + self%jty - self%lagrangian
         if (all(abs(self%lagrangian) <= 4*s%noise .and. s%noise > 0)) return
         call update_bfgs(s%problem%lapack, s%n, s%hessian, self%x, self%lagrangian, s%scale, &
                          s%progress%updates == 0, phi%scratch, self%work)
         s%progress%updates = s%progress%updates + 1
      end associate
   end subroutine update_estimates

end module newton
