!> Estimates from successive iterates: the distance from the start, and secant curvatures.
module history
   use kinds, only: dp, eps, is_finite
   use records, only: inner_lbfgsb
   use starts, only: start_t, transposed_product
   use termination, only: rounding
   implicit none
   private
   public :: history_t, allocate_history, update_history, store_iterate

   !> The previous iterate.
   type :: history_t
      real(dp) :: f
      real(dp), allocatable :: x(:), gradient(:), y(:), jty(:)  !! jty is J'y of the nonlinear rows
      real(dp), allocatable :: change(:) !! workspace: the change in the Lagrangian's gradient
   end type history_t

   !> A secant estimates the Hessian at the end of its step if the step is at most this fraction of
   !> the distance from the start and of |x|, or if f is quadratic along it to this accuracy.
   real(dp), parameter :: short = 1.0e-3_dp

contains

   subroutine allocate_history(self, n, m, status)
      type(history_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%x(n), self%gradient(n), self%y(m), self%jty(n), self%change(n), stat=status)
   end subroutine allocate_history

   !> Makes the trial point, with the multipliers y, the previous iterate.
   subroutine store_iterate(self, s, y)
      type(history_t), intent(inout) :: self
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: y(s%m)

      call follow_multipliers(self, s, y)
      self%f = s%progress%f
      self%x = s%x_trial
      self%gradient = s%gradient
      self%y = y
      if (s%m_nonlinear > 0) call transposed_product(s, self%y, self%jty, nonlinear_only=.true.)
   end subroutine store_iterate

   !> The estimates are of the Lagrangian with the previous multipliers. If those have collapsed, so
   !> may its Hessian and its noise, which would else excuse any residual.
   pure subroutine follow_multipliers(self, s, y)
      type(history_t), intent(in) :: self
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: y(s%m)

      real(dp) :: before, now

      associate (k => s%m_nonlinear)
         before = maxval(abs(self%y(:k))*s%row_scale(:k))
         now = 2*max(maxval(abs(y(:k))*s%row_scale(:k)), maxval(abs(s%gradient)*s%scale))
      end associate
      if (.not. now < before) return
      s%hessian_terms = (now/before)*s%hessian_terms
      s%noise = (now/before)*s%noise
   end subroutine follow_multipliers

   !> Updates the estimates from the step to the trial point, which is a new iterate with the
   !> multipliers y. Then stores that as the previous iterate.
   subroutine update_history(self, s, y, sizes, noise)
      type(history_t), intent(inout) :: self
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: y(s%m)
      real(dp), intent(in) :: sizes(s%n) !! of the termination test
      real(dp), intent(in) :: noise      !! of f

      real(dp) :: step, relative_step, step_over_distance, resolution, distance, old_distance
      real(dp) :: trapezoid, sy, ss, decay
      integer :: j

      self%change = 0
      if (s%m_nonlinear > 0) then
         call transposed_product(s, self%y, self%change, nonlinear_only=.true.)
         self%change = self%change - self%jty
      end if
      resolution = rounding*(s%problem%precision/eps)
      relative_step = 0
      step_over_distance = 0
      trapezoid = 0
      sy = 0
      ss = 0
      distance = 0
      old_distance = 0
      do j = 1, s%n
         old_distance = max(old_distance, s%max_distance(j)/s%scale(j))
         s%max_distance(j) = max(s%max_distance(j), abs(s%x_trial(j) - s%origin(j)))
         step = s%x_trial(j) - self%x(j)
         relative_step = max(relative_step, abs(step)/sizes(j))
         step_over_distance = max(step_over_distance, abs(step)/max(s%max_distance(j), tiny(step)))
         distance = max(distance, s%max_distance(j)/s%scale(j))
         trapezoid = trapezoid + step*(s%gradient(j) + self%gradient(j))/2
         sy = sy + step*(s%gradient(j) - self%gradient(j))
         ss = ss + (step/s%scale(j))**2
         self%change(j) = abs(self%change(j) + (s%gradient(j) - self%gradient(j))) - 2*s%noise(j)
      end do
      if (old_distance > 0) s%progress%distance_growth = &
         s%progress%distance_growth*(distance/old_distance)
      if (old_distance <= 0 .and. distance > 0) s%progress%distance_growth = &
         max(distance/s%progress%length, 1.0_dp)
      ! The error of the trapezoidal rule, which is 0 if f is quadratic along the step.
      associate (deviation => abs(s%progress%f - self%f - trapezoid), &
                 is_short => max(step_over_distance, relative_step) <= short)
         if (.not. is_short .and. s%problem%estimated == 0) s%noise = 0 ! it is out of date
         if (.not. (is_short .or. deviation <= short*sy)) then
            s%hessian_terms = 0
         else if (relative_step >= resolution) then
            ! |H step| <= |H| s relative_step, so each secant bounds |H| s from below.
            decay = merge(0.5_dp, 0.0_dp, is_short)
            if (deviation <= short**2*sy + decay*noise) decay = 0.9_dp
            s%hessian_terms = max(self%change/relative_step, &
                                  decay/(1 + relative_step)*s%hessian_terms)
         end if
      end associate
      if (relative_step > 100*resolution .and. is_finite(sy/ss)) then
         ! One L-BFGS-B step may have low curvature by chance, so the estimate at most halves.
         decay = merge(0.5_dp, 0.0_dp, s%settings%inner == inner_lbfgsb)
         s%progress%curvature = max(sy/ss, decay*s%progress%curvature)
      end if
      call store_iterate(self, s, y)
   end subroutine update_history

end module history
