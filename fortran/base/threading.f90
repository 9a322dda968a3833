!> Shares independent items of work among threads.
!>
!> Only the calling thread can let the host see Ctrl-C. So when no item is left for it, it sleeps
!> and polls until the others have finished.
module threading
   use, intrinsic :: iso_c_binding, only: c_int, c_int8_t
   use omp_lib, only: omp_get_num_threads, omp_get_thread_num, omp_get_wtime
   use host, only: host_t, is_halted, new_timer, timer_t
   use kinds, only: dp, long
   implicit none
   private
   public :: job_t, queue_t, run_job, take_item, thread_count

   !> One thread's view of the items, which are numbered from 1.
   type :: queue_t
      type(timer_t) :: timer
      integer :: count, chunk
      integer, pointer :: taken     !! by all threads
      integer :: item = 0, last = 0 !! of this thread's present chunk
   end type queue_t

   type, abstract :: job_t
   contains
      procedure(work_interface), deferred :: work
   end type job_t

   abstract interface
      !> Runs once in each thread, and calls `take_item` until it is false.
      subroutine work_interface(self, queue)
         import :: job_t, queue_t
         implicit none
         class(job_t), intent(in) :: self
         type(queue_t), intent(inout) :: queue
      end subroutine work_interface
   end interface

   interface
      integer(c_int) function usleep(microseconds) bind(c)
         import :: c_int
         implicit none
         integer(c_int), value, intent(in) :: microseconds
      end function usleep

      integer(c_int) function sched_yield() bind(c)
         import :: c_int
         implicit none
      end function sched_yield
   end interface

   !> Chunks are small enough that each thread gets about this many, which evens out the load.
   integer, parameter :: chunks_of_thread = 16
   !> A sleep lasts this fraction of the job's time so far, which bounds the delay that it adds. The
   !> system cannot time one below the shortest, in seconds.
   real(dp), parameter :: sleep_share = 0.01_dp, shortest_sleep = 5.0e-5_dp, longest_sleep = 0.01_dp
   !> The address space for a thread's stack and its buffer in the BLAS, with a margin.
   integer(long), parameter :: bytes_of_thread = 2_long**26

contains

   subroutine run_job(job, count, threads, largest_chunk, caller, seconds)
      class(job_t), intent(in) :: job
      integer, intent(in) :: count, threads, largest_chunk
      type(host_t), target, intent(in) :: caller
      real(dp), intent(in) :: seconds !! until the time limit

      type(queue_t) :: queue
      integer, target :: taken
      integer :: finished, chunk
      real(dp) :: began

      taken = 0
      if (min(threads, count) <= 1) then
         queue = queue_t(new_timer(caller, seconds, .true.), count, max(count, 1), taken)
         call job%work(queue)
         return
      end if
      finished = 0
      began = omp_get_wtime()
      chunk = max(1, min(largest_chunk, count/(chunks_of_thread*threads)))
      !$omp parallel num_threads(thread_count(min(threads, count))) default(shared) private(queue)
      queue = queue_t(new_timer(caller, seconds, omp_get_thread_num() == 0), count, chunk, taken)
      call job%work(queue)
      !$omp atomic
      finished = finished + 1
      if (omp_get_thread_num() == 0) call wait_for_threads(finished, began, queue%timer)
      !$omp end parallel
   end subroutine run_job

   !> Moves queue%item to an item that no thread has had. False if there is none.
   logical function take_item(queue)
      type(queue_t), intent(inout) :: queue

      integer :: first

      if (queue%item >= queue%last) then
         first = fetch_and_add(queue%taken, queue%chunk)
         queue%item = first
         queue%last = min(first + queue%chunk, queue%count)
      end if
      queue%item = queue%item + 1
      take_item = queue%item <= queue%last
   end function take_item

   integer function fetch_and_add(counter, amount) result(before)
      integer, intent(inout) :: counter
      integer, intent(in) :: amount

      !$omp atomic capture
      before = counter
      counter = counter + amount
      !$omp end atomic
   end function fetch_and_add

   subroutine wait_for_threads(finished, began, timer)
      integer, volatile, intent(inout) :: finished
      real(dp), intent(in) :: began
      type(timer_t), intent(inout) :: timer

      real(dp) :: seconds
      integer :: done, ignored

      do
         !$omp atomic read
         done = finished
         if (done == omp_get_num_threads()) return
         if (is_halted(timer)) return
         seconds = min(sleep_share*(omp_get_wtime() - began), longest_sleep)
         if (seconds < shortest_sleep) then
            ignored = sched_yield()
         else
            ignored = usleep(int(1.0e6_dp*seconds, c_int))
         end if
      end do
   end subroutine wait_for_threads

   !> OpenMP ends the process if it cannot start a thread, so this is as many of `wanted` as there
   !> is room for. No result depends on the number.
   integer function thread_count(wanted) result(threads)
      integer, intent(in) :: wanted

      integer(c_int8_t), allocatable, volatile :: room(:)
      integer :: status

      threads = max(wanted, 1)
      do while (threads > 1)
         allocate (room((threads - 1)*bytes_of_thread), stat=status)
         if (status == 0) return
         threads = threads/2
      end do
   end function thread_count

end module threading
