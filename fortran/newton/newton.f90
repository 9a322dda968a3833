!> The structured Newton method on phi: minimise the model, then search along its step.
module newton
   use, intrinsic :: iso_c_binding, only: c_loc
   use bfgs, only: reset_bfgs, update_bfgs
   use host, only: ask, request_hessian
   use kinds, only: big, dp, eps, is_finite
   use line_search, only: step_within
   use model, only: times_jacobian
   use model_solver, only: allocate_model_solver, build_model, minimise_model, model_solver_t
   use penalty, only: multiplier, penalty_term
   use records, only: inner_bfgs, inner_constant, inner_hessian, out_of_memory, unaccepted
   use starts, only: start_t, transposed_product
   use subproblem, only: check_limits, observe, subproblem_t, test_acceptance, test_kkt
   use vectors, only: dot, one_norm
   implicit none
   private
   public :: newton_t, allocate_newton, run_newton

   type :: newton_t
      type(model_solver_t) :: solver
      real(dp), allocatable :: lambda(:)     !! the multipliers of the last model
      real(dp), allocatable :: lagrangian(:) !! its gradient with those, before the step
      real(dp), allocatable :: x(:), force(:), rows(:)
      !> The last point of proven descent, and the step planned from it.
      real(dp), allocatable :: anchor(:), anchor_step(:)
      real(dp) :: anchor_phi, anchor_slope
      real(dp) :: shift
   end type newton_t

   real(dp), parameter :: sufficient_decrease = 1.0e-4_dp
   !> Full steps that may follow one another without a decrease in phi.
   integer, parameter :: max_excursion = 3
   integer, parameter :: max_backtracks = 30, max_shifts = 14, patience = 4

contains

   subroutine allocate_newton(self, start, status)
      type(newton_t), intent(out) :: self
      type(start_t), intent(in) :: start
      integer, intent(out) :: status

      associate (n => start%n, m => start%m)
         allocate (self%lambda(m), self%lagrangian(n), self%x(n), self%force(n), self%rows(m), &
                   self%anchor(n), self%anchor_step(n), stat=status)
      end associate
      if (status == 0) call allocate_model_solver(self%solver, start, status)
   end subroutine allocate_newton

   !> Minimises phi from the trial point, whose value and gradient are given and kept current.
   !>
   !> A curved row makes the penalty reject good steps near the solution. So a step that
   !> lowers the Lagrangian is taken on trust, and undone unless phi soon falls too.
   !> self%lambda returns multipliers that, unlike y_trial, carry no error of order c.
   subroutine run_newton(self, phi, value, gradient, iterations)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(inout) :: value, gradient(phi%start%n)
      integer, intent(out) :: iterations

      real(dp) :: slope, before, best_value, best_norm, norm
      logical :: found
      integer :: excursion, idle

      associate (s => phi%start)
         self%lambda = s%y
         call keep_valid_signs(s, self%lambda)
         self%shift = 0
         excursion = 0
         idle = 0
         best_value = value
         best_norm = big
         iterations = 0
         do while (iterations < s%settings%max_inner .and. idle < patience)
            call plan_step(self, phi, slope, found)
            if (phi%halted .or. phi%outcome /= unaccepted) return
            if (.not. found .and. excursion == 0) return
            iterations = iterations + 1
            if (excursion == 0) call drop_anchor(self, value, slope)

            if (found) then
               before = lagrangian_value(self, phi, value)
               call move_to(self, phi, self%solver%base, self%solver%model%d, 1.0_dp, value, &
                            gradient)
               if (phi%halted) return
               found = is_finite(value)
            end if
            if (found .and. (is_sufficient(self, phi, value, 1.0_dp) .or. &
                             s%settings%inner == inner_constant)) then
               excursion = 0
            else if (found .and. excursion < max_excursion .and. &
                     lagrangian_value(self, phi, value) < before) then
               excursion = excursion + 1
            else
               call backtrack(self, phi, excursion == 0, value, gradient, found)
               if (phi%halted .or. .not. found) return
               excursion = 0
            end if

            call learn(self, phi)
            if (s%settings%known_optimum == 0) call test_kkt(phi, self%lambda, self%force, .false.)
            call test_acceptance(phi, gradient)
            if (phi%outcome /= unaccepted) return
            if (s%settings%inner == inner_constant .and. s%settings%proximal /= 0) return
            if (excursion > 0) cycle
            norm = dot(s%n, s%r, s%r)
            idle = merge(0, idle + 1, value < best_value - phi%noise .or. norm < best_norm/2)
            best_value = min(best_value, value)
            best_norm = min(best_norm, norm)
         end do
      end associate
   end subroutine run_newton

   !> A centre may hold multipliers that point to a limit which is not there.
   pure subroutine keep_valid_signs(start, y)
      type(start_t), intent(in) :: start
      real(dp), intent(inout) :: y(start%m)

      y = merge(y, 0.0_dp, is_finite(merge(start%row_upper, start%row_lower, y > 0)))
   end subroutine keep_valid_signs

   !> Minimises the model at the trial point, adding curvature until it gives descent.
   subroutine plan_step(self, phi, slope, found)
      type(newton_t), target, intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(out) :: slope !! the change in phi that the step promises, to first order
      logical, intent(out) :: found

      integer :: attempt

      associate (s => phi%start, model => self%solver%model)
         if (s%settings%inner == inner_hessian) then
            s%problem%host%input = c_loc(self%x)
            if (s%m > 0) s%problem%host%input = c_loc(self%lambda)
            call ask(s%problem%host, request_hessian)
         else if (s%settings%inner == inner_bfgs .and. s%progress%updates == 0) then
            call reset_bfgs(s%n, s%hessian, s%progress%kappa)
         end if
         self%shift = merge(self%shift/10, 0.0_dp, self%shift > 1.0e-8_dp)
         slope = 0
         do attempt = 1, max_shifts
            found = .false.
            call check_limits(phi)
            if (phi%halted) return
            call build_model(self%solver, phi, self%shift)
            model%lambda = self%lambda
            call minimise_model(self%solver, phi, s%settings%inner /= inner_constant .or. &
                                s%progress%minimizations > 0 .or. s%progress%updates > 0, found)
            if (self%solver%system%exhausted) phi%outcome = out_of_memory
            if (phi%halted .or. phi%outcome /= unaccepted) return
            if (found .and. s%settings%inner == inner_constant) exit
            if (found) slope = promised_change(self, phi)
            if (found) found = slope <= phi%noise
            if (found) exit
            self%shift = max(100*self%shift, 1.0e-8_dp)
         end do
         if (.not. found) return
         self%lambda = model%lambda
         if (s%settings%inner /= inner_bfgs) return
         call transposed_product(s, self%lambda, self%lagrangian)
         self%lagrangian = self%lagrangian + s%gradient
      end associate
   end subroutine plan_step

   !> The change in the model without its quadratic term. By convexity of P it bounds the
   !> slope of phi from above, and unlike that slope it does not grow with c.
   real(dp) function promised_change(self, phi) result(change)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(in) :: phi

      associate (s => phi%start, model => self%solver%model, w => self%rows)
         call times_jacobian(model, model%d, w)
         w = w + model%g
         change = dot(s%n, model%q, model%d) - phi%penalty &
                  + sum(penalty_term(w, model%y, model%c, s%row_lower, s%row_upper, &
                                     multiplier(w, model%y, model%c, s%row_lower, s%row_upper)))
      end associate
   end function promised_change

   pure subroutine drop_anchor(self, value, slope)
      type(newton_t), intent(inout) :: self
      real(dp), intent(in) :: value, slope

      self%anchor = self%solver%base
      self%anchor_step = self%solver%model%d
      self%anchor_phi = value
      self%anchor_slope = min(slope, 0.0_dp)
   end subroutine drop_anchor

   pure logical function is_sufficient(self, phi, value, t)
      type(newton_t), intent(in) :: self
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(in) :: value, t

      is_sufficient = value <= self%anchor_phi + sufficient_decrease*t*self%anchor_slope + phi%noise
   end function is_sufficient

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

   !> Shortens the anchor's step until phi falls. Failing that, returns to the anchor.
   subroutine backtrack(self, phi, on_line, value, gradient, found)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: on_line !! value belongs to the anchor's full step
      real(dp), intent(inout) :: value, gradient(phi%start%n)
      logical, intent(out) :: found

      real(dp) :: t, fraction
      integer :: attempt

      t = 1
      do attempt = 1, max_backtracks
         fraction = 0.25_dp
         if (is_finite(value) .and. (on_line .or. attempt > 1)) then
            fraction = -t*self%anchor_slope/(2*(value - self%anchor_phi - t*self%anchor_slope))
            fraction = min(max(fraction, 0.1_dp), 0.5_dp)
         end if
         t = t*fraction
         if (all(abs(t*self%anchor_step) <= eps*abs(self%anchor))) exit
         call move_to(self, phi, self%anchor, self%anchor_step, t, value, gradient)
         found = is_finite(value) .and. is_sufficient(self, phi, value, t)
         if (found .or. phi%halted) return
      end do
      found = .false.
      call move_to(self, phi, self%anchor, self%anchor_step, 0.0_dp, value, gradient)
      phi%start%progress%updates = 0
   end subroutine backtrack

   !> Takes in the step just made. Leaves J'lambda in self%force.
   subroutine learn(self, phi)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      call observe(phi, .true.)
      associate (s => phi%start)
         call transposed_product(s, self%lambda, self%force)
         if (s%settings%inner /= inner_bfgs) return
         self%x = s%x_trial - self%solver%base
         if (all(abs(self%x) <= 100*s%problem%precision*abs(s%x_trial))) return
         self%lagrangian = s%gradient + self%force - self%lagrangian
         call update_bfgs(s%n, s%hessian, self%x, self%lagrangian, s%progress%updates == 0, &
                          phi%scratch)
         s%progress%updates = s%progress%updates + 1
      end associate
   end subroutine learn

end module newton
