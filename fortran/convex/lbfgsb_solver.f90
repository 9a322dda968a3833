!> L-BFGS-B as an inner solver: its scaling, and the pairs that it keeps between subproblems.
module lbfgsb_solver
   use hessian_scaling, only: equilibrate_hessian, next_equilibration
   use history, only: store_iterate
   use kinds, only: dp, long
   use lbfgsb, only: add_pair, allocate_lbfgsb, find_direction, lbfgsb_t, least_norm, run_lbfgsb
   use outcomes, only: accepted, unaccepted
   use pairs, only: age, forget
   use records, only: progress_t
   use starts, only: start_t
   use subproblem, only: call_functions, divergence_limit, set_up_phi, subproblem_t
   implicit none
   private
   public :: lbfgsb_solver_t, allocate_lbfgsb_solver, minimise_by_lbfgsb

   type :: lbfgsb_solver_t
      type(lbfgsb_t) :: lbfgsb
      real(dp), allocatable :: x(:), lower(:), upper(:) !! over the scales
      real(dp), allocatable :: first_point(:)           !! of the subproblem
   end type lbfgsb_solver_t

   !> L-BFGS-B is restarted at most this often with new scales, and as often after diverging.
   integer, parameter :: max_restarts = 12
   !> The factor on the penalty and the proximal term after it has diverged.
   real(dp), parameter :: convexification = 10

contains

   subroutine allocate_lbfgsb_solver(self, s, status)
      type(lbfgsb_solver_t), intent(inout) :: self
      type(start_t), intent(in) :: s
      integer, intent(out) :: status

      allocate (self%x(s%n), self%lower(s%n), self%upper(s%n), self%first_point(s%n), stat=status)
      if (status /= 0) return
      call allocate_lbfgsb(self%lbfgsb, s%n, s%settings%memory, s%problem%bounded /= 0, &
                           s%problem%lapack, status)
   end subroutine allocate_lbfgsb_solver

   !> If the problem is not convex, phi may be unbounded below away from the rows. A minimisation
   !> that diverges is therefore repeated with a larger penalty and a larger proximal term.
   subroutine minimise_by_lbfgsb(self, phi, first, value, gradient)
      type(lbfgsb_solver_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: first !! subproblem of this start
      real(dp), intent(out) :: value, gradient(phi%start%n) !! of phi, at the last iterate

      type(progress_t) :: before
      logical :: may_repeat
      integer :: attempt

      associate (s => phi%start, progress => phi%start%progress)
         before = progress
         may_repeat = s%m > 0 .and. s%settings%adaptive /= 0
         may_repeat = may_repeat .and. (first .or. before%distance_growth <= divergence_limit)
         if (may_repeat) self%first_point = s%x_trial
         do attempt = 0, max_restarts
            call minimise_with_scaling(self, phi, attempt > 0, value, gradient)
            if (phi%outcome /= unaccepted .or. progress%distance_growth <= divergence_limit) return
            if (.not. may_repeat .or. attempt == max_restarts) return
            call call_functions(phi, self%first_point)
            if (phi%halted) return
            progress%c = convexification*progress%c
            progress%gamma = progress%gamma/convexification
            progress%length = before%length
            progress%curvature = before%curvature
            progress%distance_growth = before%distance_growth
            progress%updates = 0
            s%max_distance = abs(s%x_trial - s%origin)
            s%hessian_terms = 0
         end do
      end associate
   end subroutine minimise_by_lbfgsb

   !> Runs L-BFGS-B, with pauses in which the scales are examined, and restarts if they change.
   subroutine minimise_with_scaling(self, phi, new_metric, value, gradient)
      type(lbfgsb_solver_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: new_metric !! its factors are to be measured afresh
      real(dp), intent(out) :: value, gradient(phi%start%n)

      logical :: rescaled, resumes
      integer(long) :: last_iteration
      integer :: restarts

      associate (s => phi%start, progress => phi%start%progress)
         last_iteration = progress%inner_iterations + s%settings%max_inner
         restarts = 0
         rescaled = new_metric
         resumes = .false.
         do
            if (.not. resumes) call set_up_phi(phi, rescaled, value, gradient)
            if (phi%outcome /= unaccepted) return
            phi%next_check = huge(1_long)
            if (s%settings%own_scales /= 0 .and. restarts < max_restarts) then
               phi%next_check = next_equilibration(s)
            end if
            phi%wants_scales = .false.
            call run_scaled_lbfgsb(self, phi, resumes, &
                                   int(last_iteration - progress%inner_iterations), value, gradient)
            if (phi%outcome /= unaccepted .or. phi%next_check == huge(1_long)) return
            if (progress%inner_iterations >= last_iteration) return
            if (progress%distance_growth > divergence_limit) return
            call equilibrate_hessian(phi, self%x, value, gradient, self%lower, self%upper, rescaled)
            if (phi%halted .or. .not. (rescaled .or. phi%wants_scales)) return
            resumes = .not. rescaled
            if (rescaled) restarts = restarts + 1
            if (rescaled) progress%updates = 0
         end do
      end associate
   end subroutine minimise_with_scaling

   !> One run of L-BFGS-B, on x / scale. Scales are powers of 2, so the bounds stay exact.
   subroutine run_scaled_lbfgsb(self, phi, resumes, max_iterations, value, gradient)
      type(lbfgsb_solver_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: resumes !! the last run, whose pairs are still in the memory
      integer, intent(in) :: max_iterations
      real(dp), intent(inout) :: value, gradient(phi%start%n)

      real(dp) :: theta
      logical :: ended
      integer :: iterations

      associate (s => phi%start)
         self%x = s%x_trial
         self%lower = s%lower
         self%upper = s%upper
         if (s%settings%known_optimum == 0) then
            call store_iterate(phi%history, s, s%y_trial)
            s%least_gradient = huge(1.0_dp)
            call update_least_gradient(s, gradient)
            phi%is_scaled = any(abs(s%scale - 1) > 0)
         end if
         if (phi%is_scaled) then
            self%x = self%x/s%scale
            self%lower = self%lower/s%scale
            self%upper = self%upper/s%scale
            gradient = gradient*s%scale
         end if
         ! The curvature expected of phi: of the proximal term, or of f and the penalty.
         theta = 1/s%progress%gamma
         if (s%settings%scaled /= 0) theta = s%progress%kappa*(1 + min(s%m, 1)*s%progress%c)
         if (s%settings%unit_step /= 0) theta = 0
         if (resumes) then
            call add_pair(self%lbfgsb, s%n, self%lbfgsb%x_new, self%lbfgsb%g_new)
         else
            call forget(self%lbfgsb%memory, 1.0_dp)
            if (size(s%hessian) > 0) call recall_pairs(self, phi, gradient)
         end if
         call run_lbfgsb(self%lbfgsb, phi, s%n, self%lower, self%upper, theta, max_iterations, &
                         self%x, value, gradient, iterations, ended)
         if (size(s%hessian) > 0) call keep_pairs(self, phi)
         s%progress%inner_iterations = s%progress%inner_iterations + iterations
         if (phi%is_scaled) self%x = self%x*s%scale
         if (phi%is_scaled) gradient = gradient/s%scale
         phi%is_scaled = .false.
         if (.not. phi%halted .and. any(abs(self%x - s%x_trial) > 0)) then
            call phi%evaluate(s%n, self%x, value, gradient)
         end if
         if (s%settings%known_optimum /= 0 .or. phi%halted) return
         call update_least_gradient(s, gradient)
      end associate
   end subroutine run_scaled_lbfgsb

   !> Successive subproblems have much the same Hessian, so each starts with the (s, y) pairs of the
   !> last. They are stored in s%hessian, oldest first.
   subroutine keep_pairs(self, phi)
      type(lbfgsb_solver_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      integer(long) :: at
      integer :: slot

      associate (s => phi%start, memory => self%lbfgsb%memory)
         s%progress%updates = merge(memory%count, 0, phi%outcome == accepted)
         do slot = 1, memory%count
            at = 2_long*s%n*(memory%count - 1 - age(memory, slot))
            s%hessian(at + 1:at + s%n) = memory%v(:, 2*slot - 1)
            s%hessian(at + s%n + 1:at + 2*s%n) = memory%v(:, 2*slot)
         end do
      end associate
   end subroutine keep_pairs

   subroutine recall_pairs(self, phi, gradient)
      type(lbfgsb_solver_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: gradient(phi%start%n)

      integer(long) :: at
      integer :: k
      logical :: ok

      associate (s => phi%start)
         do k = 1, int(s%progress%updates)
            at = 2_long*s%n*(k - 1)
            ok = .true.
            if (self%lbfgsb%bounded) then
               call find_direction(self%lbfgsb, s%n, self%x, gradient, self%lower, &
                                   self%upper, ok)
            end if
            if (.not. ok) call forget(self%lbfgsb%memory, 1.0_dp)
            if (.not. ok) return
            call add_pair(self%lbfgsb, s%n, s%hessian(at + s%n + 1:at + 2*s%n), &
                          s%hessian(at + 1:at + s%n))
         end do
      end associate
   end subroutine recall_pairs

   !> Updates `least_gradient` with the projected gradient of phi. An entry that would pass the
   !> termination test counts as 0.
   pure subroutine update_least_gradient(s, gradient)
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: gradient(s%n)

      real(dp) :: magnitude, allowed
      integer :: j

      do j = 1, s%n
         magnitude = abs(least_norm(gradient(j), s%x_trial(j), s%lower(j), s%upper(j)))
         allowed = s%noise(j) + s%settings%tol*(abs(s%gradient(j)) + s%hessian_terms(j))
         if (magnitude <= allowed) magnitude = 0
         s%least_gradient(j) = min(s%least_gradient(j), magnitude)
      end do
   end subroutine update_least_gradient

end module lbfgsb_solver
