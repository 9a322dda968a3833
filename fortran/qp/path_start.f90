!> The first point of the central path.
module path_start
   use affine, only: affine_t, evaluate, scale_of
   use central_path, only: factorise_path
   use host, only: timer_t
   use kinds, only: dp
   use newton_system, only: solve_system, system_t
   use path_point, only: gather_multipliers, list_inequalities, mean_product, path_t, position
   implicit none
   private
   public :: start_path

contains

   !> Lists the walls, and finds a centred point near `origin`, whose x must be inside the bounds.
   subroutine start_path(self, problem, system, timer, origin, status)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      type(timer_t), intent(inout) :: timer
      real(dp), intent(in) :: origin(problem%n + problem%m)
      integer, intent(out) :: status

      real(dp) :: error
      integer :: j, k

      call list_inequalities(self, problem, status)
      if (status /= 0) return
      associate (n => problem%n, both => problem%n + problem%m, v => self%v, u => self%step%v)
         ! Springs of unit stiffness tie each position to the nearest point within its limits.
         self%theta = 0
         do k = 1, self%inequalities
            self%theta(self%owner(k)) = 1/scale_of(problem, self%owner(k))**2
         end do
         call factorise_path(self, problem, system, timer, status)
         if (status /= 0) return
         v(:n) = origin(:n)
         v(n + 1:) = 0
         call evaluate(problem, v, self%values)
         u(:n) = 0
         do j = n + 1, both
            u(j) = min(max(self%values(j), problem%lower(j)), problem%upper(j)) - self%values(j)
         end do
         call solve_system(system, problem, timer, u, 1.0e-3_dp, error, status)
         v(:n) = v(:n) + u(:n)
         call evaluate(problem, v, self%values)
         u(:n) = -self%values(:n)
         u(n + 1:) = 0
         if (status == 0) call solve_system(system, problem, timer, u, 1.0e-3_dp, error, status)
         if (status /= 0) return
         v(n + 1:) = u(n + 1:)
         if (.not. problem%is_zero) v(:n) = v(:n) + u(:n)
         call evaluate(problem, v, self%values)
      end associate
      call shift_into_interior(self, problem)
      self%step%primal = 0
      self%step%dual = 0
      self%first_mu = max(self%mu, tiny(1.0_dp))
   end subroutine start_path

   !> Mehrotra's shifts, which bring every slack and multiplier well away from zero. A distant
   !> wall gets a small multiplier, so that it does not set the scale of the others.
   pure subroutine shift_into_interior(self, problem)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem

      real(dp) :: unit, slack, force, shortest, weakest
      integer :: j, k

      associate (w => self%inequalities, t => self%t, z => self%z)
         slack = 0
         force = 0
         shortest = 0
         weakest = 0
         do k = 1, w
            j = self%owner(k)
            unit = scale_of(problem, j)
            t(k) = self%sign(k)*(self%limit(k) - position(self, problem, &
                  j))/(unit*problem%root_probability(j))
            z(k) = self%sign(k)*merge(-self%values(j), self%v(j), j &
                                      <= problem%n)*unit/problem%root_probability(j)
            shortest = max(shortest, -t(k))
            weakest = max(weakest, -z(k))
            force = force + abs(z(k))/w
            slack = slack + min(abs(t(k)), 1.0e2_dp*problem%length)/w
         end do
         slack = 1.5_dp*shortest + slack/2
         force = 1.5_dp*weakest + force/2
         if (slack < 1.0e-8_dp*problem%length) slack = max(slack, 1.0e-2_dp*problem%length)
         if (force < 1.0e-8_dp*problem%length) force = max(force, 1.0e-2_dp*problem%length)
         do k = 1, w
            unit = scale_of(problem, self%owner(k))
            t(k) = t(k) + slack
            z(k) = (z(k) + force)*min(1.0_dp, 10*slack/t(k))/unit
            z(k) = z(k)*problem%root_probability(self%owner(k))
            t(k) = t(k)*unit*problem%root_probability(self%owner(k))
         end do
         self%mu = mean_product(self)
      end associate
      call gather_multipliers(self, problem)
   end subroutine shift_into_interior

end module path_start
