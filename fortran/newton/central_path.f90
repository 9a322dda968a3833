!> Minimises the model by following its central path, with Mehrotra's predictor and corrector.
!>
!> Semismooth steps change the active set a few rows at a time, which from a cold
!> start costs hundreds of factorisations. These steps solve the same system with
!> smoothed weights, and need a few dozen whatever the active set.
!>
!> With u = (d, s), the model is the minimum over the box of u of
!> q'd + d'Bd/2 + y'(g + J d - s) + c (g + J d - s)^2 / 2. Each finite limit is a
!> "wall" with a slack t > 0 and a multiplier z > 0, and t z is driven to zero.
module central_path
   use kinds, only: dp, is_finite
   use model, only: add_jacobian_transposed, model_t, times_hessian, times_jacobian
   use newton_system, only: factorise, solve_system, system_t
   use vectors, only: dot
   implicit none
   private
   public :: path_t, start_path, follow_path, read_sides

   type :: path_t
      integer :: walls
      integer, allocatable :: owner(:)           !! the entry of u that each wall limits
      real(dp), allocatable :: sign(:), limit(:) !! a wall reads sign (u - limit) + t = 0
      real(dp), allocatable :: t(:), z(:), dt(:), dz(:), wall_residual(:), target(:)
      real(dp), allocatable :: u(:), lambda(:), theta(:), h(:), residual(:), step(:), du(:)
      real(dp) :: mu, first_mu
      real(dp) :: remaining                      !! the part of the first residuals still left
      real(dp) :: last_step
   end type path_t

   real(dp), parameter :: to_boundary = 0.995_dp

contains

   !> Lists the walls, and finds a centred starting point.
   subroutine start_path(self, problem, system, ok)
      type(path_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      logical, intent(out) :: ok

      real(dp) :: slack_shift, force_shift, e
      integer :: k

      call list_walls(self, problem, ok)
      if (.not. ok) system%exhausted = .true.
      if (.not. ok) return
      associate (n => problem%n, w => self%walls)
         ! Springs of unit stiffness tie u to the nearest point of its box.
         self%u(:n) = 0
         self%u(n + 1:) = min(max(problem%g, problem%lower(n + 1:)), problem%upper(n + 1:))
         self%lambda = 0
         self%theta = 0
         do k = 1, w
            self%theta(self%owner(k)) = problem%kappa/problem%unit(self%owner(k))**2
         end do
         self%h = 0
         call find_residual(self, problem, 0)
         call factorise_path(self, problem, system, ok)
         if (ok) call solve_for_step(self, problem, system, 1.0e-6_dp, ok)
         if (.not. ok) return
         self%u = self%u + self%du
         self%lambda = self%step(n + 1:)

         slack_shift = 0
         force_shift = 0
         do k = 1, w
            e = problem%unit(self%owner(k))
            self%t(k) = self%sign(k)*(self%limit(k) - self%u(self%owner(k)))
            slack_shift = max(slack_shift, -self%t(k)/e)
            force_shift = max(force_shift, abs(self%du(self%owner(k)))/e)
         end do
         force_shift = max(force_shift, 1.0e-3_dp*problem%length)
         slack_shift = max(slack_shift, force_shift)
         do k = 1, w
            e = problem%unit(self%owner(k))
            self%t(k) = max(self%t(k), 0.0_dp) + slack_shift*e
            self%z(k) = problem%kappa*force_shift*slack_shift/self%t(k)
         end do
         self%mu = dot(w, self%t, self%z)/max(w, 1)
         self%first_mu = max(self%mu, tiny(1.0_dp))
      end associate
      self%remaining = 1
      self%last_step = 1
   end subroutine start_path

   !> Takes one predictor-corrector step, and leaves the new estimate in the model.
   subroutine follow_path(self, problem, system, ok)
      type(path_t), intent(inout) :: self
      type(model_t), intent(inout) :: problem
      type(system_t), intent(inout) :: system
      logical, intent(out) :: ok

      real(dp) :: primal, dual, predicted, centring
      integer :: k

      associate (w => self%walls, t => self%t(:self%walls), z => self%z(:self%walls), &
                 dt => self%dt(:self%walls), dz => self%dz(:self%walls))
         self%theta = 0
         do k = 1, w
            self%theta(self%owner(k)) = self%theta(self%owner(k)) + z(k)/t(k)
         end do
         call find_residual(self, problem, w)
         call factorise_path(self, problem, system, ok)
         if (.not. ok) return

         self%target(:w) = 0
         call find_step(self, problem, system, 1.0e-4_dp, primal, dual, ok)
         if (.not. ok) return
         predicted = sum((t + primal*dt)*(z + dual*dz))/max(w, 1)
         centring = min(predicted/max(self%mu, tiny(1.0_dp)), 1.0_dp)**3
         self%target(:w) = centring*self%mu - dt*dz
         call find_step(self, problem, system, 1.0e-9_dp, primal, dual, ok)
         if (.not. ok) return

         primal = primal*to_boundary
         dual = dual*to_boundary
         self%u = self%u + primal*self%du
         t = t + primal*dt
         self%lambda = self%lambda + dual*self%step(problem%n + 1:)
         z = z + dual*dz
         self%mu = dot(w, t, z)/max(w, 1)
         self%last_step = min(primal, dual)
         self%remaining = self%remaining*(1 - self%last_step)
      end associate
      call publish(self, problem)
   end subroutine follow_path

   !> The sides, as in `active_sets`, to which the path is heading.
   pure subroutine read_sides(self, side)
      type(path_t), intent(in) :: self
      integer, contiguous, intent(out) :: side(:)

      integer :: k

      ! Of t and z, the one that is going to zero shrank faster in the last step.
      side = 0
      do k = 1, self%walls
         if (self%dt(k)*self%z(k) < self%dz(k)*self%t(k)) side(self%owner(k)) = nint(self%sign(k))
      end do
   end subroutine read_sides

   pure subroutine publish(self, problem)
      type(path_t), intent(in) :: self
      type(model_t), intent(inout) :: problem

      associate (n => problem%n)
         problem%d = min(max(self%u(:n), problem%lower(:n)), problem%upper(:n))
         problem%lambda = merge(problem%upper(n + 1:), problem%lower(n + 1:), self%lambda > 0)
         problem%lambda = merge(self%lambda, 0.0_dp, is_finite(problem%lambda))
      end associate
   end subroutine publish

   subroutine list_walls(self, problem, ok)
      type(path_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      logical, intent(out) :: ok

      integer :: j, both, status

      both = problem%n + problem%m
      status = 0
      if (.not. allocated(self%owner)) then
         j = count(is_finite(problem%lower)) + count(is_finite(problem%upper))
         allocate (self%owner(j), self%sign(j), self%limit(j), self%t(j), self%z(j), self%dt(j), &
                   self%dz(j), self%wall_residual(j), self%target(j), self%u(both), &
                   self%lambda(problem%m), self%theta(both), self%h(both), self%residual(both), &
                   self%step(both), self%du(both), stat=status)
      end if
      ok = status == 0
      if (.not. ok) return
      self%walls = 0
      do j = 1, both
         if (problem%lower(j) >= problem%upper(j)) cycle
         if (is_finite(problem%lower(j))) call add_wall(-1.0_dp, problem%lower(j))
         if (is_finite(problem%upper(j))) call add_wall(1.0_dp, problem%upper(j))
      end do

   contains

      subroutine add_wall(direction, limit)
         real(dp), intent(in) :: direction, limit

         self%walls = self%walls + 1
         self%owner(self%walls) = j
         self%sign(self%walls) = direction
         self%limit(self%walls) = limit
      end subroutine add_wall

   end subroutine list_walls

   !> The residuals of stationarity in d, of the rows, and of the first `walls` walls.
   subroutine find_residual(self, problem, walls)
      type(path_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      integer, intent(in) :: walls

      integer :: k, j

      associate (n => problem%n, r => self%residual)
         call times_hessian(problem, self%u, r)
         r(:n) = r(:n) + problem%q
         call add_jacobian_transposed(problem, self%lambda, r)
         call times_jacobian(problem, self%u, r(n + 1:))
         r(n + 1:) = r(n + 1:) + (problem%g - self%u(n + 1:)) - (self%lambda - problem%y)/problem%c
      end associate
      do k = 1, walls
         j = self%owner(k)
         self%wall_residual(k) = self%sign(k)*(self%u(j) - self%limit(k)) + self%t(k)
      end do
   end subroutine find_residual

   subroutine factorise_path(self, problem, system, ok)
      type(path_t), intent(in) :: self
      type(model_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      logical, intent(out) :: ok

      associate (n => problem%n, theta => self%theta(problem%n + 1:))
         system%held = problem%lower(:n) >= problem%upper(:n)
         system%theta = self%theta(:n)
         system%stiff = merge(problem%c, theta/(1 + theta/problem%c), &
                              problem%lower(n + 1:) >= problem%upper(n + 1:))
      end associate
      call factorise(system, problem, ok)
   end subroutine factorise_path

   !> The Newton step towards t z = target, and the lengths that keep t and z positive.
   subroutine find_step(self, problem, system, accuracy, primal, dual, ok)
      type(path_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      real(dp), intent(in) :: accuracy
      real(dp), intent(out) :: primal, dual
      logical, intent(out) :: ok

      integer :: k, j

      ! After the step, the walls of each entry of u push with the force h + theta du.
      self%h = 0
      do k = 1, self%walls
         j = self%owner(k)
         self%h(j) = self%h(j) &
                     + self%sign(k)*(self%target(k) + self%z(k)*self%wall_residual(k))/self%t(k)
      end do
      call solve_for_step(self, problem, system, accuracy, ok)
      primal = 1
      dual = 1
      do k = 1, self%walls
         self%dt(k) = -self%wall_residual(k) - self%sign(k)*self%du(self%owner(k))
         self%dz(k) = (self%target(k) - self%z(k)*self%dt(k))/self%t(k) - self%z(k)
         if (primal*self%dt(k) < -self%t(k)) primal = -self%t(k)/self%dt(k)
         if (dual*self%dz(k) < -self%z(k)) dual = -self%z(k)/self%dz(k)
      end do
   end subroutine find_step

   !> Solves for the changes in d and lambda, left in `step`, and in u.
   subroutine solve_for_step(self, problem, system, accuracy, ok)
      type(path_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      real(dp), intent(in) :: accuracy
      logical, intent(out) :: ok

      integer :: j

      associate (n => problem%n)
         self%step = -self%residual
         self%step(:n) = self%step(:n) - self%h(:n)
         do j = n + 1, n + problem%m
            if (self%theta(j) > 0) then
               self%step(j) = self%step(j) + (self%lambda(j - n) - self%h(j))/self%theta(j)
            end if
         end do
         call solve_system(system, problem, self%step, ok, accuracy)
         self%du(:n) = self%step(:n)
         do j = n + 1, n + problem%m
            self%du(j) = 0
            if (self%theta(j) > 0) then
               self%du(j) = (self%lambda(j - n) + self%step(j) - self%h(j))/self%theta(j)
            end if
         end do
      end associate
   end subroutine solve_for_step

end module central_path
