!> One subproblem for each running start of a batch, shared among threads.
module batch
   use omp_lib, only: omp_get_thread_num
   use host, only: look_up, new_watch
   use inner_solve, only: allocate_worker, solve_subproblem, worker_t
   use kinds, only: dp
   use records, only: out_of_memory, problem_t, progress_t, settings_t
   use starts, only: attach_problem, start_t
   implicit none
   private
   public :: batch_t, solve_batch

   !> The arrays of `start_t`, with one column for each start.
   type :: batch_t
      type(problem_t), pointer :: problem
      type(settings_t), pointer :: settings
      type(progress_t), pointer :: progress(:)
      real(dp), pointer, contiguous, dimension(:, :) :: x, y, gamma, c, row_scale, x_trial, &
         gradient, g, jacobian, y_trial, r, hessian, x_best, y_best, z_best
   end type batch_t

contains

   !> Starts never interact, so the results do not depend on the batch or on the threads.
   subroutine solve_batch(self, running, tolerance, seconds)
      type(batch_t), intent(in) :: self
      integer, intent(in) :: running(:)  !! counted from 0
      real(dp), intent(in) :: tolerance  !! of the acceptance test
      real(dp), intent(in) :: seconds    !! until the time limit

      integer :: threads, taken, finished

      threads = min(self%settings%threads, size(running))
      taken = 0
      finished = 0
      if (threads <= 1) then
         call work(self, running, tolerance, seconds, .true., size(running), taken, finished)
         return
      end if
      !$omp parallel num_threads(threads) default(shared)
      call work(self, running, tolerance, seconds, omp_get_thread_num() == 0, &
                max(1, min(16, size(running)/(8*threads))), taken, finished)
      !$omp end parallel
   end subroutine solve_batch

   !> Takes `share` starts at a time until none is left.
   subroutine work(self, running, tolerance, seconds, leads, share, taken, finished)
      type(batch_t), intent(in) :: self
      integer, intent(in) :: running(:), share
      real(dp), intent(in) :: tolerance, seconds
      logical, intent(in) :: leads              !! this is the caller's thread
      integer, intent(inout) :: taken, finished !! shared by the threads

      type(worker_t) :: worker
      integer :: status, first, last, i, done

      call attach_problem(worker%phi%start, self%problem, self%settings)
      call allocate_worker(worker, status)
      worker%phi%watch = new_watch(seconds, leads)
      do
         !$omp atomic capture
         first = taken
         taken = taken + share
         !$omp end atomic
         if (first >= size(running)) exit
         last = min(first + share, size(running))
         do i = first + 1, last
            call select_start(self, running(i) + 1, worker%phi%start)
            if (status == 0) then
               call solve_subproblem(worker, tolerance)
            else
               worker%phi%start%progress%outcome = out_of_memory
            end if
         end do
         !$omp atomic
         finished = finished + (last - first)
      end do

      ! Only the caller's thread can see Ctrl-C, so it keeps watch while the others finish.
      do while (leads)
         !$omp atomic read
         done = finished
         if (done >= size(running)) exit
         call look_up(worker%phi%watch, self%problem%host)
      end do
   end subroutine work

   subroutine select_start(self, k, start)
      type(batch_t), intent(in) :: self
      integer, intent(in) :: k
      type(start_t), intent(inout) :: start

      start%progress => self%progress(k)
      start%x => self%x(:, k)
      start%y => self%y(:, k)
      start%gamma => self%gamma(:, k)
      start%c => self%c(:, k)
      start%row_scale => self%row_scale(:, k)
      start%x_trial => self%x_trial(:, k)
      start%gradient => self%gradient(:, k)
      start%g => self%g(:, k)
      start%jacobian => self%jacobian(:, k)
      start%y_trial => self%y_trial(:, k)
      start%r => self%r(:, k)
      start%hessian => self%hessian(:, k)
      start%x_best => self%x_best(:, k)
      start%y_best => self%y_best(:, k)
      start%z_best => self%z_best(:, k)
   end subroutine select_start

end module batch
