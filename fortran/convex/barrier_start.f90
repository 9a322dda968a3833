!> The first iterate of the interior-point method.
!>
!> A cold start is IPOPT's, in the scaled problem. A warm start keeps its multipliers, and the push
!> from the limits, z and mu all shrink with its KKT error.
module barrier_start
   use barrier_point, only: bound_push, largest_multiplier, max_pushes, move_inside, push_at, &
                            point_t, set_distances, &
                            set_slacks
   use history, only: store_iterate
   use iterates, only: try_derivatives, try_values, return_to_base, test_iterate
   use kinds, only: dp
   use model, only: build_model, least_weight, load_model, model_t
   use newton_system, only: factorise, solve_system
   use outcomes, only: out_of_memory, unaccepted
   use path_point, only: gather_multipliers
   use starts, only: transposed_product
   use subproblem, only: check_limits, record_iterate, subproblem_t
   implicit none
   private
   public :: start_barrier

   real(dp), parameter :: first_mu = 0.1_dp, least_error = 1.0e-8_dp

contains

   !> Requires that the trial point has been tested with qp%y.
   subroutine start_barrier(point, qp, phi, is_warm)
      type(point_t), intent(inout) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: is_warm

      real(dp) :: error, estimate
      logical :: needs_estimate
      integer :: j, k, status

      associate (s => phi%start, path => qp%engine%path, n => phi%start%n)
         error = 1
         if (is_warm) error = min(max(s%progress%kkt_error/s%progress%length, least_error), 1.0_dp)
         if (error >= 1 .and. any(abs(qp%y)*point%scale(n + 1:) > &
                                  largest_multiplier*point%f_scale)) qp%y = 0
         call push_inside(point, qp, phi, bound_push*error)
         if (phi%outcome /= unaccepted) return
         call transposed_product(s, qp%y, qp%jty)
         call set_slacks(point, s, bound_push*error)
         call set_distances(point, qp, s, status)
         if (status /= 0) phi%outcome = out_of_memory
         if (status /= 0) return
         point%mu = first_mu*error
         do k = 1, path%inequalities
            j = path%component(k)
            path%z(k) = error*point%f_scale/max(path%t(k), point%scale(j))
            if (.not. is_warm) cycle
            if (j <= n) estimate = -(s%gradient(j) + qp%jty(j))
            if (j > n) estimate = qp%y(j - n)
            path%z(k) = max(path%z(k), min(path%sign(k)*estimate, &
                                           1.0e2_dp*error*point%f_scale/path%t(k)))
         end do
         path%v(n + 1:) = qp%y
         call gather_multipliers(path, qp%engine%problem)
         needs_estimate = all(abs(qp%y) <= 0) .and. any(s%row_lower >= s%row_upper)
         qp%y = path%v(n + 1:)
         if (needs_estimate) call estimate_multipliers(point, qp, phi)
         qp%has_hessian = .false.
         if (phi%outcome == unaccepted) call test_iterate(qp, phi)
      end associate
   end subroutine start_barrier

   !> Moves the trial point inside its bounds; less far, if the functions are not finite there.
   subroutine push_inside(point, qp, phi, push)
      type(point_t), intent(inout) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: push

      integer :: attempt

      associate (s => phi%start, n => phi%start%n, x => point%trial(:phi%start%n))
         qp%base = s%x_trial
         call store_iterate(phi%history, s, qp%y)
         do attempt = 0, max_pushes - 1
            x = move_inside(qp%base, s%lower, s%upper, point%scale(:n), push_at(attempt, push))
            if (all(abs(x - qp%base) <= 0)) exit
            if (.not. try_values(phi, x)) cycle
            if (.not. try_derivatives(phi)) cycle
            call record_iterate(phi, qp%y)
            qp%is_loaded = .false.
            return
         end do
         if (.not. phi%halted) call return_to_base(qp, phi)
      end associate
   end subroutine push_inside

   !> The multipliers of the equalities that leave the least residual of stationarity.
   subroutine estimate_multipliers(point, qp, phi)
      type(point_t), intent(in) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi

      real(dp) :: error
      integer :: j, k, status

      call test_iterate(qp, phi)
      call load_model(qp, phi)
      if (phi%outcome /= unaccepted) return
      call build_model(qp, phi, 0.0_dp, least_weight)
      associate (s => phi%start, e => qp%engine, path => qp%engine%path, n => phi%start%n, &
                 u => qp%engine%path%work)
         e%system%in_system(:n) = s%lower < s%upper
         e%system%in_system(n + 1:) = s%row_lower >= s%row_upper
         e%system%d = e%problem%metric**2
         e%system%d(n + 1:) = 1.0e-8_dp*e%system%d(n + 1:)
         u(:n) = -(s%gradient + qp%jty)
         u(n + 1:) = 0
         do k = 1, path%inequalities
            j = path%component(k)
            if (j <= n) u(j) = u(j) - path%sign(k)*path%z(k)
         end do
         e%problem%is_zero = .true.
         call factorise(e%system, e%problem, phi%timer, status)
         if (status == 0) then
            call solve_system(e%system, e%problem, phi%timer, u, 1.0_dp, error, status)
         end if
         e%problem%is_zero = .false.
         e%system%current = .false.
         if (status == out_of_memory) phi%outcome = out_of_memory
         call check_limits(phi)
         if (status /= 0) return
         if (all(abs(u(n + 1:))*point%scale(n + 1:) <= largest_multiplier*point%f_scale)) then
            qp%y = qp%y + u(n + 1:)
         end if
      end associate
   end subroutine estimate_multipliers

end module barrier_start
