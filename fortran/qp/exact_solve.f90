!> Solves one subproblem to rounding, for a caller that has its own outer method.
module exact_solve
   use active_sets, only: guess_active_set, take_active_set_steps
   use central_path, only: correct, extrapolate, predict
   use engine, only: engine_t
   use host, only: is_halted
   use kinds, only: big, dp
   use newton_system, only: first_regularisation
   use outcomes, only: interrupted
   use path_start, only: start_path
   use progress, only: count_step, no_stalls, stall_counter_t
   use path_point, only: find_residuals
   implicit none
   private
   public :: solve_exactly

   integer, parameter :: max_active_set_steps = 20, max_path_steps = 100, patience = 6
   !> Parts of the first gap: from which active-set steps try to finish, and at which to give up.
   real(dp), parameter :: near_end = 1.0e-6_dp, at_end = 1.0e-22_dp

contains

   !> Starts from e%trial, whose x must be inside the bounds, and leaves the solution there.
   !> Requires loaded matrices, weights and a metric. Fails if M is clearly indefinite.
   subroutine solve_exactly(e, has_active_set, found, status)
      type(engine_t), intent(inout) :: e
      logical, intent(in) :: has_active_set !! e%pieces%side is the active set to try first
      logical, intent(out) :: found
      integer, intent(out) :: status

      e%system%next_regularisation = first_regularisation
      e%active_set%v = e%trial
      if (.not. has_active_set) call guess_active_set(e%active_set, e%problem)
      call finish(e, max_active_set_steps, 2, found, status)
      if (.not. found .and. status == 0) call travel(e, found, status)
   end subroutine solve_exactly

   subroutine finish(e, max_steps, idle_steps, found, status)
      type(engine_t), intent(inout) :: e
      integer, intent(in) :: max_steps, idle_steps
      logical, intent(out) :: found
      integer, intent(out) :: status

      logical :: refined

      call take_active_set_steps(e%active_set, e%problem, e%system, e%timer, max_steps, &
                                 idle_steps, found, status)
      if (.not. found) return
      e%trial = e%active_set%v
      call take_active_set_steps(e%active_set, e%problem, e%system, e%timer, 1, 0, refined, status)
      if (refined) e%trial = e%active_set%v
   end subroutine finish

   subroutine travel(e, found, status)
      type(engine_t), intent(inout) :: e
      logical, intent(out) :: found
      integer, intent(out) :: status

      real(dp) :: share, next_try, merit, record
      type(stall_counter_t) :: stalls
      integer :: step

      found = .false.
      next_try = near_end
      record = big
      stalls = no_stalls
      call start_path(e%path, e%problem, e%system, e%timer, e%trial, status)
      do step = 1, max_path_steps
         if (is_halted(e%timer)) status = interrupted
         if (status /= 0) exit
         call find_residuals(e%path, e%problem)
         call predict(e%path, e%problem, e%system, e%timer, .true., status)
         if (status /= 0 .or. e%system%indefinite) exit
         share = e%path%mu/e%path%first_mu
         merit = max(sqrt(e%path%mu), e%path%primal_error, e%path%dual_error)
         call count_step(stalls, merit, 0.9_dp, .true.)
         if (merit < record) call extrapolate(e%path, e%problem, e%trial, e%active_set%active)
         record = min(record, merit)
         if (stalls%without_progress > patience .or. share <= at_end) then
            found = share <= near_end
            return
         end if
         call correct(e%path, e%problem, e%system, e%timer, status)
         if (status /= 0 .or. share > next_try) cycle
         next_try = share*1.0e-3_dp
         e%active_set%v = e%trial
         call finish(e, 3, 0, found, status)
         if (found) return
      end do
   end subroutine travel

end module exact_solve
