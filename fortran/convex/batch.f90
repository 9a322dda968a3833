!> One subproblem for each running start of a batch, shared among threads.
module batch
   use inner_solve, only: allocate_worker, solve_subproblem, worker_t
   use kinds, only: dp
   use outcomes, only: out_of_memory
   use records, only: problem_t, progress_t, settings_t
   use starts, only: attach_problem, start_t
   use threading, only: job_t, queue_t, run_job, take_item
   implicit none
   private
   public :: batch_t, solve_batch, variable_slots, row_slots

   !> The place of each array of `start_t` in `by_variable`, and in `by_row`.
   enum, bind(c)
      enumerator :: x_slot = 1, x_trial_slot, x_best_slot, z_best_slot, gradient_best_slot, &
                    gamma_slot, gradient_slot, r_slot, scale_slot, origin_slot, reference_slot, &
                    max_distance_slot, reference_gradient_slot, hessian_terms_slot, noise_slot, &
                    fd_change_slot, hessian_diagonal_slot, sum_dx_slot, sum_dgradient_slot, &
                    least_gradient_slot
   end enum
   enum, bind(c)
      enumerator :: y_slot = 1, y_best_slot, y_trial_slot, c_slot, row_scale_slot, g_slot, &
                    g_best_slot, hard_slot
   end enum
   integer, parameter :: variable_slots = least_gradient_slot, row_slots = hard_slot

   !> The arrays of `start_t`, with one column for each start.
   type, extends(job_t) :: batch_t
      type(problem_t), pointer :: problem
      type(settings_t), pointer :: settings
      type(progress_t), pointer :: progress(:)
      real(dp), pointer, contiguous :: by_variable(:, :, :), by_row(:, :, :)
      real(dp), pointer, contiguous :: jacobian(:, :), hessian(:, :)
      integer, pointer, contiguous :: running(:) !! the starts to work on, counted from 0
      real(dp) :: tolerance                      !! of the acceptance test
   contains
      procedure :: work
   end type batch_t

   !> Starts differ in cost, so a thread takes few at a time.
   integer, parameter :: largest_chunk = 16

contains

   !> Starts never interact, so the results do not depend on the batch or on the threads.
   subroutine solve_batch(self, seconds)
      type(batch_t), intent(in) :: self
      real(dp), intent(in) :: seconds !! until the time limit

      call run_job(self, size(self%running), self%settings%threads, largest_chunk, &
                   self%problem%host, seconds)
   end subroutine solve_batch

   subroutine work(self, queue)
      class(batch_t), intent(in) :: self
      type(queue_t), intent(inout) :: queue

      type(worker_t) :: worker
      integer :: status

      call attach_problem(worker%phi%start, self%problem, self%settings)
      call allocate_worker(worker, status)
      worker%phi%timer = queue%timer
      do while (take_item(queue))
         call select_start(self, self%running(queue%item) + 1, worker%phi%start)
         if (status == 0) then
            call solve_subproblem(worker, self%tolerance)
            if (worker%phi%start%progress%outcome == out_of_memory) status = out_of_memory
         else
            worker%phi%start%progress%outcome = out_of_memory
         end if
      end do
   end subroutine work

   subroutine select_start(self, k, start)
      type(batch_t), intent(in) :: self
      integer, intent(in) :: k
      type(start_t), intent(inout) :: start

      start%progress => self%progress(k)
      start%x => self%by_variable(:, k, x_slot)
      start%x_trial => self%by_variable(:, k, x_trial_slot)
      start%x_best => self%by_variable(:, k, x_best_slot)
      start%z_best => self%by_variable(:, k, z_best_slot)
      start%gradient_best => self%by_variable(:, k, gradient_best_slot)
      start%gamma => self%by_variable(:, k, gamma_slot)
      start%gradient => self%by_variable(:, k, gradient_slot)
      start%r => self%by_variable(:, k, r_slot)
      start%scale => self%by_variable(:, k, scale_slot)
      start%origin => self%by_variable(:, k, origin_slot)
      start%reference => self%by_variable(:, k, reference_slot)
      start%max_distance => self%by_variable(:, k, max_distance_slot)
      start%reference_gradient => self%by_variable(:, k, reference_gradient_slot)
      start%hessian_terms => self%by_variable(:, k, hessian_terms_slot)
      start%noise => self%by_variable(:, k, noise_slot)
      start%fd_change => self%by_variable(:, k, fd_change_slot)
      start%hessian_diagonal => self%by_variable(:, k, hessian_diagonal_slot)
      start%sum_dx => self%by_variable(:, k, sum_dx_slot)
      start%sum_dgradient => self%by_variable(:, k, sum_dgradient_slot)
      start%least_gradient => self%by_variable(:, k, least_gradient_slot)
      start%y => self%by_row(:, k, y_slot)
      start%y_best => self%by_row(:, k, y_best_slot)
      start%y_trial => self%by_row(:, k, y_trial_slot)
      start%c => self%by_row(:, k, c_slot)
      start%row_scale => self%by_row(:, k, row_scale_slot)
      start%g => self%by_row(:, k, g_slot)
      start%g_best => self%by_row(:, k, g_best_slot)
      start%hard => self%by_row(:, k, hard_slot)
      start%jacobian => self%jacobian(:, k)
      start%hessian => self%hessian(:, k)
   end subroutine select_start

end module batch
