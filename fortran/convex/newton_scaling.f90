!> The scaling that precedes a run of Newton steps, and its first quasi-Newton estimate.
module newton_scaling
   use equilibration, only: find_scaling, power_of_two
   use gradient_differences, only: estimate_hessian_diagonal
   use kinds, only: dp
   use model, only: load_model, model_t
   use outcomes, only: unaccepted
   use records, only: inner_interior_point
   use starts, only: start_t
   use subproblem, only: subproblem_t
   implicit none
   private
   public :: scale_for_newton

   !> The variables are badly scaled if the entries of the gradient, or of the Hessian diagonal,
   !> differ by these factors at x0; the first is for each variable, since some entries are small by
   !> chance.
   real(dp), parameter :: bad_gradient_ratio = 100, bad_diagonal_ratio = 1.0e2_dp
   !> A variable without curvature gets this much in the first estimate, in the scaled problem.
   real(dp), parameter :: least_curvature = 1.0e-2_dp
   !> An x below this part of the largest, as a barrier leaves it at a bound of 0, shows no size.
   !> Nor do bounds that are further apart than the second.
   real(dp), parameter :: negligible = 1.0e-6_dp, widest = 1.0e9_dp

contains

   subroutine scale_for_newton(qp, phi, first, rescaled)
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: first
      logical, intent(out) :: rescaled !! the metric must be found anew

      logical :: is_violated

      associate (s => phi%start, progress => phi%start%progress)
         rescaled = s%settings%scaled /= 0
         ! While rows are violated, their multipliers may be growing, and say nothing of curvature.
         is_violated = .not. first .and. progress%residuals%primal > s%settings%tol
         if (size(s%hessian) == 0) then
            rescaled = rescaled .and. .not. is_violated
            if (rescaled .and. qp%is_omitted(1) <= 0) call equilibrate_variables(qp, phi)
         else if (rescaled .and. rescaling_is_due(s, first)) then
            qp%rows = merge(0.0_dp, qp%y, is_violated)
            if (s%problem%has_diagonal == 0) call estimate_hessian_diagonal(phi, qp%rows)
            call set_diagonal(s)
            progress%scaled_at = progress%evaluations
            if (phi%outcome == unaccepted) call equilibrate_variables(qp, phi)
         else
            rescaled = .false.
         end if
      end associate
   end subroutine scale_for_newton

   !> Whether to estimate the Hessian diagonal and rescale. That costs an evaluation for each
   !> variable, unless finite differences of f already give it.
   logical function rescaling_is_due(s, first)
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
   subroutine equilibrate_variables(qp, phi)
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi

      real(dp) :: length

      call load_model(qp, phi)
      if (phi%outcome /= unaccepted) return
      associate (s => phi%start, e => qp%engine, n => phi%start%n)
         e%scratch(:n) = s%x_trial
         e%scratch(n + 1:) = s%g
         call find_scaling(e%problem%matrix, .true., e%problem%rows, s%gradient, e%scratch, &
                           s%low, s%high, e%scaling, length, e%system%directions)
         if (size(s%hessian) > 0) then
            s%hessian(::n + 1) = merge(s%hessian_diagonal, least_curvature/e%scaling(:n)**2, &
                                       s%hessian_diagonal > 0)
         end if
         qp%is_loaded = size(s%hessian) == 0
         if (s%settings%own_scales == 0) return
         if (s%settings%inner == inner_interior_point) then
            call enlarge_to_sizes(s, e%scaling, length)
            return
         end if
         length = power_of_two(length)
         s%scale = e%scaling(:n)*length
         s%progress%length = 1
         s%progress%curvature = length**2
      end associate
   end subroutine equilibrate_variables

   !> Equilibration sees the rows one at a time, so along a chain of them, as in a discretised
   !> differential equation, it takes one link for the size of a variable. The barrier needs true
   !> sizes, and x and the bounds show those.
   subroutine enlarge_to_sizes(s, scaling, length)
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: scaling(s%n), length

      real(dp) :: logs, common, typical, zero
      integer :: j, known

      logs = 0
      known = 0
      zero = negligible*maxval(abs(s%x_trial)/scaling)
      do j = 1, s%n
         s%scale(j) = s%upper(j) - s%lower(j)
         if (abs(s%x_trial(j)) > zero*scaling(j)) then
            s%scale(j) = min(abs(s%x_trial(j)), s%scale(j))
         else if (.not. s%scale(j) < widest) then
            s%scale(j) = 0
         end if
         if (s%scale(j) <= 0) cycle
         logs = logs + log(s%scale(j)/scaling(j))
         known = known + 1
      end do
      common = length
      if (known > 0) common = max(length, exp(logs/known))
      typical = common*exp(sum(log(scaling))/s%n)
      if (known > 0) typical = exp(sum(log(s%scale), s%scale > 0)/known)
      ! Each size is the median of three estimates; or with only two, their geometric mean.
      do j = 1, s%n
         associate (shown => s%scale(j), equilibrated => common*scaling(j))
            if (shown > 0) then
               shown = max(min(shown, equilibrated), min(max(shown, equilibrated), typical))
            else if (abs(s%x_trial(j)) > 0) then
               ! Its entries of the Jacobian may be negligible too, and mislead the equilibration.
               shown = typical
            else
               shown = sqrt(equilibrated*typical)
            end if
         end associate
      end do
      where (s%lower < s%upper) s%scale = min(s%scale, s%upper - s%lower)
      s%scale = power_of_two(s%scale)
      s%progress%length = 1
      s%progress%curvature = 0
   end subroutine enlarge_to_sizes

end module newton_scaling
