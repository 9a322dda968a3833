!> Solves one subproblem to rounding, for a caller that has its own outer method.
module exact_solve
   use active_sets, only: guess_piece, take_full_steps
   use central_path, only: correct, extrapolate, predict
   use engine, only: engine_t
   use host, only: is_halted
   use kinds, only: big, dp
   use newton_system, only: first_boost
   use outcomes, only: interrupted
   use path_start, only: start_path
   use progress, only: fresh_tally, note_step, tally_t
   use path_point, only: locate
   implicit none
   private
   public :: solve_exactly

   integer, parameter :: max_full_steps = 20, max_path_steps = 100, patience = 6
   !> Parts of the first gap: from which active-set steps try to finish, and at which to give up.
   real(dp), parameter :: near_end = 1.0e-6_dp, at_end = 1.0e-22_dp

contains

   !> Starts from e%trial, whose x must be inside the bounds, and leaves the solution there.
   !> Requires loaded matrices, weights and a metric. Fails if M is clearly indefinite.
   subroutine solve_exactly(e, has_sides, found, status)
      type(engine_t), intent(inout) :: e
      logical, intent(in) :: has_sides !! e%pieces%side is the active set to try first
      logical, intent(out) :: found
      integer, intent(out) :: status

      e%system%next_boost = first_boost
      e%pieces%v = e%trial
      if (.not. has_sides) call guess_piece(e%pieces, e%problem)
      call finish(e, max_full_steps, 2, found, status)
      if (.not. found .and. status == 0) call travel(e, found, status)
   end subroutine solve_exactly

   subroutine finish(e, max_steps, idle_steps, found, status)
      type(engine_t), intent(inout) :: e
      integer, intent(in) :: max_steps, idle_steps
      logical, intent(out) :: found
      integer, intent(out) :: status

      logical :: refined

      call take_full_steps(e%pieces, e%problem, e%system, e%watch, max_steps, idle_steps, found, &
                           status)
      if (.not. found) return
      e%trial = e%pieces%v
      call take_full_steps(e%pieces, e%problem, e%system, e%watch, 1, 0, refined, status)
      if (refined) e%trial = e%pieces%v
   end subroutine finish

   subroutine travel(e, found, status)
      type(engine_t), intent(inout) :: e
      logical, intent(out) :: found
      integer, intent(out) :: status

      real(dp) :: share, next_try, merit, record
      type(tally_t) :: tally
      integer :: step

      found = .false.
      next_try = near_end
      record = big
      tally = fresh_tally
      call start_path(e%path, e%problem, e%system, e%watch, e%trial, status)
      do step = 1, max_path_steps
         if (is_halted(e%watch)) status = interrupted
         if (status /= 0) exit
         call locate(e%path, e%problem)
         call predict(e%path, e%problem, e%system, e%watch, .true., status)
         if (status /= 0 .or. e%system%indefinite) exit
         share = e%path%mu/e%path%first_mu
         merit = max(sqrt(e%path%mu), e%path%primal_error, e%path%dual_error)
         call note_step(tally, merit, 0.9_dp, .true.)
         if (merit < record) call extrapolate(e%path, e%problem, e%trial, e%pieces%side)
         record = min(record, merit)
         if (tally%idle > patience .or. share <= at_end) then
            found = share <= near_end
            return
         end if
         call correct(e%path, e%problem, e%system, e%watch, status)
         if (status /= 0 .or. share > next_try) cycle
         next_try = share*1.0e-3_dp
         e%pieces%v = e%trial
         call finish(e, 3, 0, found, status)
         if (found) return
      end do
   end subroutine travel

end module exact_solve
