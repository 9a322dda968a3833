!> Follows the central path until the method's test accepts a point, or the solve ends.
module path_following
   use acceptance, only: is_acceptable
   use active_sets, only: take_full_steps
   use central_path, only: correct, extrapolate, predict
   use engine, only: rebalance
   use host, only: is_halted
   use kinds, only: big, dp, is_finite
   use outcomes, only: accepted, interrupted, solved, stalled, unaccepted
   use path_start, only: start_path
   use progress, only: fresh_tally, note_step
   use proximal_step, only: measure_trial, path_error
   use solve_state, only: first_stiffness, patience, seek_proof, set_stiffness, settle, solve_t, &
                          test
   use walls, only: locate
   implicit none
   private
   public :: follow_path

   !> On the path, 1/c follows the gap down to this; and the factors start with this boost.
   real(dp), parameter :: path_stiffness = 1.0e-18_dp, path_boost = 1.0e-9_dp
   integer, parameter :: max_path_steps = 300
   !> The part of the first gap from which the end of the path is worth testing after a long step,
   !> polishing, and testing after any step.
   real(dp), parameter :: near_end = 1.0e-6_dp, at_end = 1.0e-10_dp, past_end = 1.0e-12_dp

contains

   subroutine follow_path(self, tolerance, outcome)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: tolerance
      integer, intent(out) :: outcome

      real(dp) :: epsilon, before
      integer :: status
      logical :: near

      associate (e => self%engine, path => self%engine%path, problem => self%engine%problem)
         status = 0
         if (self%steps < 0) call enter_path(self, status)
         if (status == 0) call locate(path, problem)
         do while (status == 0)
            self%steps = self%steps + 1
            if (self%method%adaptive /= 0 .and. self%method%scaled /= 0) call keep_balance(self)
            near = path%mu <= near_end*path%first_mu .and. &
                   min(path%step%primal, path%step%dual) > 0.5_dp
            near = near .or. path%mu <= past_end*path%first_mu .or. path%walls == 0
            call predict(path, problem, e%system, e%watch, near, status)
            if (status /= 0) exit
            call review(self, near, outcome)
            if (outcome /= unaccepted) return
            before = path%mu
            call correct(path, problem, e%system, e%watch, status)
            if (is_halted(e%watch)) status = interrupted
            if (self%method%adaptive /= 0 .and. path%mu < before) then
               call set_stiffness(self, max(self%stiffness*max(path%mu/before, 0.01_dp), &
                                            min(path_stiffness, self%stiffness)))
            end if
            call locate(path, problem)
            call path_error(path, problem, e%error, epsilon)
            if (is_acceptable(self%method%criterion, tolerance, &
                measure_trial(problem, self%stiffness, path%v, e%error, epsilon))) then
               e%trial = path%v
               outcome = accepted
               return
            end if
         end do
         outcome = status
      end associate
   end subroutine follow_path

   subroutine enter_path(self, status)
      type(solve_t), intent(inout) :: self
      integer, intent(out) :: status

      associate (e => self%engine)
         if (self%method%scaled /= 0 .and. self%method%c <= 0) call rebalance(e)
         call set_stiffness(self, merge(self%stiffness, first_stiffness, self%method%c > 0))
         if (self%method%adaptive /= 0) e%system%next_boost = path_boost
         call start_path(e%path, e%problem, e%system, e%watch, e%proof%origin, &
                         1.0e3_dp**self%restarts, status)
      end associate
      self%steps = 0
      self%tested = 0
      self%balance = 1
      self%tally = fresh_tally
      self%best_miss = big
      self%polished_at = at_end
   end subroutine enter_path

   !> Keeps the scaled forces about as large as the scaled distance travelled. That moves weight
   !> between the proximal terms of x and y, and leaves their product alone.
   subroutine keep_balance(self)
      type(solve_t), intent(inout) :: self

      real(dp), parameter :: slack_factor = 4, widest = 1.0e6_dp
      real(dp) :: length, force, factor

      associate (e => self%engine, problem => self%engine%problem, n => self%engine%problem%n, &
                 metric => self%engine%problem%metric, v => self%engine%path%v)
         length = norm2((v(:n) - e%proof%origin(:n))*metric(:n))
         force = max(norm2(v(n + 1:)*metric(n + 1:)), norm2(e%path%values(:n)/metric(:n)), &
                     norm2(e%proof%values(:n)/metric(:n)))
         if (.not. (length > 0 .and. force > 0)) return
         ! A component that has gone much farther than the rest must not be held back by the boost.
         associate (relief => e%system%relief(:n))
            relief = abs(v(:n) - e%proof%origin(:n))*metric(:n)
            relief = 1/(1 + relief*(n/sum(relief)))
         end associate
         factor = min(max(self%balance*sqrt(force/length), 1/widest), widest)/self%balance
         if (factor < slack_factor .and. factor > 1/slack_factor) return
         self%balance = self%balance*factor
         metric(:n) = metric(:n)*factor
         metric(n + 1:) = metric(n + 1:)/factor
         problem%length = min(problem%length*max(factor, 1/factor), sqrt(length*force/n))
         call set_stiffness(self, self%stiffness)
         call locate(e%path, problem)
         self%tally%record = self%tally%record*max(factor, 1/factor)
      end associate
   end subroutine keep_balance

   !> After a predictor: tests the end of the path, seeks a proof, and notices a stall.
   subroutine review(self, near, outcome)
      type(solve_t), intent(inout) :: self
      logical, intent(in) :: near
      integer, intent(out) :: outcome

      real(dp) :: merit, share
      integer :: status
      logical :: found

      associate (e => self%engine, path => self%engine%path, problem => self%engine%problem)
         outcome = solved
         share = path%mu/path%first_mu
         call extrapolate(path, problem, e%trial, e%pieces%side)
         if (near .or. self%feasibility .or. self%tally%idle > 4) then
            if (test(self, e%trial, .false.)) return
            self%tested = self%tested + 1
            if (e%verdict%miss < self%best_miss/4) self%tested = 0
            self%best_miss = min(self%best_miss, e%verdict%miss)
            if (share <= self%polished_at .and. path%predicted > path%mu/100 .and. &
                .not. problem%flat) then
               self%polished_at = share*1.0e-4_dp
               e%pieces%v = e%trial
               call take_full_steps(e%pieces, problem, e%system, e%watch, 2, 0, found, status)
               if (found) then
                  if (test(self, e%pieces%v, .false.)) return
               end if
               if (status == 0) call predict(path, problem, e%system, e%watch, .false., status)
               outcome = merge(solved, status, status == 0)
               if (status /= 0) return
            end if
            if (self%tested >= 2) then
               if (settle(self)) return
            end if
         end if

         merit = max(sqrt(path%mu), path%primal_error, path%dual_error)
         call note_step(self%tally, merit, 0.8_dp, .true.)
         outcome = unaccepted
         if (self%tally%idle > 0 .or. path%walls == 0) then
            call seek_proof(self, path%step%v, outcome)
            e%scratch = path%v - e%proof%origin
            if (outcome == unaccepted) call seek_proof(self, e%scratch, outcome)
         end if
         if (outcome /= unaccepted) return
         if (self%tally%idle > merge(patience, 2*patience, near) .or. &
             self%steps > max_path_steps .or. &
             .not. is_finite(merit)) outcome = merge(solved, stalled, settle(self))
      end associate
   end subroutine review

end module path_following
