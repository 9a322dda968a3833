!> The subproblems of all stacked scenarios, shared among threads.
module stack
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int, c_ptr
   use host, only: check_timer, host_t, is_aborted
   use kinds, only: dp
   use lapack, only: lapack_t
   use scenario, only: allocate_scenario, scenario_t, solve_scenario
   use scenario_job, only: scenario_job_t
   use threading, only: queue_t, run_job, take_item
   implicit none
   private
   public :: stack_t, solve_stack

   !> An array with a part for each scenario, or one part that all share.
   type, bind(c) :: stacked_t
      type(c_ptr) :: values
      integer(c_int) :: parts
   end type stacked_t

   type, bind(c) :: stack_t
      integer(c_int) :: n, count, k, groups, low_rank, symmetric, newton, threads
      type(stacked_t) :: m, u, q, lower, upper, caps
      type(stacked_t) :: lipschitz, first_r !! of F / r, in the metric of that first r
      type(c_ptr) :: starts, members
      type(c_ptr) :: t !! each scenario's unknown, kept from one call to the next
      type(host_t) :: host
      type(lapack_t) :: lapack
   end type stack_t

   !> What `steps` holds for a scenario whose pair did not pass.
   enum, bind(c)
      enumerator :: out_of_memory = -3, out_of_time, failed
   end enum

   type, extends(scenario_job_t) :: stack_job_t
      type(stack_t), pointer :: stack
   contains
      procedure :: work
   end type stack_job_t

   !> A chunk of scenarios has about this many multiplications in a product with their matrices.
   integer, parameter :: work_of_chunk = 4096

contains

   !> Finds the pairs (7). scenario_job.f90 describes the arrays.
   subroutine solve_stack(self, n, shared, count, z, x_k, r, sigma, seconds, w_hat, d, e, steps)
      type(stack_t), target, intent(inout) :: self
      integer, intent(in) :: n, shared, count
      real(dp), target, intent(in) :: z(n, count), x_k(shared, count), r(n, count)
      real(dp), intent(in) :: sigma, seconds
      real(dp), target, intent(out) :: w_hat(n, count), d(n, count), e(n, count)
      integer, target, intent(out) :: steps(count)

      call run_job(stack_job_t(z, x_k, r, sigma, w_hat, d, e, steps, self), count, self%threads, &
                   1 + work_of_chunk/(n*self%k), self%host, seconds)
   end subroutine solve_stack

   subroutine work(self, queue)
      class(stack_job_t), intent(in) :: self
      type(queue_t), intent(inout) :: queue

      type(scenario_t) :: current
      real(dp), pointer, contiguous :: t(:, :)
      logical :: passed
      integer :: s, status

      associate (given => self%stack, shared => size(self%x_k, 1), steps => self%outcomes)
         call c_f_pointer(given%t, t, [given%k, given%count])
         call prepare(given, given%n, current, status)
         do while (take_item(queue))
            s = queue%item
            call check_timer(queue%timer)
            steps(s) = merge(out_of_time, out_of_memory, status == 0)
            if (status /= 0 .or. queue%timer%expired) cycle
            if (is_aborted(given%host)) cycle
            call select_scenario(given, s, self%r(:, s), current)
            current%v = self%z(:, s)
            current%x_k(:shared) = self%x_k(:, s)
            current%x_k(shared + 1:) = self%z(shared + 1:, s)
            current%t = t(:, s)
            call solve_scenario(current, self%sigma, steps(s), passed)
            if (.not. passed) steps(s) = failed
            t(:, s) = current%t
            self%w_hat(:, s) = current%w_hat
            self%d(:, s) = current%x_k - current%x_hat
            self%e(:, s) = current%x_k - current%w_hat
         end do
      end associate
   end subroutine work

   subroutine prepare(self, n, current, status)
      type(stack_t), intent(in) :: self
      integer, intent(in) :: n
      type(scenario_t), intent(inout) :: current
      integer, intent(out) :: status

      current%n = n
      current%k = self%k
      current%groups = self%groups
      current%low_rank = self%low_rank /= 0
      current%symmetric = self%symmetric /= 0
      current%newton = self%newton /= 0
      current%library = self%lapack
      call c_f_pointer(self%starts, current%starts, [self%groups + 1])
      call c_f_pointer(self%members, current%members, [current%starts(self%groups + 1)])
      call allocate_scenario(current, status)
   end subroutine prepare

   subroutine select_scenario(self, s, r, current)
      type(stack_t), intent(in) :: self
      integer, intent(in) :: s
      type(scenario_t), intent(inout) :: current
      real(dp), intent(in) :: r(current%n)

      real(dp), pointer, contiguous :: values(:)
      integer :: columns

      columns = merge(current%k, 0, current%low_rank)
      call select_part(self%m, current%k**2, s, values)
      current%m(1:current%k, 1:current%k) => values
      call select_part(self%u, current%n*columns, s, values)
      current%u(1:current%n, 1:columns) => values
      call select_part(self%q, current%n, s, current%q)
      call select_part(self%lower, current%n, s, current%lower)
      call select_part(self%upper, current%n, s, current%upper)
      call select_part(self%caps, current%groups, s, current%caps)
      current%r = r
      current%r_inverse = 1/r
      call select_part(self%first_r, current%n, s, values)
      current%lipschitz = largest_product(current%n, values, current%r_inverse)
      call select_part(self%lipschitz, 1, s, values)
      current%lipschitz = current%lipschitz*values(1)
   end subroutine select_scenario

   pure real(dp) function largest_product(n, a, b) result(largest)
      integer, intent(in) :: n
      real(dp), intent(in) :: a(n), b(n)

      integer :: j

      largest = 0
      do j = 1, n
         largest = max(largest, a(j)*b(j))
      end do
   end function largest_product

   subroutine select_part(array, length, s, part)
      type(stacked_t), intent(in) :: array
      integer, intent(in) :: length, s
      real(dp), pointer, contiguous, intent(out) :: part(:)

      real(dp), pointer, contiguous :: whole(:, :)

      call c_f_pointer(array%values, whole, [length, array%parts])
      part => whole(:, min(s, array%parts))
   end subroutine select_part

end module stack
