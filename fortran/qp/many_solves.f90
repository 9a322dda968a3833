!> Many problems that share their matrices, solved in threads.
module many_solves
   use omp_lib, only: omp_get_thread_num
   use affine_solve, only: prepare_problem
   use host, only: is_halted, new_timer
   use kinds, only: dp
   use newton_system, only: load_system
   use affine_solver, only: open_solver, set_vectors, solve_whole, solver_t
   use threading, only: thread_count
   implicit none
   private
   public :: solve_many

contains

   !> Every problem starts from the units and the last solution of `model`, whichever thread
   !> takes it, so the answers do not depend on the threads.
   subroutine solve_many(model, vectors, tolerances, seconds, threads, answers, status)
      type(solver_t), target, intent(inout) :: model
      real(dp), contiguous, intent(in) :: vectors(:, :), tolerances(:) !! as for one session
      real(dp), intent(in) :: seconds
      integer, intent(in) :: threads
      real(dp), contiguous, intent(out) :: answers(:, :)
      integer, intent(out) :: status

      integer :: taken, finished

      call prepare_problem(model%solve, model%record%method%tol, status)
      if (status /= 0) return
      taken = 0
      finished = 0
      if (threads <= 1) then
         call work(.true.)
      else
         !$omp parallel num_threads(thread_count(threads)) default(shared)
         call work(omp_get_thread_num() == 0)
         !$omp end parallel
      end if

   contains

      recursive subroutine work(is_main)
         logical, intent(in) :: is_main

         type(solver_t) :: own
         integer :: failure, share, first, k, done

         call copy_solver(model, own, failure)
         own%solve%engine%timer = new_timer(model%record%host, seconds, is_main)
         if (failure /= 0) then
            !$omp atomic write
            status = failure
         end if
         share = max(1, min(32, size(vectors, 2)/(16*threads)))
         do
            !$omp atomic capture
            first = taken
            taken = taken + share
            !$omp end atomic
            if (first >= size(vectors, 2)) exit
            do k = first + 1, merge(min(first + share, size(vectors, 2)), 0, failure == 0)
               call set_vectors(own, vectors(:, k))
               call solve_whole(own, tolerances, answers(:, k))
            end do
            !$omp atomic
            finished = finished + share
         end do
         ! Only the caller's thread can see Ctrl-C, so it keeps watch while the others finish.
         do while (is_main)
            !$omp atomic read
            done = finished
            if (done >= size(vectors, 2)) exit
            if (is_halted(own%solve%engine%timer)) exit
         end do
      end subroutine work

   end subroutine solve_many

   subroutine copy_solver(model, copy, status)
      type(solver_t), intent(in) :: model
      type(solver_t), intent(out) :: copy
      integer, intent(out) :: status

      call open_solver(copy, model%record, status)
      if (status /= 0) return
      associate (e => copy%solve%engine)
         call load_system(e%system, e%problem, status)
         e%unit = model%solve%engine%unit
         e%length = model%solve%engine%length
         e%scaled = .true.
      end associate
      copy%has_solution = model%has_solution
      if (model%has_solution) copy%last = model%last
      if (model%has_solution) copy%active = model%active
   end subroutine copy_solver

end module many_solves
