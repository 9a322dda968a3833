!> The subproblems of all affine scenarios with linear rows, shared among threads.
module scenario_batch
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int, c_ptr
   use affine_scenario, only: find_pair, scenario_state_t, set_matrices
   use engine, only: allocate_engine, engine_t
   use host, only: host_t, is_halted
   use kinds, only: dp
   use lapack, only: lapack_t
   use matrices, only: matrix_t
   use outcomes, only: accepted, interrupted
   use scenario_job, only: scenario_job_t
   use threading, only: queue_t, run_job, take_item
   implicit none
   private
   public :: scenario_batch_t, batch_record_t, open_batch, solve_scenario_batch

   !> The matrices are block diagonal, and the other arrays list one scenario after another.
   type, bind(c) :: batch_record_t
      integer(c_int) :: n, count, symmetric, threads
      real(dp) :: length !! of a fixed-point step; 0 for Newton's method
      type(matrix_t) :: matrix, rows
      type(c_ptr) :: starts !! the number of rows before each scenario, and in all
      type(c_ptr) :: q, lower, upper, row_lower, row_upper
      type(c_ptr) :: x, y   !! the last solutions
      type(host_t) :: host
      type(lapack_t) :: lapack
   end type batch_record_t

   type :: scenario_batch_t
      type(batch_record_t), pointer :: record
      type(scenario_state_t), allocatable :: scenarios(:)
      integer, pointer, contiguous :: starts(:)
      real(dp), pointer, contiguous, dimension(:, :) :: q, lower, upper, x
      real(dp), pointer, contiguous, dimension(:) :: row_lower, row_upper, y
   end type scenario_batch_t

   type, extends(scenario_job_t) :: batch_job_t
      type(scenario_batch_t), pointer :: batch
   contains
      procedure :: work
   end type batch_job_t

   !> A chunk of scenarios has about this many variables.
   integer, parameter :: variables_of_chunk = 256

contains

   subroutine open_batch(self, record, status)
      type(scenario_batch_t), target, intent(out) :: self
      type(batch_record_t), pointer, intent(in) :: record
      integer, intent(out) :: status

      integer :: s

      self%record => record
      associate (n => record%n, count => record%count, m => record%rows%rows)
         call c_f_pointer(record%starts, self%starts, [count + 1])
         call c_f_pointer(record%q, self%q, [n, count])
         call c_f_pointer(record%lower, self%lower, [n, count])
         call c_f_pointer(record%upper, self%upper, [n, count])
         call c_f_pointer(record%x, self%x, [n, count])
         call c_f_pointer(record%row_lower, self%row_lower, [m])
         call c_f_pointer(record%row_upper, self%row_upper, [m])
         call c_f_pointer(record%y, self%y, [m])
         allocate (self%scenarios(count), stat=status)
         do s = 1, count
            if (status /= 0) return
            call set_matrices(self%scenarios(s), record%matrix, record%rows, (s - 1)*n, n, &
                              self%starts(s), self%starts(s + 1) - self%starts(s), status)
         end do
      end associate
   end subroutine open_batch

   !> As `solve_stack`, but with an outcome for each scenario.
   subroutine solve_scenario_batch(self, n, shared, count, z, x_k, r, sigma, seconds, w_hat, d, &
                                   e, outcomes)
      type(scenario_batch_t), target, intent(inout) :: self
      integer, intent(in) :: n, shared, count
      real(dp), target, intent(in) :: z(n, count), x_k(shared, count), r(n, count)
      real(dp), intent(in) :: sigma, seconds
      real(dp), target, intent(out) :: w_hat(n, count), d(n, count), e(n, count)
      integer, target, intent(out) :: outcomes(count)

      call run_job(batch_job_t(z, x_k, r, sigma, w_hat, d, e, outcomes, self), count, &
                   self%record%threads, 1 + variables_of_chunk/n, self%record%host, seconds)
   end subroutine solve_scenario_batch

   subroutine work(self, queue)
      class(batch_job_t), intent(in) :: self
      type(queue_t), intent(inout) :: queue

      type(engine_t) :: solver

      do while (take_item(queue))
         associate (s => queue%item, outcome => self%outcomes(queue%item))
            outcome = interrupted
            if (.not. is_halted(queue%timer)) call select_scenario(self%batch, s, solver, outcome)
            if (outcome /= accepted) cycle
            solver%timer = queue%timer
            call solve_scenario(self%batch, s, solver, self%z(:, s), self%x_k(:, s), &
                                self%r(:, s), self%sigma, self%w_hat(:, s), self%d(:, s), &
                                self%e(:, s), outcome)
            queue%timer = solver%timer
         end associate
      end do
   end subroutine work

   subroutine solve_scenario(self, s, solver, z, x_k, r, sigma, w_hat, d, e, outcome)
      type(scenario_batch_t), intent(inout) :: self
      integer, intent(in) :: s
      type(engine_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: z(:), x_k(:), r(:)
      real(dp), intent(in) :: sigma
      real(dp), contiguous, intent(out) :: w_hat(:), d(:), e(:)
      integer, intent(out) :: outcome

      associate (n => size(z), shared => size(x_k))
         e(:shared) = x_k
         e(shared + 1:) = z(shared + 1:)
         call find_pair(self%scenarios(s), solver, self%q(:, s), z, e, r, sigma, &
                        self%record%length, d, outcome)
         w_hat = solver%trial(:n)
         e = e - w_hat
         d = e + d
         if (outcome /= accepted) return
         self%x(:, s) = solver%trial(:n)
         self%y(self%starts(s) + 1:self%starts(s + 1)) = solver%trial(n + 1:)
      end associate
   end subroutine solve_scenario

   !> Gives the thread's engine the size, the limits and the last solution of a scenario.
   subroutine select_scenario(self, s, solver, status)
      type(scenario_batch_t), intent(in) :: self
      integer, intent(in) :: s
      type(engine_t), intent(inout) :: solver
      integer, intent(out) :: status

      logical :: fits

      status = 0
      associate (n => self%record%n, first => self%starts(s) + 1, last => self%starts(s + 1))
         fits = allocated(solver%active_set%step)
         if (fits) fits = solver%problem%m == last - first + 1
         if (.not. fits) call allocate_engine(solver, n, last - first + 1, status)
         if (status /= 0) return
         solver%problem%library = self%record%lapack
         solver%problem%symmetric = self%record%symmetric /= 0
         solver%problem%monotone = .false.
         solver%problem%lower(:n) = self%lower(:, s)
         solver%problem%upper(:n) = self%upper(:, s)
         solver%problem%lower(n + 1:) = self%row_lower(first:last)
         solver%problem%upper(n + 1:) = self%row_upper(first:last)
         solver%trial(:n) = self%x(:, s)
         solver%trial(n + 1:) = self%y(first:last)
      end associate
   end subroutine select_scenario

end module scenario_batch
