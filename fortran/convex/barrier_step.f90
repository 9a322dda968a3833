!> The Newton step of the interior-point method, from the engine's system
!>
!>     [ H + Z / T + rho    J'               ] [ dx ]
!>     [ J                  -(T / Z + delta) ] [ dy ].
!>
!> rho and delta are the weights of the proximal terms. rho is raised until the inertia is that of a
!> minimum.
module barrier_step
   use barrier_point, only: point_t
   use central_path, only: factorise_barriers, find_direction
   use kinds, only: dp, is_finite
   use model, only: build_model, least_weight, model_t
   use outcomes, only: out_of_memory, unaccepted
   use path_point, only: direction_t, mean_product
   use subproblem, only: check_limits, subproblem_t
   use truncated_newton, only: find_correction
   implicit none
   private
   public :: weights_t, find_stationarity, find_newton_step, solve_for_target, set_row_residuals
   public :: set_delta, damp_next_step, to_probe, to_step, to_correct

   !> What a direction is for: to choose mu; to be the step; to be its second-order correction.
   enum, bind(c)
      enumerator :: to_probe, to_step, to_correct
   end enum

   !> The proximal terms, in the scaled problem.
   type :: weights_t
      real(dp) :: rho = 0      !! what the inertia called for, at this step
      real(dp) :: last_rho = 0 !! and when it last called for any
      real(dp) :: delta = least_weight
      logical :: is_nonconvex = .false.  !! the inertia has been wrong at some step
      logical :: is_damped = .false.     !! the next step starts with last_rho, and not with 0
      logical :: is_held = .false.       !! the centre is that in `centre`, and not the iterate
      real(dp), allocatable :: centre(:) !! x and y
   end type weights_t

   !> rho grows by the first factor, from the second or from a third of its last value.
   real(dp), parameter :: rho_growth = 8, first_rho = 1.0e-4_dp, largest_rho = 1.0e30_dp
   !> It also serves as a trust region: it grows while a step would move some x by the first of
   !> these times its size; or by the second, once negative curvature has been met.
   real(dp), parameter :: convex_radius = 1.0e2_dp, nonconvex_radius = 1
   !> Far from the rows the multipliers, and so the Hessian, are poor. The primal weight is then at
   !> least this part of the violation, up to first_rho, as in the Levenberg-Marquardt method.
   real(dp), parameter :: rho_per_violation = 1.0e-2_dp
   real(dp), parameter :: least_moving_delta = 1.0e-20_dp
   !> A solve is refined to the first part of the KKT error, and fails beyond the second part of its
   !> right side.
   real(dp), parameter :: accuracy = 1.0e-4_dp, largest_error = 1.0e-3_dp

contains

   !> The residual of stationarity at the iterate, in path%residual(:n). Requires qp%jty.
   pure subroutine find_stationarity(weights, point, qp, phi)
      type(weights_t), intent(in) :: weights
      type(point_t), intent(in) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(in) :: phi

      integer :: j, k

      associate (s => phi%start, path => qp%engine%path, r => qp%engine%path%residual, &
                 n => phi%start%n)
         r(:n) = s%gradient + qp%jty
         if (weights%is_held .and. s%settings%proximal /= 0) then
            r(:n) = r(:n) + weights%delta*point%f_scale*(point%v(:n) - weights%centre(:n)) &
                    /point%scale(:n)**2
         end if
         where (s%lower >= s%upper) r(:n) = 0
         do k = 1, path%inequalities
            j = path%component(k)
            if (j <= n) r(j) = r(j) + path%sign(k)*path%z(k)
         end do
      end associate
   end subroutine find_stationarity

   !> Makes the next directions remove the row residuals r, but for the dual proximal term.
   pure subroutine set_row_residuals(qp, r)
      type(model_t), intent(inout) :: qp
      real(dp), intent(in) :: r(qp%engine%problem%m)

      integer :: j, k

      associate (path => qp%engine%path, p => qp%engine%problem, n => qp%engine%problem%n)
         path%residual(n + 1:) = r - p%weight(n + 1:)*(qp%y - p%centre(n + 1:))
         path%primal_error = max(maxval(abs(path%residual(n + 1:))/p%metric(n + 1:)), 0.0_dp)
         do k = 1, path%inequalities
            j = path%component(k)
            path%slack_residual(k) = 0
            if (j > n) path%slack_residual(k) = path%sign(k)*path%residual(j)
         end do
         where (p%lower(n + 1:) < p%upper(n + 1:)) path%residual(n + 1:) = 0
      end associate
   end subroutine set_row_residuals

   !> The dual proximal term leaves a residual of delta dy, which must stay well below r.
   pure subroutine set_delta(weights, point, qp, tol)
      type(weights_t), intent(inout) :: weights
      type(point_t), intent(in) :: point
      type(model_t), intent(in) :: qp
      real(dp), intent(in) :: tol

      real(dp) :: violation, multiplier

      associate (scale => point%scale(qp%engine%problem%n + 1:))
         violation = max(maxval(abs(point%r)/scale), tol/100)
         multiplier = max(maxval(abs(qp%y)*scale), point%f_scale)/point%f_scale
      end associate
      weights%delta = min(max(violation/(100*multiplier), least_moving_delta), least_weight)
   end subroutine set_delta

   !> If the line search took only a small part of a lightly regularised step, the model was too
   !> flat, and the next step gets a larger rho.
   pure subroutine damp_next_step(weights, part)
      type(weights_t), intent(inout) :: weights
      real(dp), intent(in) :: part

      weights%is_damped = part < 0.1_dp .and. weights%rho < 0.1_dp
      if (weights%is_damped) weights%last_rho = max(rho_growth*weights%rho, first_rho)
   end subroutine damp_next_step

   !> Factorises with the least rho that will do, and leaves the step towards t z = mu in the path.
   !> Requires `load_model` and `find_stationarity`.
   subroutine find_newton_step(weights, point, qp, phi, mu, found)
      type(weights_t), intent(inout) :: weights
      type(point_t), intent(in) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: mu
      logical, intent(out) :: found

      integer :: status

      weights%rho = merge(weights%last_rho, 0.0_dp, weights%is_damped)
      associate (e => qp%engine, path => qp%engine%path, n => phi%start%n)
         do while (weights%rho < largest_rho .and. phi%outcome == unaccepted)
            call set_weights(weights, point, qp, phi)
            call factorise_barriers(path, e%problem, e%system, phi%timer, status)
            if (status == out_of_memory) phi%outcome = out_of_memory
            call check_limits(phi)
            if (e%system%indefinite) weights%is_nonconvex = .true.
            if (status == 0 .and. .not. e%system%indefinite) then
               path%target = mu*point%f_scale
               call solve_for_target(point, qp, phi, path%step, merge(to_probe, to_step, mu <= 0), &
                                     found)
               if (found) found = is_within_radius(weights, point, n, path%step%v)
               if (found .and. weights%rho > 0) weights%last_rho = weights%rho
               if (found) return
            end if
            weights%rho = max(rho_growth*weights%rho, least_weight, &
                              merge(weights%last_rho/3, first_rho, weights%last_rho > 0))
         end do
      end associate
      found = .false.
   end subroutine find_newton_step

   !> A step that stays long under a weight of 1 is one that the rows demand.
   pure logical function is_within_radius(weights, point, n, dx)
      type(weights_t), intent(in) :: weights
      type(point_t), intent(in) :: point
      integer, intent(in) :: n
      real(dp), intent(in) :: dx(n)

      real(dp) :: radius

      radius = merge(nonconvex_radius, convex_radius, weights%is_nonconvex)
      is_within_radius = weights%rho > 1 .or. &
                         all(abs(dx) <= radius*(point%scale(:n) + abs(point%v(:n))))
   end function is_within_radius

   subroutine set_weights(weights, point, qp, phi)
      type(weights_t), intent(in) :: weights
      type(point_t), intent(in) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi

      real(dp) :: rho

      associate (s => phi%start, path => qp%engine%path, p => qp%engine%problem, n => phi%start%n)
         call build_model(qp, phi, 0.0_dp, weights%delta)
         p%lower = s%low
         p%upper = s%high
         rho = max(weights%rho, &
                   min(rho_per_violation*maxval(abs(point%r)/point%scale(n + 1:)), first_rho))
         if (weights%is_held) then
            p%centre(n + 1:) = weights%centre(n + 1:)
            if (s%settings%proximal /= 0) rho = rho + weights%delta
         end if
         p%weight(:n) = p%weight(:n) + rho*point%f_scale/point%scale(:n)**2
         p%weight(n + 1:) = weights%delta*point%scale(n + 1:)**2/point%f_scale
         call set_row_residuals(qp, point%r)
         path%dual_error = maxval(abs(path%residual(:n))/p%metric(:n))
         path%mu = mean_product(path)
         path%extent = sqrt(point%f_scale)
      end associate
   end subroutine set_weights

   !> The Newton step towards t z = path%target, with the lengths of the fraction-to-the-boundary
   !> rule.
   subroutine solve_for_target(point, qp, phi, step, purpose, found)
      type(point_t), intent(in) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      type(direction_t), intent(inout) :: step
      integer, intent(in) :: purpose
      logical, intent(out) :: found

      real(dp) :: tau
      integer :: status

      associate (e => qp%engine, n => phi%start%n)
         call find_direction(e%path, e%problem, e%system, phi%timer, accuracy, step, status)
         if (status == 0 .and. size(qp%krylov) > 0 .and. purpose /= to_probe) then
            ! After a trial point, the host can no longer give products at the iterate.
            if (purpose == to_step) call find_correction(qp, phi, step%v)
            e%path%residual(:n) = e%path%residual(:n) - qp%change
            call find_direction(e%path, e%problem, e%system, phi%timer, accuracy, step, status)
            e%path%residual(:n) = e%path%residual(:n) + qp%change
         end if
         found = status == 0 .and. .not. phi%halted .and. step%error <= largest_error .and. &
                 .not. e%system%indefinite
         tau = min(max(0.99_dp, 1 - point%mu), 1 - 1.0e-8_dp)
         step%primal = tau/max(tau, maxval(-step%t/e%path%t))
         step%dual = tau/max(tau, maxval(-step%z/e%path%z))
         found = found .and. is_finite(step%primal + step%dual)
      end associate
   end subroutine solve_for_target

end module barrier_step
