!> The subproblems of an affine problem, one after another, on one central path.
!>
!> The outer loop calls `begin_solve`, and then `find_trial` and `take_step` in turn. A warm or
!> easy problem is tried by active-set steps first. The stopping test and the certificates are
!> tried on the way, so most solves end within the first subproblem.
module affine_solve
   use active_sets, only: guess_piece, take_full_steps
   use affine, only: set_metric
   use certificates, only: set_reference
   use engine, only: scale_engine
   use host, only: is_halted
   use kinds, only: big, dp, is_finite
   use newton_system, only: first_boost
   use outcomes, only: accepted, infeasible, interrupted, out_of_memory, solved, stalled, &
      unaccepted, unbounded
   use path_following, only: follow_path
   use progress, only: fresh_tally, note_step
   use proximal_step, only: move_centre
   use solve_state, only: first_stiffness, least_stiffness, method_t, patience, seek_proof, &
                          set_stiffness, solve_t, test
   use stopping, only: primal
   implicit none
   private
   public :: method_t, solve_t, begin_solve, find_trial, take_step, report_best

contains

   !> Starts from (x, y). If that is `warm`, it may be a solution, or show the active set.
   subroutine begin_solve(self, method, start, warm, keep_sides, outcome)
      type(solve_t), intent(inout) :: self
      type(method_t), intent(in) :: method
      real(dp), intent(in) :: start(self%engine%problem%n + self%engine%problem%m)
      logical, intent(in) :: warm
      logical, intent(in) :: keep_sides !! the last active set belongs to this start
      integer, intent(out) :: outcome

      associate (e => self%engine, problem => self%engine%problem, n => self%engine%problem%n)
         self%method = method
         if (problem%flat .neqv. self%is_flat) e%system%current = .false.
         problem%flat = self%is_flat
         self%has_ray = .false.
         self%feasibility = .false.
         self%warm = warm
         self%restarts = 0
         self%tally = fresh_tally
         e%verdict%tol = method%tol
         e%verdict%best_miss = big
         e%system%next_boost = first_boost
         e%system%relief = 1
         e%pieces%negligible = 1.0e-14_dp
         e%trial(:n) = min(max(start(:n), problem%lower(:n)), problem%upper(:n))
         e%trial(n + 1:) = merge(start(n + 1:), 0.0_dp, is_finite(merge(problem%upper(n + 1:), &
                                 problem%lower(n + 1:), start(n + 1:) > 0)))
         problem%centre = e%trial
         e%pieces%v = e%trial
         call set_reference(e%proof, problem, e%trial)
         outcome = 0
         if (.not. e%scaled) call scale_engine(e, outcome)
         if (outcome /= 0) return
         if (method%scaled == 0) then
            problem%metric = 1
         else
            call set_metric(problem, e%unit)
         end if
         problem%length = e%length
         self%on_path = .not. (warm .or. (.not. problem%flat .and. .not. e%system%sparse))
         if (method%c > 0) then
            call set_stiffness(self, 1/method%c)
         else
            call set_stiffness(self, least_stiffness)
         end if
         outcome = unaccepted
         if (.not. keep_sides) then
            if (test(self, e%trial, .false.)) outcome = solved
            if (.not. self%on_path) call guess_piece(e%pieces, problem)
         end if
         self%steps = -1
      end associate
   end subroutine begin_solve

   !> Works on the subproblem until a trial point passes the method's test, or the solve ends.
   subroutine find_trial(self, tolerance, outcome)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: tolerance !! of the acceptance test
      integer, intent(out) :: outcome

      do
         outcome = unaccepted
         if (is_halted(self%engine%watch)) outcome = interrupted
         if (outcome == unaccepted .and. .not. self%on_path) call try_pieces(self, outcome)
         if (outcome == unaccepted) call follow_path(self, tolerance, outcome)
         if (outcome == stalled .or. outcome == unbounded) call reconsider(self, outcome)
         if (outcome /= unaccepted) exit
      end do
      if (outcome == solved .and. self%feasibility) then
         outcome = merge(unbounded, stalled, self%has_ray)
         if (self%has_ray) self%engine%proof%v = self%ray
      end if
   end subroutine find_trial

   subroutine take_step(self)
      type(solve_t), intent(inout) :: self

      associate (e => self%engine)
         call move_centre(e%problem, self%method%step, self%stiffness, e%trial, e%error)
      end associate
      if (self%method%adaptive /= 0) then
         call set_stiffness(self, max(self%stiffness/100, min(least_stiffness, self%stiffness)))
      else if (self%on_path) then
         ! With c fixed, the centre will move too far for the path's point to follow.
         self%on_path = .false.
         self%engine%pieces%v = self%engine%trial
      end if
   end subroutine take_step

   !> An exact solution of the subproblem passes every acceptance test.
   subroutine try_pieces(self, outcome)
      type(solve_t), intent(inout) :: self
      integer, intent(out) :: outcome

      integer, parameter :: max_steps = 25
      integer :: status, round
      logical :: found

      associate (e => self%engine, pieces => self%engine%pieces)
         do round = 1, 2
            call take_full_steps(pieces, e%problem, e%system, e%watch, max_steps, &
                                 merge(2, 0, self%warm), found, status)
            outcome = merge(unaccepted, status, status == 0)
            self%on_path = .not. found
            self%steps = -1
            if (.not. found) return
            outcome = solved
            if (test(self, pieces%v, .false.)) return
            if (self%stiffness > first_stiffness) exit
         end do
         e%trial = pieces%v
         e%error = 0
         e%scratch = e%trial - e%problem%centre
         call seek_proof(self, e%scratch, outcome)
         if (outcome /= unaccepted) return
         outcome = accepted
         call note_step(self%tally, e%verdict%miss, 0.999_dp, .true.)
         if (self%stiffness > first_stiffness) then
            if (self%tally%idle > 25*patience) outcome = stalled
         else if (self%tally%idle > 0 .and. pieces%negligible > 0) then
            pieces%negligible = 0
         else if (self%tally%idle > 1) then
            outcome = solved
            if (test(self, pieces%v, .true.)) return
            outcome = unaccepted
            self%on_path = .true.
         end if
      end associate
   end subroutine try_pieces

   !> A ray proves nothing without a feasible point, and a stall may hide that there is none. The
   !> region alone settles both, with no F to blur the proof. Other stalls get a fresh path.
   subroutine reconsider(self, outcome)
      type(solve_t), intent(inout) :: self
      integer, intent(inout) :: outcome

      integer :: status

      associate (e => self%engine, problem => self%engine%problem)
         if (outcome == stalled .and. self%restarts == 0 .and. self%method%adaptive /= 0) then
            self%restarts = 1
            ! A wrong piece may have left the centre with multipliers that all but cancel.
            problem%centre(problem%n + 1:) = 0
         else if (self%feasibility) then
            return
         else if (outcome == stalled .and. e%verdict%best_residuals(primal) <= e%verdict%tol) then
            return
         else
            status = 0
            if (.not. allocated(self%ray)) allocate (self%ray(size(e%trial)), stat=status)
            if (status == 0 .and. .not. allocated(self%kept_q)) then
               allocate (self%kept_q(problem%n), stat=status)
            end if
            if (status /= 0) then
               outcome = out_of_memory
               return
            end if
            self%has_ray = outcome == unbounded
            self%ray = merge(e%proof%v, e%verdict%best, self%has_ray)
            self%kept_q = problem%q
            self%feasibility = .true.
            self%restarts = 0
            self%method%adaptive = 1
            self%method%c = 0
            problem%q = 0
            problem%flat = .true.
            ! After a stall the best point is nearer to any conflict than the start was.
            e%trial = merge(e%proof%origin, e%verdict%best, self%has_ray)
            call set_reference(e%proof, problem, e%trial)
            problem%centre = e%proof%origin
            e%system%current = .false.
            e%verdict%best_miss = big
         end if
      end associate
      self%on_path = .true.
      self%steps = -1
      outcome = unaccepted
   end subroutine reconsider

   !> Makes the verdict's best point the one to report. At the end, restores the problem first.
   !> A stalled solve whose last point passes the test after all is solved.
   subroutine report_best(self, outcome, ends)
      type(solve_t), intent(inout) :: self
      integer, intent(inout) :: outcome
      logical, intent(in) :: ends

      logical :: passes

      passes = .false.
      associate (e => self%engine, problem => self%engine%problem, n => self%engine%problem%n)
         if (self%feasibility .and. ends) then
            e%trial = e%verdict%best
            if (e%verdict%best_miss >= big) e%trial = e%proof%origin
            if (.not. (self%has_ray .or. outcome == infeasible)) e%trial = self%ray
            self%feasibility = .false.
            problem%q = self%kept_q
            problem%flat = self%is_flat
            e%system%current = .false.
            e%verdict%best_miss = big
            passes = test(self, e%trial, outcome == unbounded)
         else if (outcome /= solved) then
            if (e%verdict%best_miss >= big) passes = test(self, e%proof%origin, .false.)
            e%scratch = e%trial
            e%scratch(:n) = min(max(e%trial(:n), problem%lower(:n)), problem%upper(:n))
            passes = test(self, e%scratch, .false.)
         end if
      end associate
      if (passes .and. outcome == stalled) outcome = solved
   end subroutine report_best

end module affine_solve
