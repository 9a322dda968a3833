!> The restoration phase, which is the proximal method of multipliers itself. The centre (x^k, y^k)
!> is held, and steps descend on the barrier form of phi, equation (2) with 1 / c = delta:
!>
!>     f - mu sum log t + y^k'r + |r|^2 / (2 delta) + delta |x - x^k|^2 / 2.
!>
!> The centre moves when the method's acceptance test holds. The error in that test is the Newton
!> decrement, and the Newton step takes the place of the extragradient step. If the rows conflict,
!> delta falls, x tends to a point of least violation, and y to a certificate.
module restoration
   use acceptance, only: is_acceptable, trial_t
   use armijo, only: sufficient_decrease
   use barrier_point, only: barrier_slope, largest_multiplier, point_t
   use barrier_step, only: weights_t
   use filter, only: try_step
   use iterates, only: try_derivatives
   use kinds, only: dp
   use matrices, only: multiply
   use model, only: model_t
   use path_point, only: gather_multipliers
   use starts, only: transposed_product
   use subproblem, only: subproblem_t
   implicit none
   private
   public :: restoration_t, begin_restoration, search_restoration, has_stalled

   type :: restoration_t
      real(dp) :: first_theta, last_theta !! the violation on entry, and when the centre last moved
      integer :: without_progress         !! moves of the centre that did not reduce it
      integer :: steps                    !! since the centre last moved
   end type restoration_t

   real(dp), parameter :: least_delta = 1.0e-14_dp
   !> The phase ends when the violation has fallen to this part.
   real(dp), parameter :: enough = 0.1_dp
   integer, parameter :: max_halvings = 40, max_without_progress = 8, max_subproblem_steps = 30

contains

   !> Chooses delta so that the penalty's gradient is ten times that of f.
   subroutine begin_restoration(self, weights, point, qp, phi)
      type(restoration_t), intent(out) :: self
      type(weights_t), intent(inout) :: weights
      type(point_t), intent(inout) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi

      real(dp) :: violation, gradient

      associate (n => phi%start%n, path => qp%engine%path)
         self = restoration_t(point%theta, point%theta, 0, 0)
         violation = maxval(abs(point%r)/point%scale(n + 1:))
         gradient = max(maxval(abs(phi%start%gradient)*point%scale(:n))/point%f_scale, 1.0_dp)
         weights%is_held = .true.
         weights%delta = min(max(violation/(10*gradient), least_delta), 1.0_dp)
         point%mu = max(point%mu, min(violation, 0.1_dp))
         path%z = min(max(path%z, 0.01_dp*point%mu*point%f_scale/path%t), &
                      100*point%mu*point%f_scale/path%t)
         if (any(abs(qp%y)*point%scale(n + 1:) > largest_multiplier*point%f_scale)) qp%y = 0
         weights%centre(:n) = point%v(:n)
         weights%centre(n + 1:) = qp%y
         path%v(n + 1:) = qp%y
         call gather_multipliers(path, qp%engine%problem)
         qp%y = path%v(n + 1:)
         call transposed_product(phi%start, qp%y, qp%jty)
      end associate
   end subroutine begin_restoration

   !> Whether the violation has stopped falling, at what is then a point of least violation; or
   !> a subproblem is taking too long, and needs another scaling.
   pure logical function has_stalled(self)
      type(restoration_t), intent(in) :: self

      has_stalled = self%without_progress >= max_without_progress .or. &
                    self%steps >= max_subproblem_steps
   end function has_stalled

   !> Armijo's rule along the path's step, and then the acceptance test. The length is 0 on failure.
   subroutine search_restoration(self, weights, point, qp, phi, length)
      type(restoration_t), intent(inout) :: self
      type(weights_t), intent(inout) :: weights
      type(point_t), intent(inout) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(out) :: length

      real(dp) :: here, slope, noise
      integer :: halving

      associate (step => qp%engine%path%step, s => phi%start)
         here = merit(weights, point, phi, point%f, point%logs, point%v, point%r)
         slope = merit_slope(weights, point, qp, phi)
         noise = phi%noise/point%f_scale + 10*s%problem%precision*abs(here)
         length = step%primal
         do halving = 0, max_halvings
            if (try_step(point, qp, phi, step, length)) then
               if (merit(weights, point, phi, s%progress%f, point%logs_trial, point%trial, &
                         point%r_trial) <= here + sufficient_decrease*length*slope + noise) then
                  if (try_derivatives(phi)) exit
               end if
            end if
            length = merge(0.0_dp, length/2, phi%halted .or. halving == max_halvings)
            if (length <= 0) return
         end do
      end associate
      call test_centre(self, weights, point, qp, phi, max(-slope - noise, 0.0_dp), length)
      if (point%theta_trial <= enough*self%first_theta) weights%is_held = .false.
   end subroutine search_restoration

   !> Moves the centre to the trial point if the test holds, and lowers delta if the violation
   !> fell slowly, or if the full step shows that the subproblem was easy.
   subroutine test_centre(self, weights, point, qp, phi, decrement, length)
      type(restoration_t), intent(inout) :: self
      type(weights_t), intent(inout) :: weights
      type(point_t), intent(in) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(in) :: decrement, length

      type(trial_t) :: trial

      associate (n => phi%start%n, y => qp%rows, centre => weights%centre, scale => point%scale, &
                 delta => weights%delta)
         y = qp%y + length*qp%engine%path%step%v(n + 1:)
         trial = trial_t(decrement, delta*sum(((point%trial(:n) - centre(:n))/scale(:n))**2), &
                         delta*sum(((y - centre(n + 1:))*scale(n + 1:)/point%f_scale)**2), 0, delta)
         self%steps = self%steps + 1
         if (.not. is_acceptable(phi%start%settings%criterion, phi%tolerance, trial)) return
         self%steps = 0
         centre(:n) = point%trial(:n)
         centre(n + 1:) = y
         if (point%theta_trial > self%last_theta/4 .or. length >= 1) then
            delta = max(delta/10, least_delta)
         end if
      end associate
      self%without_progress = merge(self%without_progress + 1, 0, &
                                    point%theta_trial > 0.99_dp*self%last_theta)
      self%last_theta = point%theta_trial
   end subroutine test_centre

   !> phi, scaled.
   pure real(dp) function merit(weights, point, phi, f, logs, v, r)
      type(weights_t), intent(in) :: weights
      type(point_t), intent(in) :: point
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(in) :: f, logs, v(phi%start%n), r(phi%start%m)

      associate (n => phi%start%n, centre => weights%centre, scale => point%scale)
         merit = (f + sum(centre(n + 1:)*r))/point%f_scale - point%mu*logs &
                 + sum((r/scale(n + 1:))**2)/(2*weights%delta)
         if (phi%start%settings%proximal == 0) return
         merit = merit + weights%delta*sum(((v - centre(:n))/scale(:n))**2)/2
      end associate
   end function merit

   real(dp) function merit_slope(weights, point, qp, phi) result(slope)
      type(weights_t), intent(in) :: weights
      type(point_t), intent(in) :: point
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(in) :: phi

      integer :: j, k

      associate (n => phi%start%n, centre => weights%centre, scale => point%scale, dr => qp%rows, &
                 path => qp%engine%path, step => qp%engine%path%step)
         path%work(n + 1:) = 0
         do k = 1, path%inequalities
            j = path%component(k)
            if (j > n) path%work(j) = -path%sign(k)*step%t(k)
         end do
         call multiply(phi%start%problem%lapack, qp%engine%problem%rows, step%v, dr)
         dr = dr - path%work(n + 1:)
         slope = (barrier_slope(point, qp) + sum(centre(n + 1:)*dr))/point%f_scale &
                 + sum(point%r*dr/scale(n + 1:)**2)/weights%delta
         if (phi%start%settings%proximal /= 0) slope = slope &
            + weights%delta*sum((point%v(:n) - centre(:n))*step%v(:n)/scale(:n)**2)
         slope = min(slope, 0.0_dp)
      end associate
   end function merit_slope

end module restoration
