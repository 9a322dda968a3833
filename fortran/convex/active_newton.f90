!> Newton steps on a guess of the active set, for as long as each reduces the KKT error well.
!>
!> Near a solution they are SQP steps. They spare the interior-point method its path after a warm
!> start, and end it exactly on the active limits, even where a multiplier is zero.
module active_newton
   use active_sets, only: guess_active_set, take_active_set_steps
   use iterates, only: ends_run, try_derivatives, try_values, return_to_base, run_t, take_iterate, &
                       test_iterate
   use kinds, only: dp
   use line_search, only: step_within
   use model, only: build_model, least_weight, load_model, model_t, set_limits
   use outcomes, only: out_of_memory, unaccepted
   use subproblem, only: check_limits, end_step, subproblem_t
   implicit none
   private
   public :: take_newton_steps

   !> The changes of the active set allowed for one model, each of which costs a factorisation.
   integer, parameter :: max_changes = 4
   !> A step must reduce the KKT error to this part.
   real(dp), parameter :: contraction = 0.5_dp

contains

   !> Starts from the trial point and qp%y, which must have been tested, and leaves the last iterate
   !> there.
   subroutine take_newton_steps(qp, phi, run, has_active_set, has_moved, has_ended)
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      type(run_t), intent(inout) :: run
      logical, intent(in) :: has_active_set !! the engine's is the one to try first
      logical, intent(out) :: has_moved, has_ended

      has_moved = .false.
      has_ended = .false.
      ! Far from a solution, the error could fall through the multipliers alone.
      do while (phi%start%progress%kkt_error < phi%start%progress%length)
         if (.not. has_step(qp, phi, has_active_set .or. has_moved)) exit
         if (.not. contracts(qp, phi)) exit
         has_moved = .true.
         call take_iterate(qp, phi)
         phi%start%progress%step_length = 1
         phi%start%progress%mu = 0
         phi%start%progress%regularisation = 0
         call end_step(phi, qp%y)
         has_ended = ends_run(run, qp, phi, .true.)
         if (has_ended) return
      end do
      has_ended = phi%outcome /= unaccepted
   end subroutine take_newton_steps

   !> Whether the model has a local minimum on a nearby active set.
   logical function has_step(qp, phi, has_active_set) result(found)
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: has_active_set

      integer :: status

      found = .false.
      call load_model(qp, phi)
      if (phi%outcome /= unaccepted) return
      call build_model(qp, phi, 0.0_dp, least_weight)
      call set_limits(qp, phi)
      associate (e => qp%engine)
         e%active_set%v = e%trial
         if (.not. has_active_set) call guess_active_set(e%active_set, e%problem)
         call take_active_set_steps(e%active_set, e%problem, e%system, phi%timer, max_changes, 0, &
                                    found, status)
      end associate
      if (status == out_of_memory) phi%outcome = out_of_memory
      call check_limits(phi)
      found = found .and. phi%outcome == unaccepted
   end function has_step

   !> Tries the step, and takes it back unless it reduces the KKT error enough or ends the solve.
   logical function contracts(qp, phi)
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi

      real(dp) :: before

      associate (s => phi%start, v => qp%engine%active_set%v, n => phi%start%n, &
                 old_y => qp%engine%trial(phi%start%n + 1:))
         before = s%progress%kkt_error
         v(:n) = step_within(qp%base, v(:n), s%lower, s%upper)
         contracts = try_values(phi, v)
         if (contracts) contracts = try_derivatives(phi)
         if (contracts) then
            qp%y = v(n + 1:)
            call test_iterate(qp, phi)
            contracts = s%progress%kkt_error <= contraction*before .or. phi%outcome /= unaccepted
         end if
         if (contracts .or. phi%halted) return
         qp%y = old_y
         call return_to_base(qp, phi)
         if (.not. phi%halted) call test_iterate(qp, phi)
      end associate
   end function contracts

end module active_newton
