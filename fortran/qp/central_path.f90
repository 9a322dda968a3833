!> The central path of the subproblem, followed by Mehrotra's predictor and corrector.
!>
!> Each inequality has a slack t and a multiplier z, and t z is driven to zero. Both are eliminated,
!> so the Newton system has the pattern of the active-set steps. The centre and the weights may
!> change between two steps.
module central_path
   use affine, only: affine_t
   use host, only: timer_t
   use kinds, only: big, dp
   use matrices, only: multiply
   use newton_system, only: cost_in_solves, factorise, solve_system, system_t
   use path_point, only: direction_t, gather_multipliers, mean_product, path_t
   implicit none
   private
   public :: predict, correct, extrapolate, factorise_path, factorise_barriers, find_direction
   public :: exchange

   integer, parameter :: max_correctors = 3
   !> The limit on the centring parameter. For a step below `short_step`, the fraction to the
   !> boundary is `short_fraction`, since a tiny slack would block the next steps too.
   real(dp), parameter :: max_centring = 0.1_dp, short_step = 0.3_dp, short_fraction = 0.9_dp

contains

   !> Factorises, and finds the Newton step to t z = 0. Requires `find_residuals`.
   subroutine predict(self, problem, system, timer, refined, status)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      type(timer_t), intent(inout) :: timer
      logical, intent(in) :: refined !! its end is to be tested
      integer, intent(out) :: status

      call factorise_barriers(self, problem, system, timer, status)
      if (status /= 0) return
      self%target = 0
      call find_direction(self, problem, system, timer, merge(1.0e-2_dp, 0.0_dp, refined), &
                          self%step, status)
      associate (w => self%inequalities, step => self%step)
         self%predicted = sum((self%t(:w) + step%primal*step%t(:w))*(self%z(:w) &
               + step%dual*step%z(:w))/self%weight)/max(w, 1)
      end associate
   end subroutine predict

   !> Corrects the predictor, and takes the step. Gondzio's further correctors are tried where a
   !> factorisation costs several solves, or the step is poor.
   subroutine correct(self, problem, system, timer, status)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      real(dp), parameter :: accuracy = 0.1_dp
      real(dp) :: target_mu, primal, dual, product, fraction_to_boundary, enough
      integer :: k, round

      status = 0
      associate (w => self%inequalities, t => self%t(:self%inequalities), &
                 z => self%z(:self%inequalities))
         target_mu = self%mu*min(self%predicted/max(self%mu, tiny(1.0_dp)), 1.0_dp)**3
         target_mu = min(target_mu, max_centring*self%mu)
         if (w > 0) then
            self%target(:w) = target_mu*self%weight - self%step%t(:w)*self%step%z(:w)
            call find_direction(self, problem, system, timer, accuracy, self%step, status)
         end if
         do round = 1, max_correctors
            enough = merge(0.8_dp, 0.4_dp, round <= cost_in_solves(system)/1.2_dp)
            if (status /= 0 .or. min(self%step%primal, self%step%dual) > enough) exit
            primal = min(1.5_dp*self%step%primal + 0.1_dp, 1.0_dp)
            dual = min(1.5_dp*self%step%dual + 0.1_dp, 1.0_dp)
            do k = 1, w
               product = (t(k) + primal*self%step%t(k))*(z(k) + dual*self%step%z(k))/self%weight(k)
               self%target(k) = self%target(k) &
                                + self%weight(k)*max(min(max(product, target_mu/10), &
                     10*target_mu) - product, -10*target_mu)
            end do
            call find_direction(self, problem, system, timer, accuracy, self%candidate, status)
            if (.not. self%candidate%primal + self%candidate%dual > 1.02_dp*(self%step%primal &
                  + self%step%dual)) exit
            call exchange(self%step, self%candidate)
         end do
         if (status /= 0) return

         if (.not. problem%is_zero) call match_lengths(self, problem)
         fraction_to_boundary = 1 - min(max(self%predicted/max(self%mu, tiny(1.0_dp)), &
                                            1.0e-4_dp), 1.0e-2_dp)
         if (min(self%step%primal, self%step%dual) < short_step) fraction_to_boundary = &
            short_fraction
         primal = merge(fraction_to_boundary, 1.0_dp, w > 0)*self%step%primal
         dual = merge(fraction_to_boundary, 1.0_dp, w > 0)*self%step%dual
         self%v(:problem%n) = self%v(:problem%n) + primal*self%step%v(:problem%n)
         self%v(problem%n + 1:) = self%v(problem%n + 1:) + dual*self%step%v(problem%n + 1:)
         t = t + primal*self%step%t(:w)
         z = z + dual*self%step%z(:w)
         self%mu = mean_product(self)
      end associate
      call gather_multipliers(self, problem)
   end subroutine correct

   !> Unequal primal and dual step lengths add a multiple of M dx to the dual residual. They are
   !> kept only if that is small beside the residual that is left anyway, or beside mu / distance.
   subroutine match_lengths(self, problem)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem

      real(dp) :: added

      associate (n => problem%n, step => self%step)
         call multiply(problem%library, problem%matrix, step%v(:n), self%work(:n))
         added = abs(step%primal - step%dual)*maxval(abs(self%work(:n))/problem%metric(:n))
         if (added <= 10*max((1 - min(step%primal, step%dual))*self%dual_error, &
                          self%mu/self%extent)) return
         step%primal = min(step%primal, step%dual)
         step%dual = step%primal
      end associate
   end subroutine match_lengths

   !> The end of the full predictor step, and the active set that it indicates.
   !> A slack or multiplier that it all but removes is set to zero.
   pure subroutine extrapolate(self, problem, v, active)
      type(path_t), intent(in) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(out) :: v(problem%n + problem%m)
      integer, intent(out) :: active(problem%n + problem%m)

      real(dp), parameter :: removed = 0.1_dp
      integer :: j, k

      associate (n => problem%n, step => self%step)
         v = self%v + step%v
         where (problem%lower(n + 1:) < problem%upper(n + 1:)) v(n + 1:) = 0
         active = 0
         do k = 1, self%inequalities
            j = self%component(k)
            if (step%t(k)*self%z(k) < step%z(k)*self%t(k)) active(j) = nint(self%sign(k))
            if (j <= n) then
               if (self%t(k) + step%t(k) < removed*self%t(k)) v(j) = self%limit(k)
            else if (self%z(k) + step%z(k) > removed*self%z(k)) then
               v(j) = v(j) + self%sign(k)*(self%z(k) + step%z(k))
            end if
         end do
         v(:n) = min(max(v(:n), problem%lower(:n)), problem%upper(:n))
      end associate
   end subroutine extrapolate

   !> Factorises with the barrier terms z / t of the present point.
   subroutine factorise_barriers(self, problem, system, timer, status)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      integer :: k

      self%theta = 0
      do k = 1, self%inequalities
         self%theta(self%component(k)) = self%theta(self%component(k)) + self%z(k)/self%t(k)
      end do
      call factorise_path(self, problem, system, timer, status)
   end subroutine factorise_barriers

   subroutine factorise_path(self, problem, system, timer, status)
      type(path_t), intent(in) :: self
      type(affine_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      integer :: j

      associate (n => problem%n)
         system%in_system(:n) = problem%lower(:n) < problem%upper(:n)
         system%d(:n) = problem%weight(:n) + self%theta(:n)
         do j = n + 1, n + problem%m
            system%in_system(j) = self%theta(j) > 0 .or. problem%lower(j) >= problem%upper(j)
            system%d(j) = problem%weight(j)
            if (self%theta(j) > 0) system%d(j) = system%d(j) + 1/self%theta(j)
         end do
      end associate
      call factorise(system, problem, timer, status)
   end subroutine factorise_path

   !> The Newton step towards t z = target.
   subroutine find_direction(self, problem, system, timer, accuracy, step, status)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      type(timer_t), intent(inout) :: timer
      real(dp), intent(in) :: accuracy
      type(direction_t), intent(inout) :: step
      integer, intent(out) :: status

      real(dp) :: enough, primal, dual
      integer :: j, k

      associate (n => problem%n, work => self%work, t => self%t, z => self%z)
         ! The step changes a component's net multiplier by work + theta d(position).
         work = 0
         do k = 1, self%inequalities
            j = self%component(k)
            work(j) = work(j) + self%sign(k)*((self%target(k) + z(k)*self%slack_residual(k))/t(k) &
                                              - z(k))
         end do
         step%v(:n) = -self%residual(:n) - work(:n)
         step%v(n + 1:) = -self%residual(n + 1:) - work(n + 1:)/max(self%theta(n + 1:), 1/big)
         enough = accuracy*max(self%primal_error, self%dual_error, self%mu/self%extent)
         call solve_system(system, problem, timer, step%v, merge(1.0e-2_dp, 1.0_dp, accuracy &
               > 0), step%error, status, enough)
         work(:n) = step%v(:n)
         work(n + 1:) = (step%v(n + 1:) - work(n + 1:))/max(self%theta(n + 1:), 1/big)
         primal = 1
         dual = 1
         do k = 1, self%inequalities
            step%t(k) = -self%slack_residual(k) - self%sign(k)*work(self%component(k))
            step%z(k) = (self%target(k) - z(k)*step%t(k))/t(k) - z(k)
            if (primal*step%t(k) < -t(k)) primal = -t(k)/step%t(k)
            if (dual*step%z(k) < -z(k)) dual = -z(k)/step%z(k)
         end do
      end associate
      step%primal = primal
      step%dual = dual
   end subroutine find_direction

   pure subroutine exchange(a, b)
      type(direction_t), intent(inout) :: a, b

      a%v(:) = b%v
      a%t(:) = b%t
      a%z(:) = b%z
      a%primal = b%primal
      a%dual = b%dual
   end subroutine exchange

end module central_path
