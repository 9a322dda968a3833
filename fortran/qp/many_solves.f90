!> Many problems that share their matrices, solved in threads.
module many_solves
   use affine_solve, only: prepare_problem
   use kinds, only: dp
   use newton_system, only: load_system
   use affine_solver, only: open_solver, set_vectors, solve_whole, solver_t
   use threading, only: job_t, queue_t, run_job, take_item
   implicit none
   private
   public :: solve_many

   type, extends(job_t) :: problems_t
      type(solver_t), pointer :: model
      real(dp), pointer, contiguous :: vectors(:, :), tolerances(:), answers(:, :)
      integer, pointer :: status
   contains
      procedure :: work
   end type problems_t

   !> Enough small problems that taking them costs a thread little beside solving them.
   integer, parameter :: largest_chunk = 32

contains

   !> Every problem starts from the units and the last solution of `model`, whichever thread
   !> takes it, so the answers do not depend on the threads.
   subroutine solve_many(model, vectors, tolerances, seconds, threads, answers, status)
      type(solver_t), target, intent(inout) :: model
      real(dp), contiguous, target, intent(in) :: vectors(:, :), tolerances(:) !! as for one problem
      real(dp), intent(in) :: seconds
      integer, intent(in) :: threads
      real(dp), contiguous, target, intent(out) :: answers(:, :)
      integer, target, intent(out) :: status

      call prepare_problem(model%solve, model%record%method%tol, status)
      if (status /= 0) return
      call run_job(problems_t(model, vectors, tolerances, answers, status), size(vectors, 2), &
                   threads, largest_chunk, model%record%host, seconds)
   end subroutine solve_many

   subroutine work(self, queue)
      class(problems_t), intent(in) :: self
      type(queue_t), intent(inout) :: queue

      type(solver_t) :: own
      integer :: status

      call copy_solver(self%model, own, status)
      if (status /= 0) then
         !$omp atomic write
         self%status = status
         return
      end if
      own%solve%engine%timer = queue%timer
      do while (take_item(queue))
         call set_vectors(own, self%vectors(:, queue%item))
         call solve_whole(own, self%tolerances, self%answers(:, queue%item))
      end do
   end subroutine work

   subroutine copy_solver(model, copy, status)
      type(solver_t), intent(in) :: model
      type(solver_t), intent(out) :: copy
      integer, intent(out) :: status

      call open_solver(copy, model%record, status)
      if (status /= 0) return
      associate (e => copy%solve%engine)
         call load_system(e%system, e%problem, status)
         e%scaling = model%solve%engine%scaling
         e%length = model%solve%engine%length
         e%scaled = .true.
      end associate
      copy%has_solution = model%has_solution
      if (model%has_solution) copy%last = model%last
      if (model%has_solution) copy%active = model%active
   end subroutine copy_solver

end module many_solves
