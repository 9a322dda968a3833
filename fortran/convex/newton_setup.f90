!> What precedes the Newton steps of a subproblem: the variables' scales, and the rows to hold.
module newton_setup
   use bfgs, only: reset_bfgs
   use equilibration, only: find_scaling, power_of_two
   use history, only: remember
   use kinds, only: dp, infinity, is_finite
   use line_search, only: step_within
   use matrices, only: multiply_magnitudes
   use metric, only: set_metric
   use model, only: build_model, load_matrices, minimise_model
   use newton, only: ask_hessian, newton_t
   use outcomes, only: unaccepted
   use probing, only: probe_curvatures
   use records, only: inner_bfgs, inner_hessian
   use starts, only: start_t
   use subproblem, only: call_functions, subproblem_t, take_in
   use termination, only: rounding
   use vectors, only: one_norm
   implicit none
   private
   public :: prepare_newton

   !> Forces or curvatures that differ by these factors at the start show unlike scales.
   real(dp), parameter :: odd_forces = 100, odd_curvatures = 1.0e2_dp
   !> A variable without curvature gets this much in the first estimate, in the scaled problem.
   real(dp), parameter :: least_curvature = 1.0e-2_dp

contains

   subroutine prepare_newton(self, phi, first, afresh)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: first
      logical, intent(out) :: afresh !! the scales are new

      logical :: conflict

      associate (s => phi%start, progress => phi%start%progress)
         self%lambda = merge(s%y, 0.0_dp, is_finite(merge(s%row_upper, s%row_lower, s%y > 0)))
         self%has_hessian = .false.
         afresh = s%settings%scaled /= 0
         ! While rows are violated, their multipliers grow with c, and say nothing of curvature.
         conflict = .not. first .and. progress%residuals%primal > s%settings%tol
         if (s%settings%inner == inner_hessian) then
            call ask_hessian(self, phi)
            afresh = afresh .and. .not. conflict
         else if (afresh .and. is_due(s, first)) then
            self%rows = merge(0.0_dp, self%lambda, conflict)
            if (s%problem%has_bend == 0) call probe_curvatures(phi, self%rows, self%x, self%force)
            call set_diagonal(s)
            progress%scaled_at = progress%evaluations
         else
            afresh = .false.
            if (progress%updates == 0) call reset_bfgs(s%n, s%hessian, progress%kappa, s%scale)
         end if
         if (phi%outcome == unaccepted .and. afresh) call take_scales(self, phi)
         if (phi%outcome /= unaccepted) return
         call hold_rows(phi, 0.0_dp)
         if (first .and. any(s%held(s%m_nonlinear + 1:) <= 0)) call project(self, phi, afresh)
         phi%holds_rows = any(s%held > 0)
         phi%normal = self%lambda
      end associate
   end subroutine prepare_newton

   !> Measuring the curvatures costs an evaluation for each variable, unless differences give them.
   pure logical function is_due(s, first)
      type(start_t), intent(in) :: s
      logical, intent(in) :: first

      associate (progress => s%progress)
         if (.not. first) then
            is_due = progress%evaluations - progress%scaled_at > &
                     merge(10 + 2*s%n, 30 + 6*s%n, progress%outcome == unaccepted)
         else if (progress%updates > 0) then
            is_due = .false.
         else if (maxval(s%scale) > minval(s%scale)) then
            is_due = .true.
         else if (s%problem%has_bend /= 0) then
            is_due = spread_of(s%bend) > odd_curvatures
         else
            is_due = spread_of(s%gradient) > odd_forces*s%n
         end if
      end associate
   end function is_due

   pure real(dp) function spread_of(values)
      real(dp), intent(in) :: values(:)

      spread_of = maxval(abs(values))/minval(abs(values), abs(values) > 0)
   end function spread_of

   subroutine set_diagonal(s)
      type(start_t), intent(inout) :: s

      s%hessian = 0
      s%hessian(::s%n + 1) = s%bend
      s%progress%updates = 1
   end subroutine set_diagonal

   !> From the Hessian, or the diagonal estimate, with the Jacobian.
   subroutine take_scales(self, phi)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      real(dp) :: length

      call load_matrices(self%model, phi)
      if (phi%outcome /= unaccepted) return
      associate (s => phi%start, e => self%model%engine, n => phi%start%n)
         e%scratch(:n) = s%x_trial
         e%scratch(n + 1:) = s%g
         call find_scaling(e%problem%matrix, .true., e%problem%rows, s%gradient, e%scratch, &
                           s%low, s%high, e%unit, length, e%system%directions)
         if (s%settings%inner == inner_bfgs) then
            s%hessian(::n + 1) = merge(s%bend, least_curvature/e%unit(:n)**2, s%bend > 0)
         end if
         if (s%settings%own_scales == 0) return
         length = power_of_two(length)
         s%scale = e%unit(:n)*length
         s%progress%length = 1
         s%progress%curvature = length**2
      end associate
   end subroutine take_scales

   !> A linear row that holds, to within rounding and `slack` times its scale, is held from now on.
   subroutine hold_rows(phi, slack)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: slack

      associate (s => phi%start, k => phi%start%m_nonlinear + 1, terms => phi%row_scratch)
         call multiply_magnitudes(s%problem%linear, s%x_trial, terms(k:))
         where (max(s%g(k:) - s%row_upper(k:), s%row_lower(k:) - s%g(k:)) <= &
                rounding*terms(k:) + slack*s%row_scale(k:)) s%held(k:) = 1
      end associate
   end subroutine hold_rows

   !> Moves the start to the nearest point at which the linear rows hold, if there is one and the
   !> functions are finite there. Otherwise the penalty deals with the rows that do not hold.
   subroutine project(self, phi, afresh)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: afresh

      real(dp) :: violation
      logical :: found

      associate (s => phi%start, e => self%model%engine, p => self%model%engine%problem, &
                 n => phi%start%n, k => phi%start%m_nonlinear)
         call set_metric(s, afresh, phi%row_scratch)
         call load_matrices(self%model, phi)
         if (phi%outcome /= unaccepted) return
         self%rows = s%held
         s%held(k + 1:) = 1
         call build_model(self%model, phi, self%lambda, 1.0_dp)
         s%held = self%rows
         e%trial = 0
         p%q = 0
         p%centre = 0
         p%lower(n + 1:n + k) = -infinity()
         p%upper(n + 1:n + k) = infinity()
         violation = maxval(max(p%lower(n + k + 1:), -p%upper(n + k + 1:))/s%row_scale(k + 1:))
         p%length = violation*sqrt(s%progress%kappa)
         p%is_zero = .true.
         call minimise_model(self%model, phi, found)
         p%is_zero = .false.
         if (phi%outcome /= unaccepted .or. .not. found) return
         if (maxval(abs(e%trial(n + 1:))*p%metric(n + 1:)) > 1.0e7_dp*p%length) return

         call remember(phi%history, s, self%lambda)
         self%x = step_within(self%model%base, e%trial(:n), s%lower, s%upper)
         call call_functions(phi, self%x)
         if (phi%halted) return
         if (.not. is_finite(s%progress%f + one_norm(n, s%gradient) + one_norm(s%m, s%g) &
                             + one_norm(size(s%jacobian), s%jacobian))) then
            call call_functions(phi, self%model%base)
            return
         end if
         call hold_rows(phi, 1.0e-7_dp*violation)
         call take_in(phi, self%lambda)
         s%x = s%x_trial
         self%has_hessian = .false.
      end associate
   end subroutine project

end module newton_setup
