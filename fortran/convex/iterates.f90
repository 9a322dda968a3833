!> What both Newton solvers do at a trial point, and at one that becomes the next iterate.
module iterates
   use host, only: is_aborted
   use incumbent, only: is_solution
   use kinds, only: big, dp, is_finite
   use matrices, only: has_finite_entries
   use metric, only: is_out_of_date
   use model, only: model_t, multiplier_size, update_model
   use outcomes, only: aborted, unaccepted
   use records, only: inner_sqp
   use starts, only: evaluate_derivatives, evaluate_values, jacobian_of, transposed_product
   use subproblem, only: call_functions, halt, may_evaluate, record_iterate, subproblem_t, test_kkt
   use vectors, only: one_norm
   implicit none
   private
   public :: try_values, try_derivatives, return_to_base, take_iterate, test_iterate
   public :: run_t, start_run, ends_run

   !> A run of steps ends when it no longer gains. The outer loop then looks for a certificate, and
   !> else starts another run with a new scaling.
   type :: run_t
      integer :: steps, without_progress, while_diverging
      integer :: without_decrease !! of the KKT error
      real(dp) :: least_error, last_error, first_growth
   end type run_t

   !> Steps without progress. The interior-point method may spend a few more on centring.
   integer, parameter :: sqp_stall_limit = 4, barrier_stall_limit = 8
   !> The KKT error shows progress when it falls to this part of its least.
   real(dp), parameter :: decrease = 0.7_dp
   !> Beyond a solution, each step must reduce the KKT error by this factor.
   real(dp), parameter :: fast = 100
   !> A run also ends once the distance from x0 has grown by this factor, as it would along a ray.
   real(dp), parameter :: divergence = 1.0e8_dp
   !> Without a solution, x or y grows and the merit function gains for ever. So once either has
   !> grown by this factor, a run gets only this many full steps that do not reduce the KKT error.
   real(dp), parameter :: large = 1.0e5_dp
   integer, parameter :: diverging_limit = 12

contains

   !> Evaluates f and the rows at x, which becomes the trial point. False unless they are finite.
   logical function try_values(phi, x)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: x(phi%start%n)

      associate (s => phi%start)
         try_values = .false.
         if (.not. may_evaluate(phi)) return
         s%x_trial = x
         call evaluate_values(s)
         if (is_aborted(s%problem%host)) call halt(phi, aborted)
         try_values = is_finite(s%progress%f + one_norm(s%m, s%g)) .and. .not. phi%halted
      end associate
   end function try_values

   !> Adds the first derivatives at the trial point. False unless they are finite.
   logical function try_derivatives(phi)
      type(subproblem_t), intent(inout) :: phi

      associate (s => phi%start)
         call evaluate_derivatives(s)
         if (is_aborted(s%problem%host)) call halt(phi, aborted)
         try_derivatives = .false.
         if (phi%halted) return
         if (.not. is_finite(one_norm(s%n, s%gradient))) return
         try_derivatives = has_finite_entries(jacobian_of(s))
      end associate
   end function try_derivatives

   !> Makes the point of the model the trial point again, after a search that failed.
   subroutine return_to_base(self, phi)
      type(model_t), intent(in) :: self
      type(subproblem_t), intent(inout) :: phi

      if (.not. all(abs(phi%start%x_trial - self%base) <= 0)) call call_functions(phi, self%base)
   end subroutine return_to_base

   !> Makes the trial point, with the multipliers self%y, the next iterate, and tests it.
   subroutine take_iterate(self, phi)
      type(model_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      associate (s => phi%start)
         call update_model(self, phi)
         call transposed_product(s, self%y, self%jty)
         phi%jty = self%jty
         s%y_trial = self%y
         call record_iterate(phi, self%y)
         call test_kkt(phi, self%y, self%jty, .false.)
         s%progress%inner_iterations = s%progress%inner_iterations + 1
      end associate
   end subroutine take_iterate

   !> Tests the trial point with the multipliers self%y, without making it an iterate.
   subroutine test_iterate(self, phi)
      type(model_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      call transposed_product(phi%start, self%y, self%jty)
      call test_kkt(phi, self%y, self%jty, .false.)
   end subroutine test_iterate

   pure type(run_t) function start_run(phi)
      type(subproblem_t), intent(in) :: phi

      start_run = run_t(0, 0, 0, 0, big, big, max(phi%start%progress%distance_growth, 1.0_dp))
   end function start_run

   !> To be called after each step. Beyond a solution, steps go on only while they converge fast.
   logical function ends_run(self, qp, phi, made_progress)
      type(run_t), intent(inout) :: self
      type(model_t), intent(in) :: qp
      type(subproblem_t), intent(inout) :: phi
      !> the solver's merit function fell by more than its noise
      logical, intent(in) :: made_progress

      real(dp) :: growth
      integer :: stall_limit

      stall_limit = merge(sqp_stall_limit, barrier_stall_limit, &
                          phi%start%settings%inner == inner_sqp)
      associate (progress => phi%start%progress, error => phi%start%progress%kkt_error, &
                 tol => phi%start%settings%tol)
         self%steps = self%steps + 1
         self%without_progress = merge(0, self%without_progress + 1, &
                                       made_progress .or. error < decrease*self%least_error)
         growth = max(progress%distance_growth, multiplier_size(qp, phi%start, progress%kappa))
         if (growth > large .and. progress%step_length >= 1) then
            self%while_diverging = self%while_diverging + 1
         end if
         self%without_decrease = self%without_decrease + 1
         if (error < decrease*self%least_error) then
            self%while_diverging = 0
            self%without_decrease = 0
         end if
         ends_run = phi%outcome /= unaccepted .or. self%steps >= phi%start%settings%max_inner .or. &
                    self%without_progress >= stall_limit .or. &
                    self%while_diverging >= diverging_limit .or. &
                    progress%distance_growth > divergence*self%first_growth
         if (self%without_decrease >= barrier_stall_limit .and. .not. ends_run) then
            ends_run = is_out_of_date(phi%start, phi%row_scratch)
         end if
         ! A Hessian has turned out not to be sparse, and the next run has room to estimate it.
         if (any(qp%is_omitted > 0) .and. .not. qp%is_quasi_newton) ends_run = .true.
         if (is_solution(progress%best, tol) .or. is_solution(phi%unverified, tol)) then
            ends_run = ends_run .or. error > self%last_error/fast
         end if
         self%least_error = min(self%least_error, error)
         self%last_error = error
      end associate
   end function ends_run

end module iterates
