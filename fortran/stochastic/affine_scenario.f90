!> The pair (7) of one affine scenario with linear rows, from the engine.
!>
!> Its subproblem, 0 in M x + q + r (x - z) + N(x), is a proximal subproblem with the weights r
!> and the centre z. From one iteration to the next only z changes, and now and then r, so each
!> scenario keeps its factors and its active set. The rest of the engine belongs to the thread.
module affine_scenario
   use, intrinsic :: iso_c_binding, only: c_loc
   use affine, only: affine_t, evaluate, multiply_saddle
   use engine, only: engine_t
   use exact_solve, only: solve_exactly
   use host, only: is_halted
   use kinds, only: dp, eps
   use matrices, only: add_transposed_magnitudes, diagonal_entry, matrix_t, multiply, &
      multiply_magnitudes, row_norms, sparse_entries
   use newton_system, only: allocate_system, load_system, system_t
   use outcomes, only: accepted, interrupted, out_of_memory, stalled
   implicit none
   private
   public :: scenario_state_t, set_matrices, find_pair

   !> A diagonal block of a CSR matrix, with indices of its own.
   type :: block_t
      integer, allocatable :: starts(:), indices(:)
      type(matrix_t) :: view
   end type block_t

   type :: scenario_state_t
      type(block_t) :: matrix, rows
      type(system_t), allocatable :: system
      integer, allocatable :: active(:)
      real(dp), allocatable :: r(:), metric(:) !! the metric belongs to that r
   end type scenario_state_t

   !> The proximal weight of the multipliers in the scaled problem: a dual regularisation.
   real(dp), parameter :: dual_regularisation = 1.0e-13_dp
   !> The rows' tolerance, relative to the step; and the relative rounding error of a sum.
   real(dp), parameter :: row_tolerance = 1.0e-6_dp, rounding = 1.0e-13_dp
   integer, parameter :: max_solves = 4, max_contractions = 10000

contains

   !> Takes the scenario's n variables and m rows, which follow `columns` and `rows` others.
   subroutine set_matrices(self, jacobian, matrix, columns, n, rows, m, status)
      type(scenario_state_t), target, intent(out) :: self
      type(matrix_t), intent(in) :: jacobian, matrix
      integer, intent(in) :: columns, n, rows, m
      integer, intent(out) :: status

      call extract_block(self%matrix, jacobian, columns, n, columns, n, status)
      if (status == 0) call extract_block(self%rows, matrix, rows, m, columns, n, status)
      if (status == 0) allocate (self%r(n), self%metric(n + m), self%system, stat=status)
      if (status == 0) call allocate_system(self%system, n, m, status)
      if (status == 0) self%r = 0
      if (status /= 0) status = out_of_memory
   end subroutine set_matrices

   subroutine extract_block(self, whole, above, height, before, width, status)
      type(block_t), target, intent(out) :: self
      type(matrix_t), intent(in) :: whole
      integer, intent(in) :: above, height, before, width
      integer, intent(out) :: status

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:)
      integer :: k

      call sparse_entries(whole, starts, indices, values)
      associate (first => starts(above + 1), last => starts(above + height + 1))
         allocate (self%starts(height + 1), self%indices(last - first + 1), stat=status)
         if (status /= 0) return
         do k = 1, height + 1
            self%starts(k) = starts(above + k) - first
         end do
         do k = 1, last - first
            self%indices(k) = indices(first + k) - before
         end do
         self%view = matrix_t(height, width, c_loc(self%starts), c_loc(self%indices), whole%values)
         if (last > first) self%view%values = c_loc(values(first + 1))
      end associate
   end subroutine extract_block

   !> The engine must hold the scenario's limits, and in `trial` its last (x, y), where the new one
   !> is left. `error` is w_hat - x_hat. A `length` above 0 asks for the fixed-point algorithm.
   subroutine find_pair(self, e, q, z, x_k, r, sigma, length, error, outcome)
      type(scenario_state_t), intent(inout) :: self
      type(engine_t), intent(inout) :: e
      real(dp), intent(in), dimension(e%problem%n) :: q, z, x_k, r
      real(dp), intent(in) :: sigma, length
      real(dp), intent(out) :: error(e%problem%n)
      integer, intent(out) :: outcome

      integer :: attempt, status, failures
      logical :: found

      call move_alloc(self%system, e%system)
      call set_subproblem(self, e, r, length > 0, status)
      outcome = stalled
      failures = 0
      do attempt = 1, merge(max_contractions, max_solves, length > 0)
         if (status /= 0 .or. failures >= max_solves) exit
         if (length > 0) then
            call fixed_point_step(self, e, q, z, length, error, found, status)
         else
            call solve_at(self, e, q, z, error, found, status)
         end if
         if (status == 0 .and. is_halted(e%timer)) status = interrupted
         if (found) found = rows_hold(e, x_k)
         if (.not. found) failures = failures + 1
         if (.not. found) cycle
         associate (x => e%trial(:size(r)))
            ! Test (8), for this scenario alone.
            found = sum(r*(error**2 - sigma**2*((x_k - x)**2 + (x_k - x + error)**2))) <= 0
         end associate
         if (.not. found) call discount_rounding(e, q, z, attempt == 1, error, found)
         if (found) outcome = accepted
         if (found) exit
      end do
      if (outcome /= accepted .and. allocated(self%active)) deallocate (self%active)
      if (outcome /= accepted .and. status /= 0) outcome = status
      call move_alloc(e%system, self%system)
   end subroutine find_pair

   !> In the metric, M + r has a unit diagonal, and each row has unit length.
   subroutine set_subproblem(self, e, r, is_projection, status)
      type(scenario_state_t), intent(inout) :: self
      type(engine_t), intent(inout) :: e
      real(dp), intent(in) :: r(e%problem%n)
      logical, intent(in) :: is_projection
      integer, intent(out) :: status

      integer :: j

      status = 0
      associate (problem => e%problem, n => e%problem%n, metric => self%metric)
         problem%matrix = self%matrix%view
         problem%rows = self%rows%view
         problem%is_zero = is_projection
         if (self%r(1) <= 0) call load_system(e%system, problem, status)
         if (status /= 0) return
         if (any(abs(self%r - r) > 0)) then
            self%r = r
            do j = 1, n
               metric(j) = sqrt(r(j) + merge(0.0_dp, abs(diagonal_entry(problem%matrix, j)), &
                                             is_projection))
            end do
            e%scratch(:n) = 1/metric(:n)
            call row_norms(problem%rows, e%scratch(:n), metric(n + 1:))
            where (metric <= 0) metric = 1
         end if
         problem%metric = metric
         problem%weight(:n) = r
         problem%weight(n + 1:) = dual_regularisation*metric(n + 1:)**2
      end associate
   end subroutine set_subproblem

   !> Solves the subproblem with this q and centre. Leaves F + A'y and A x in e%error, and in
   !> `error` the stationarity residual divided by r.
   subroutine solve_at(self, e, q, centre, error, found, status)
      type(scenario_state_t), intent(inout) :: self
      type(engine_t), intent(inout) :: e
      real(dp), intent(in), dimension(e%problem%n) :: q, centre
      real(dp), intent(out) :: error(e%problem%n)
      logical, intent(out) :: found
      integer, intent(out) :: status

      logical :: warm

      associate (problem => e%problem, n => e%problem%n, v => e%trial, values => e%error)
         problem%q = q
         problem%centre(:n) = centre
         problem%centre(n + 1:) = v(n + 1:)
         problem%length = max(maxval(abs(v(:n) - centre)*problem%metric(:n)), &
                              maxval(abs(q)/problem%metric(:n)), &
                              maxval(abs(v(n + 1:))*problem%metric(n + 1:)))
         warm = allocated(self%active)
         if (.not. warm) call widen_length(problem, v, values)
         if (problem%length <= 0) problem%length = 1
         if (warm) e%active_set%active = self%active
         call solve_exactly(e, warm, found, status)
         if (found .and. .not. warm) allocate (self%active(size(v)), stat=status)
         if (found .and. status /= 0) status = out_of_memory
         found = found .and. status == 0
         if (found) self%active = e%active_set%active
         if (.not. found) v(n + 1:) = 0
         problem%centre(n + 1:) = v(n + 1:)
         call evaluate(problem, v, values)
         error = values(:n)/self%r
         where (v(:n) <= problem%lower(:n)) error = min(error, 0.0_dp)
         where (v(:n) >= problem%upper(:n)) error = max(error, 0.0_dp)
      end associate
   end subroutine solve_at

   !> Raises the length scale to the rows' violation, which may be large at a cold start.
   subroutine widen_length(problem, v, values)
      type(affine_t), intent(inout) :: problem
      real(dp), intent(in) :: v(problem%n + problem%m)
      real(dp), intent(out) :: values(problem%n + problem%m)

      call multiply_saddle(problem, v, values)
      associate (n => problem%n)
         problem%length = max(problem%length, maxval(max(values(n + 1:) - problem%upper(n + 1:), &
                              problem%lower(n + 1:) - values(n + 1:))/problem%metric(n + 1:)))
      end associate
   end subroutine widen_length

   !> A projected step on G = F + r (. - z), which for length 1 is the map (22).
   subroutine fixed_point_step(self, e, q, z, length, error, found, status)
      type(scenario_state_t), intent(inout) :: self
      type(engine_t), intent(inout) :: e
      real(dp), intent(in), dimension(e%problem%n) :: q, z
      real(dp), intent(in) :: length
      real(dp), intent(out) :: error(e%problem%n)
      logical, intent(out) :: found
      integer, intent(out) :: status

      associate (problem => e%problem, n => e%problem%n, x => e%trial(:e%problem%n), &
                 y => e%trial(e%problem%n + 1:), target => e%second_scratch(:e%problem%n), &
                 product => e%scratch(:e%problem%n))
         call multiply(problem%library, problem%matrix, x, product)
         target = x - length*((product + q)/self%r + (x - z))
         product = 0
         y = y*length
         call solve_at(self, e, product, target, error, found, status)
         y = y/length
         call multiply(problem%library, problem%matrix, x, product)
         error = (product + q)/self%r + (x - z) + (error + (target - x))/length
      end associate
   end subroutine fixed_point_step

   !> Whether the rows are feasible and complementary to y, within their tolerance.
   logical function rows_hold(e, x_k)
      type(engine_t), intent(inout) :: e
      real(dp), intent(in) :: x_k(e%problem%n)

      real(dp) :: residual, error, allowed
      integer :: i

      associate (problem => e%problem, n => e%problem%n, v => e%trial, g => e%error)
         residual = 0
         do i = n + 1, n + problem%m
            error = max(g(i) - merge(problem%lower(i), problem%upper(i), v(i) < 0), &
                        merge(problem%upper(i), problem%lower(i), v(i) > 0) - g(i), 0.0_dp)
            residual = residual + (error/problem%metric(i))**2
         end do
         allowed = row_tolerance*norm2((v(:n) - x_k)*problem%metric(:n)) &
                   + rounding*norm2(v(:n)*problem%metric(:n)) + 100*eps*problem%length
         rows_hold = residual <= allowed**2
      end associate
   end function rows_hold

   !> Sets an error that is within rounding to zero. Large multipliers that cancel would inflate
   !> that bound, so on the `first` attempt they are reset to 0, and the next finds smaller ones.
   subroutine discount_rounding(e, q, z, first, error, is_rounding)
      type(engine_t), intent(inout) :: e
      real(dp), intent(in), dimension(e%problem%n) :: q, z
      logical, intent(in) :: first
      real(dp), intent(inout) :: error(e%problem%n)
      logical, intent(out) :: is_rounding

      real(dp) :: own, whole

      associate (n => e%problem%n, x => e%trial(:e%problem%n), terms => e%scratch(:e%problem%n), &
                 r => e%problem%weight(:e%problem%n))
         call multiply_magnitudes(e%problem%matrix, x, terms)
         terms = terms + abs(q) + r*(abs(x) + abs(z))
         own = sum(terms**2/r)
         call add_transposed_magnitudes(e%problem%rows, e%trial(n + 1:), terms)
         whole = sum(terms**2/r)
         is_rounding = sum(r*error**2) <= rounding**2*whole
         if (first .and. whole > 1.0e6_dp*own) then
            is_rounding = .false.
            e%trial(n + 1:) = 0
         end if
      end associate
      if (is_rounding) error = 0
   end subroutine discount_rounding

end module affine_scenario
