!> Solves one subproblem to rounding, for a caller that has its own outer method.
module exact_solve
   use active_sets, only: guess_active_set, take_active_set_steps
   use central_path, only: extrapolate
   use engine, only: engine_t
   use interior_point, only: follow_central_path, path_goal_t
   use kinds, only: big, dp
   use newton_system, only: first_regularisation
   use outcomes, only: solved, stalled
   use path_start, only: start_path
   use progress, only: count_step, no_stalls, stall_counter_t
   implicit none
   private
   public :: solve_exactly

   integer, parameter :: max_active_set_steps = 20, max_path_steps = 100, patience = 6
   !> Parts of the first gap: from which active-set steps try to finish, and at which to give up.
   real(dp), parameter :: near_end = 1.0e-6_dp, at_end = 1.0e-22_dp

   type, extends(path_goal_t) :: exact_goal_t
      integer :: steps = 0
      real(dp) :: mu_ratio = 1, next_try = near_end !! parts of the first gap
      real(dp) :: least = big                       !! merit so far
      type(stall_counter_t) :: stalls = no_stalls
   contains
      procedure :: at_point, after_predictor, after_step
   end type exact_goal_t

contains

   !> Starts from e%trial, whose x must be inside the bounds, and leaves the solution there.
   !> Requires loaded matrices, weights and a metric. Fails if M is clearly indefinite.
   subroutine solve_exactly(e, has_active_set, found, status)
      type(engine_t), target, intent(inout) :: e
      logical, intent(in) :: has_active_set !! e%active_set%active is the active set to try first
      logical, intent(out) :: found
      integer, intent(out) :: status

      type(exact_goal_t) :: goal

      e%system%next_regularisation = first_regularisation
      e%active_set%v = e%trial
      if (.not. has_active_set) call guess_active_set(e%active_set, e%problem)
      call finish(e, max_active_set_steps, 2, found, status)
      if (found .or. status /= 0) return
      call start_path(e%path, e%problem, e%system, e%timer, e%trial, status)
      if (status /= 0) return
      goal%engine => e
      call follow_central_path(goal)
      found = goal%outcome == solved
      if (goal%outcome /= solved .and. goal%outcome /= stalled) status = goal%outcome
   end subroutine solve_exactly

   subroutine finish(e, max_steps, most_without_progress, found, status)
      type(engine_t), intent(inout) :: e
      integer, intent(in) :: max_steps, most_without_progress
      logical, intent(out) :: found
      integer, intent(out) :: status

      logical :: refined

      call take_active_set_steps(e%active_set, e%problem, e%system, e%timer, max_steps, &
                                 most_without_progress, found, status)
      if (.not. found) return
      e%trial = e%active_set%v
      call take_active_set_steps(e%active_set, e%problem, e%system, e%timer, 1, 0, refined, status)
      if (refined) e%trial = e%active_set%v
   end subroutine finish

   subroutine at_point(self)
      class(exact_goal_t), intent(inout) :: self

      self%steps = self%steps + 1
      if (self%steps > max_path_steps) self%outcome = stalled
   end subroutine at_point

   !> Keeps the best end of a predictor, and stops once they no longer improve.
   subroutine after_predictor(self)
      class(exact_goal_t), intent(inout) :: self

      real(dp) :: merit

      associate (e => self%engine, path => self%engine%path)
         if (e%system%indefinite) then
            self%outcome = stalled
            return
         end if
         self%mu_ratio = path%mu/path%first_mu
         merit = max(sqrt(path%mu), path%primal_error, path%dual_error)
         call count_step(self%stalls, merit, 0.9_dp, .true.)
         if (merit < self%least) call extrapolate(path, e%problem, e%trial, e%active_set%active)
         self%least = min(self%least, merit)
         if (self%stalls%without_progress > patience .or. self%mu_ratio <= at_end) then
            self%outcome = merge(solved, stalled, self%mu_ratio <= near_end)
         end if
      end associate
   end subroutine after_predictor

   !> Near the end, tries to finish by active-set steps.
   subroutine after_step(self)
      class(exact_goal_t), intent(inout) :: self

      logical :: found
      integer :: status

      if (self%mu_ratio > self%next_try) return
      self%next_try = self%mu_ratio*1.0e-3_dp
      self%engine%active_set%v = self%engine%trial
      call finish(self%engine, 3, 0, found, status)
      if (found) self%outcome = solved
      if (status /= 0) self%outcome = status
   end subroutine after_step

end module exact_solve
