!> What precedes the SQP steps of a subproblem: the scaling, and the choice of hard rows.
module newton_setup
   use bfgs, only: reset_bfgs
   use equilibration, only: find_scaling, power_of_two
   use gradient_differences, only: estimate_hessian_diagonal
   use history, only: store_iterate
   use kinds, only: dp, infinity, is_finite
   use line_search, only: step_within
   use matrices, only: multiply_magnitudes
   use metric, only: set_metric
   use model, only: build_model, load_matrices, minimise_model
   use newton, only: evaluate_hessian, newton_t
   use outcomes, only: unaccepted
   use records, only: inner_bfgs, inner_hessian
   use starts, only: start_t
   use subproblem, only: call_functions, record_iterate, subproblem_t
   use termination, only: rounding
   use vectors, only: one_norm
   implicit none
   private
   public :: prepare_newton

   !> The variables are badly scaled if the entries of the gradient, or of the Hessian diagonal,
   !> differ by these factors at x0.
   real(dp), parameter :: bad_gradient_ratio = 100, bad_diagonal_ratio = 1.0e2_dp
   !> A variable without curvature gets this much in the first estimate, in the scaled problem.
   real(dp), parameter :: least_curvature = 1.0e-2_dp

contains

   subroutine prepare_newton(self, phi, first, rescaled)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: first
      logical, intent(out) :: rescaled !! the scales are new

      logical :: is_violated

      associate (s => phi%start, progress => phi%start%progress)
         self%lambda = merge(s%y, 0.0_dp, is_finite(merge(s%row_upper, s%row_lower, s%y > 0)))
         self%has_hessian = .false.
         rescaled = s%settings%scaled /= 0
         ! While rows are violated, their multipliers grow with c, and say nothing of curvature.
         is_violated = .not. first .and. progress%residuals%primal > s%settings%tol
         if (s%settings%inner == inner_hessian) then
            call evaluate_hessian(self, phi)
            rescaled = rescaled .and. .not. is_violated
         else if (rescaled .and. rescaling_is_due(s, first)) then
            self%rows = merge(0.0_dp, self%lambda, is_violated)
            if (s%problem%has_diagonal == 0) call estimate_hessian_diagonal(phi, self%rows)
            call set_diagonal(s)
            progress%scaled_at = progress%evaluations
         else
            rescaled = .false.
            if (progress%updates == 0) call reset_bfgs(s%n, s%hessian, progress%kappa, s%scale)
         end if
         if (phi%outcome == unaccepted .and. rescaled) call equilibrate_variables(self, phi)
         if (phi%outcome /= unaccepted) return
         call mark_hard_rows(phi, 0.0_dp)
         if (first .and. any(s%hard(s%m_nonlinear + 1:) <= 0)) call project(self, phi, rescaled)
         phi%has_hard_rows = any(s%hard > 0)
         phi%y_hard = self%lambda
      end associate
   end subroutine prepare_newton

   !> Whether to estimate the Hessian diagonal and rescale. That costs an evaluation for each
   !> variable, unless finite differences of f already give it.
   pure logical function rescaling_is_due(s, first)
      type(start_t), intent(in) :: s
      logical, intent(in) :: first

      associate (progress => s%progress)
         if (.not. first) then
            rescaling_is_due = progress%evaluations - progress%scaled_at > &
                               merge(10 + 2*s%n, 30 + 6*s%n, progress%outcome == unaccepted)
         else if (progress%updates > 0) then
            rescaling_is_due = .false.
         else if (maxval(s%scale) > minval(s%scale)) then
            rescaling_is_due = .true.
         else if (s%problem%has_diagonal /= 0) then
            rescaling_is_due = max_over_min(s%hessian_diagonal) > bad_diagonal_ratio
         else
            rescaling_is_due = max_over_min(s%gradient) > bad_gradient_ratio*s%n
         end if
      end associate
   end function rescaling_is_due

   pure real(dp) function max_over_min(values)
      real(dp), intent(in) :: values(:)

      max_over_min = maxval(abs(values))/minval(abs(values), abs(values) > 0)
   end function max_over_min

   subroutine set_diagonal(s)
      type(start_t), intent(inout) :: s

      s%hessian = 0
      s%hessian(::s%n + 1) = s%hessian_diagonal
      s%progress%updates = 1
   end subroutine set_diagonal

   !> Scales the variables by equilibrating the KKT matrix, with the Hessian or its diagonal.
   subroutine equilibrate_variables(self, phi)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      real(dp) :: length

      call load_matrices(self%model, phi)
      if (phi%outcome /= unaccepted) return
      associate (s => phi%start, e => self%model%engine, n => phi%start%n)
         e%scratch(:n) = s%x_trial
         e%scratch(n + 1:) = s%g
         call find_scaling(e%problem%matrix, .true., e%problem%rows, s%gradient, e%scratch, &
                           s%low, s%high, e%scaling, length, e%system%directions)
         if (s%settings%inner == inner_bfgs) then
            s%hessian(::n + 1) = merge(s%hessian_diagonal, least_curvature/e%scaling(:n)**2, &
                                       s%hessian_diagonal > 0)
         end if
         if (s%settings%own_scales == 0) return
         length = power_of_two(length)
         s%scale = e%scaling(:n)*length
         s%progress%length = 1
         s%progress%curvature = length**2
      end associate
   end subroutine equilibrate_variables

   !> A linear row that is satisfied, to within rounding and `slack` times its scale, becomes a hard
   !> constraint: all later steps satisfy it.
   subroutine mark_hard_rows(phi, slack)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: slack

      associate (s => phi%start, k => phi%start%m_nonlinear + 1, terms => phi%row_scratch)
         call multiply_magnitudes(s%problem%linear, s%x_trial, terms(k:))
         where (max(s%g(k:) - s%row_upper(k:), s%row_lower(k:) - s%g(k:)) <= rounding*terms(k:) &
                + slack*s%row_scale(k:)) s%hard(k:) = 1
      end associate
   end subroutine mark_hard_rows

   !> Projects x0 onto the linear rows, if they are feasible and the functions are finite at the
   !> projection. Otherwise the violated rows stay in the penalty.
   subroutine project(self, phi, rescaled)
      type(newton_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: rescaled

      real(dp) :: violation
      logical :: found

      associate (s => phi%start, e => self%model%engine, p => self%model%engine%problem, &
                 n => phi%start%n, k => phi%start%m_nonlinear)
         call set_metric(s, rescaled, phi%row_scratch)
         call load_matrices(self%model, phi)
         if (phi%outcome /= unaccepted) return
         self%rows = s%hard
         s%hard(k + 1:) = 1
         call build_model(self%model, phi, self%lambda, 1.0_dp)
         s%hard = self%rows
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

         call store_iterate(phi%history, s, self%lambda)
         self%x = step_within(self%model%base, e%trial(:n), s%lower, s%upper)
         call call_functions(phi, self%x)
         if (phi%halted) return
         if (.not. is_finite(s%progress%f + one_norm(n, s%gradient) + one_norm(s%m, s%g) &
                             + one_norm(size(s%jacobian), s%jacobian))) then
            call call_functions(phi, self%model%base)
            return
         end if
         call mark_hard_rows(phi, 1.0e-7_dp*violation)
         call record_iterate(phi, self%lambda)
         s%x = s%x_trial
         self%has_hessian = .false.
      end associate
   end subroutine project

end module newton_setup
