!> The structured Newton method on phi: minimise the model, then search along its step.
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
   use subproblem, only: assemble_phi, check_limits, far_out, subproblem_t, take_in, &
      test_acceptance, test_kkt
   use vectors, only: dot, one_norm
   implicit none
   private
   public :: newton_t, allocate_newton, ask_hessian, run_newton

   type :: newton_t
      type(model_t) :: model
      logical :: has_hessian                 !! the host has given it for the trial point
      real(dp), allocatable :: lambda(:)     !! the multipliers of the last model
      real(dp), allocatable :: lagrangian(:) !! its gradient with those, before the step
      real(dp), allocatable :: x(:), force(:), rows(:)
      !> The last point of proven descent, and the step planned from it.
      real(dp), allocatable :: anchor(:), anchor_step(:)
      real(dp) :: anchor_phi, anchor_slope
      real(dp) :: shift
      real(dp), allocatable :: last_step(:)  !! scaled; zero unless it was a full one
      real(dp) :: last_ratio                 !! of that step to the one before, if along it
      real(dp), allocatable :: straight(:)   !! 1 for a row that was linear along every step so far
      real(dp), allocatable :: work(:)
   end type newton_t

   real(dp), parameter :: sufficient_decrease = 1.0e-4_dp
   !> Full steps that may follow one another without a decrease in phi.
   integer, parameter :: max_excursion = 3
   integer, parameter :: max_backtracks = 30, max_shifts = 14, patience = 4
   !> Shortened steps that may pass without the miss being halved. At a kink they go on for ever,
   !> which is dear if derivatives come from differences.
   integer, parameter :: most_crawled = 20
   !> The update of rank one costs a factorisation, which larger problems are spared.
   integer, parameter :: most_for_rank_one = 400
   !> The largest c and gamma to which a subproblem is lifted, and their margin over 1 / miss^2.
   real(dp), parameter :: highest = 1.0e15_dp, boldness = 1.0e4_dp
   !> A solve that needs more than these is in trouble, which large parameters would hide.
   integer, parameter :: lifted_subproblems = 2

contains

   subroutine allocate_newton(self, start, status)
      type(newton_t), intent(out) :: self
      type(start_t), intent(in) :: start
      integer, intent(out) :: status

      associate (n => start%n, m => start%m)
         allocate (self%lambda(m), self%lagrangian(n), self%x(n), self%force(n), self%rows(m), &
                   self%anchor(n), self%anchor_step(n), self%straight(m), self%last_step(n), &
                   self%work(merge(2*n*(n + 2), 0, start%settings%inner == inner_bfgs .and. &
                                   n <= most_for_rank_one)), stat=status)
      end associate
      if (status == 0) call allocate_model(self%model, start, status)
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

      real(dp) :: slope, before, stretch, best_value, best_norm, norm
      logical :: found
      integer :: excursion, idle, crawled

      associate (s => phi%start)
         self%shift = 0
         self%straight = 1
         self%last_step = 0
         excursion = 0
         idle = 0
         crawled = 0
         best_value = value
         best_norm = big
         iterations = 0
         do while (iterations < s%settings%max_inner .and. idle < patience .and. &
                   crawled < most_crawled)
            if (excursion == 0 .and. s%settings%lifts /= 0) then
               before = value
               call lift(self, phi, iterations > 0, value, gradient)
               best_value = best_value + (value - before)
            end if
            call plan_step(self, phi, slope, found)
            if (phi%halted .or. phi%outcome /= unaccepted) return
            if (.not. found .and. excursion == 0) return
            iterations = iterations + 1
            if (excursion == 0) call drop_anchor(self, value, slope)

            if (found) then
               before = lagrangian_value(self, phi, value)
               phi%normal = self%lambda
               call find_stretch(self, phi, stretch)
               call move_to(self, phi, self%model%base, self%model%engine%trial, stretch, value, &
                            gradient)
               if (stretch > 1 .and. .not. (phi%halted .or. &
                                            is_sufficient(self, phi, value, 1.0_dp))) then
                  call move_to(self, phi, self%model%base, self%model%engine%trial, 1.0_dp, value, &
                               gradient)
               end if
               if (phi%halted) return
               found = is_finite(value)
            end if
            if (found .and. is_sufficient(self, phi, value, 1.0_dp)) then
               excursion = 0
            else if (found .and. excursion < max_excursion .and. &
                     lagrangian_value(self, phi, value) < before) then
               excursion = excursion + 1
            else
               call backtrack(self, phi, excursion == 0, value, gradient, found)
               if (phi%halted .or. .not. found) return
               excursion = 0
               self%last_step = 0
               if (s%problem%estimated /= 0) crawled = crawled + 1
            end if

            call learn(self, phi)
            call test_kkt(phi, self%lambda, self%force, .false.)
            call test_acceptance(phi, gradient)
            if (phi%outcome /= unaccepted .or. s%progress%travel > far_out) return
            if (excursion > 0) cycle
            norm = s%progress%miss**2
            idle = merge(0, idle + 1, value < best_value - phi%noise .or. norm < best_norm/2)
            if (norm < best_norm/4) crawled = 0
            best_value = min(best_value, value)
            best_norm = min(best_norm, norm)
         end do
      end associate
   end subroutine run_newton

   !> The proximal terms keep the solution of a subproblem about 1/c from that of the problem, and
   !> each further subproblem costs evaluations. So c and gamma rise as the iterates come near, as
   !> fast as the penalty of a curved row allows. A straight row that nearly holds allows any c.
   subroutine lift(self, phi, has_stepped, value, gradient)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: has_stepped
      real(dp), intent(inout) :: value, gradient(phi%start%n)

      real(dp) :: level

      associate (s => phi%start, progress => phi%start%progress)
         if (progress%travel <= 0 .or. progress%minimizations >= lifted_subproblems) return
         level = min(boldness*(progress%length/max(progress%miss, 1/big**0.25_dp))**2, highest)
         self%rows = level
         if (has_stepped .and. progress%slackness < 1.0e-3_dp*progress%length) then
            where (self%straight > 0) self%rows = highest
            if (progress%curvature > 1.0e-3_dp*progress%kappa) level = highest
         end if
         s%gamma = max(s%gamma, min(level/progress%kappa*s%scale**2, big))
         if (s%settings%proximal /= 0) phi%weight = 1/s%gamma
         s%c = max(s%c, self%rows*progress%kappa/s%row_scale**2)
      end associate
      call assemble_phi(phi, value, gradient)
   end subroutine lift

   !> At a degenerate solution, such as a double root, full steps shrink along one line by a steady
   !> ratio. This one is then stretched to their sum, unless a held row is in the way.
   subroutine find_stretch(self, phi, stretch)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(out) :: stretch

      real(dp), parameter :: steady = 1.0e-2_dp
      real(dp) :: ratio

      stretch = 1
      associate (s => phi%start, e => self%model%engine, n => phi%start%n, step => self%x)
         step = e%trial(:n)/s%scale
         ratio = dot(n, step, self%last_step)/max(dot(n, self%last_step, self%last_step), &
                                                  tiny(ratio))
         if (.not. norm2(step - ratio*self%last_step) < steady*norm2(step)) ratio = 0
         if (ratio > 0.4_dp .and. ratio < 0.9_dp) then
            if (abs(ratio - self%last_ratio) < steady) stretch = 1/(1 - ratio)
         end if
         self%last_step = merge(step, 0.0_dp, stretch <= 1)
         self%last_ratio = ratio
         if (stretch <= 1) return
         call multiply(s%problem%lapack, e%problem%rows, e%trial, self%rows)
         if (any(s%held > 0 .and. max(stretch*self%rows - e%problem%upper(n + 1:), &
                                      e%problem%lower(n + 1:) - stretch*self%rows) &
                 > 1.0e-12_dp*s%row_scale*norm2(step))) stretch = 1
         step = s%x_trial + stretch*e%trial(:n)
         if (any(max(step - s%upper, s%lower - step) > steady*abs(e%trial(:n)))) stretch = 1
         if (any(step > s%upper .or. step < s%lower) .and. any(s%held > 0)) stretch = 1
      end associate
   end subroutine find_stretch

   subroutine ask_hessian(self, phi)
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
   end subroutine ask_hessian

   !> Minimises the model at the trial point, adding curvature until it gives descent.
   subroutine plan_step(self, phi, slope, found)
      type(newton_t), target, intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(out) :: slope !! the change in phi that the step promises, to first order
      logical, intent(out) :: found

      integer :: attempt

      associate (s => phi%start)
         if (s%settings%inner == inner_hessian) then
            call ask_hessian(self, phi)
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
            if (found) slope = promised_change(self, phi)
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
   end subroutine plan_step

   !> The change in the model without its quadratic term. By convexity of P it bounds the
   !> slope of phi from above, and unlike that slope it does not grow with c.
   real(dp) function promised_change(self, phi) result(change)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(in) :: phi

      integer :: i

      associate (s => phi%start, e => self%model%engine, w => self%rows)
         call multiply(s%problem%lapack, e%problem%rows, e%trial, w)
         change = dot(s%n, e%problem%q, e%trial) - phi%penalty
         do i = 1, s%m
            if (s%held(i) > 0) then
               ! Mending what rounding has left of a violation costs this much.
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
   end function promised_change

   pure subroutine drop_anchor(self, value, slope)
      type(newton_t), intent(inout) :: self
      real(dp), intent(in) :: value, slope

      self%anchor = self%model%base
      self%anchor_step = self%model%engine%trial(:size(self%anchor))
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

      ! After a part of the step, only rows that were at their limits are sure to be so.
      associate (s => phi%start, p => self%model%engine%problem)
         where (min(abs(p%lower(s%n + 1:)), abs(p%upper(s%n + 1:))) > 1.0e-9_dp*s%row_scale &
                *s%progress%length) phi%normal = 0
      end associate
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

      call take_in(phi, self%lambda)
      associate (s => phi%start)
         call transposed_product(s, self%lambda, self%force)
         if (s%m_nonlinear > 0) then
            self%x = s%x_trial - self%model%base
            call multiply(s%problem%lapack, self%model%engine%problem%rows, self%x, self%rows)
            self%x = 1.0e-9_dp*abs(self%x) + 100*s%problem%precision*abs(s%x_trial)
            call multiply_magnitudes(self%model%engine%problem%rows, self%x, phi%row_scratch)
            where (abs(s%g - self%model%g - self%rows) > phi%row_scratch &
                   + 10*eps*abs(s%g)) self%straight = 0
         end if
         if (s%settings%inner == inner_hessian) then
            call multiply_magnitudes(self%model%engine%problem%matrix, phi%test%sizes, &
                                     s%sensitivity)
            return
         end if
         self%x = s%x_trial - self%model%base
         if (all(abs(self%x) <= 100*s%problem%precision*abs(s%x_trial))) return
         self%lagrangian = s%gradient + self%force - self%lagrangian
         if (all(abs(self%lagrangian) <= 4*s%noise .and. s%noise > 0)) return
         call update_bfgs(s%problem%lapack, s%n, s%hessian, self%x, self%lagrangian, s%scale, &
                          s%progress%updates == 0, phi%scratch, self%work)
         s%progress%updates = s%progress%updates + 1
      end associate
   end subroutine learn

end module newton
