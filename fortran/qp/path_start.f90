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

   !> Lists the inequalities, and finds a centred point near `origin`, whose x must be inside the
   !> bounds.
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
         ! Mehrotra's least-squares start: a scaled weight of 1 on the distance to each limit.
         self%theta = 0
         do k = 1, self%inequalities
            self%theta(self%component(k)) = 1/scale_of(problem, self%component(k))**2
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
   !> limit gets a small multiplier, so that it does not set the scale of the others.
   pure subroutine shift_into_interior(self, problem)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem

      real(dp) :: scaling, primal_shift, dual_shift, most_negative_t, most_negative_z
      integer :: j, k

      associate (w => self%inequalities, t => self%t, z => self%z)
         primal_shift = 0
         dual_shift = 0
         most_negative_t = 0
         most_negative_z = 0
         do k = 1, w
            j = self%component(k)
            scaling = scale_of(problem, j)
            t(k) = self%sign(k)*(self%limit(k) - position(self, problem, &
                  j))/(scaling*problem%root_probability(j))
            z(k) = self%sign(k)*merge(-self%values(j), self%v(j), j &
                                      <= problem%n)*scaling/problem%root_probability(j)
            most_negative_t = max(most_negative_t, -t(k))
            most_negative_z = max(most_negative_z, -z(k))
            dual_shift = dual_shift + abs(z(k))/w
            primal_shift = primal_shift + min(abs(t(k)), 1.0e2_dp*problem%length)/w
         end do
         primal_shift = 1.5_dp*most_negative_t + primal_shift/2
         dual_shift = 1.5_dp*most_negative_z + dual_shift/2
         if (primal_shift < 1.0e-8_dp*problem%length) primal_shift = max(primal_shift, &
               1.0e-2_dp*problem%length)
         if (dual_shift < 1.0e-8_dp*problem%length) dual_shift = max(dual_shift, &
               1.0e-2_dp*problem%length)
         do k = 1, w
            scaling = scale_of(problem, self%component(k))
            t(k) = t(k) + primal_shift
            z(k) = (z(k) + dual_shift)*min(1.0_dp, 10*primal_shift/t(k))/scaling
            z(k) = z(k)*problem%root_probability(self%component(k))
            t(k) = t(k)*scaling*problem%root_probability(self%component(k))
         end do
         self%mu = mean_product(self)
      end associate
      call gather_multipliers(self, problem)
   end subroutine shift_into_interior

end module path_start
