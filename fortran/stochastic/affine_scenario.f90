!> The pair (7) of one affine scenario with linear rows, from the engine.
!>
!> Its subproblem, 0 in M x + q + r (x - z) + N(x), is the engine's with the weights r and the
!> centre
!> z. From one iteration to the next only z changes, and now and then r, so the scenario keeps its
!> factors and its active set. A thread lends it the rest of an engine.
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
   public :: member_t, adopt_matrices, find_pair

   !> A diagonal block of a CSR matrix, with indices of its own.
   type :: block_t
      integer, allocatable :: starts(:), indices(:)
      type(matrix_t) :: view
   end type block_t

   type :: member_t
      type(block_t) :: matrix, rows
      type(system_t), allocatable :: system
      integer, allocatable :: active(:)
      real(dp), allocatable :: r(:), metric(:) !! the metric belongs to that r
   end type member_t

   !> The rows yield by this part of a change in their multipliers, in the scaled problem.
   real(dp), parameter :: give = 1.0e-13_dp
   !> They count as met within this part of the step. Rounding explains this part of any sum.
   real(dp), parameter :: row_share = 1.0e-6_dp, rounding = 1.0e-13_dp
   integer, parameter :: most_solves = 4, most_contractions = 10000

contains

   !> Takes the scenario's n variables and m rows, which follow `columns` and `rows` others.
   subroutine adopt_matrices(self, top, matrix, columns, n, rows, m, status)
      type(member_t), target, intent(out) :: self
      type(matrix_t), intent(in) :: top, matrix
      integer, intent(in) :: columns, n, rows, m
      integer, intent(out) :: status

      call cut_block(self%matrix, top, columns, n, columns, n, status)
      if (status == 0) call cut_block(self%rows, matrix, rows, m, columns, n, status)
      if (status == 0) allocate (self%r(n), self%metric(n + m), self%system, stat=status)
      if (status == 0) call allocate_system(self%system, n, m, status)
      if (status == 0) self%r = 0
      if (status /= 0) status = out_of_memory
   end subroutine adopt_matrices

   subroutine cut_block(self, whole, above, height, before, width, status)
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
   end subroutine cut_block

   !> The engine must hold the scenario's limits, and in `trial` its last (x, y), where the new one
   !> is left. `error` is w_hat - x_hat. A `length` above 0 asks for the fixed-point algorithm.
   subroutine find_pair(self, e, q, z, x_k, r, sigma, length, error, outcome)
      type(member_t), intent(inout) :: self
      type(engine_t), intent(inout) :: e
      real(dp), intent(in), dimension(e%problem%n) :: q, z, x_k, r
      real(dp), intent(in) :: sigma, length
      real(dp), intent(out) :: error(e%problem%n)
      integer, intent(out) :: outcome

      integer :: attempt, status, misses
      logical :: found

      call move_alloc(self%system, e%system)
      call pose(self, e, r, length > 0, status)
      outcome = stalled
      misses = 0
      do attempt = 1, merge(most_contractions, most_solves, length > 0)
         if (status /= 0 .or. misses >= most_solves) exit
         if (length > 0) then
            call contract(self, e, q, z, length, error, found, status)
         else
            call solve_at(self, e, q, z, error, found, status)
         end if
         if (status == 0 .and. is_halted(e%timer)) status = interrupted
         if (found) found = rows_hold(e, x_k)
         if (.not. found) misses = misses + 1
         if (.not. found) cycle
         associate (x => e%trial(:size(r)))
            ! Test (8), for this scenario alone.
            found = sum(r*(error**2 - sigma**2*((x_k - x)**2 + (x_k - x + error)**2))) <= 0
         end associate
         if (.not. found) call excuse_rounding(e, q, z, attempt == 1, error, found)
         if (found) outcome = accepted
         if (found) exit
      end do
      if (outcome /= accepted .and. allocated(self%active)) deallocate (self%active)
      if (outcome /= accepted .and. status /= 0) outcome = status
      call move_alloc(e%system, self%system)
   end subroutine find_pair

   !> In the metric, M + r has a unit diagonal, and each row has unit length.
   subroutine pose(self, e, r, flat, status)
      type(member_t), intent(inout) :: self
      type(engine_t), intent(inout) :: e
      real(dp), intent(in) :: r(e%problem%n)
      logical, intent(in) :: flat
      integer, intent(out) :: status

      integer :: j

      status = 0
      associate (problem => e%problem, n => e%problem%n, metric => self%metric)
         problem%matrix = self%matrix%view
         problem%rows = self%rows%view
         problem%is_zero = flat
         if (self%r(1) <= 0) call load_system(e%system, problem, status)
         if (status /= 0) return
         if (any(abs(self%r - r) > 0)) then
            self%r = r
            do j = 1, n
               metric(j) = sqrt(r(j) + merge(0.0_dp, abs(diagonal_entry(problem%matrix, j)), flat))
            end do
            e%scratch(:n) = 1/metric(:n)
            call row_norms(problem%rows, e%scratch(:n), metric(n + 1:))
            where (metric <= 0) metric = 1
         end if
         problem%metric = metric
         problem%weight(:n) = r
         problem%weight(n + 1:) = give*metric(n + 1:)**2
      end associate
   end subroutine pose

   !> Solves the subproblem with this q and centre. Leaves its forces and rows in e%error, and in
   !> `error` those forces, over r, that no bound takes up.
   subroutine solve_at(self, e, q, centre, error, found, status)
      type(member_t), intent(inout) :: self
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

   !> A cold start may be far from its rows.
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
   subroutine contract(self, e, q, z, length, error, found, status)
      type(member_t), intent(inout) :: self
      type(engine_t), intent(inout) :: e
      real(dp), intent(in), dimension(e%problem%n) :: q, z
      real(dp), intent(in) :: length
      real(dp), intent(out) :: error(e%problem%n)
      logical, intent(out) :: found
      integer, intent(out) :: status

      associate (problem => e%problem, n => e%problem%n, x => e%trial(:e%problem%n), &
                 y => e%trial(e%problem%n + 1:), target => e%unit(:e%problem%n), &
                 force => e%scratch(:e%problem%n))
         call multiply(problem%library, problem%matrix, x, force)
         target = x - length*((force + q)/self%r + (x - z))
         force = 0
         y = y*length
         call solve_at(self, e, force, target, error, found, status)
         y = y/length
         call multiply(problem%library, problem%matrix, x, force)
         error = (force + q)/self%r + (x - z) + (error + (target - x))/length
      end associate
   end subroutine contract

   logical function rows_hold(e, x_k)
      type(engine_t), intent(inout) :: e
      real(dp), intent(in) :: x_k(e%problem%n)

      real(dp) :: miss, allowed
      integer :: i

      associate (problem => e%problem, n => e%problem%n, v => e%trial, g => e%error)
         miss = 0
         do i = n + 1, n + problem%m
            miss = miss + (max(g(i) - merge(problem%lower(i), problem%upper(i), v(i) < 0), &
                               merge(problem%upper(i), problem%lower(i), v(i) > 0) - g(i), 0.0_dp) &
                           /problem%metric(i))**2
         end do
         allowed = row_share*norm2((v(:n) - x_k)*problem%metric(:n)) &
                   + rounding*norm2(v(:n)*problem%metric(:n)) + 100*eps*problem%length
         rows_hold = miss <= allowed**2
      end associate
   end function rows_hold

   !> An error that rounding explains counts as none. Multipliers that cancel one another would
   !> explain much, so a `first` attempt drops them, for the next to find the least.
   subroutine excuse_rounding(e, q, z, first, error, excused)
      type(engine_t), intent(inout) :: e
      real(dp), intent(in), dimension(e%problem%n) :: q, z
      logical, intent(in) :: first
      real(dp), intent(inout) :: error(e%problem%n)
      logical, intent(out) :: excused

      real(dp) :: own, whole

      associate (n => e%problem%n, x => e%trial(:e%problem%n), terms => e%scratch(:e%problem%n), &
                 r => e%problem%weight(:e%problem%n))
         call multiply_magnitudes(e%problem%matrix, x, terms)
         terms = terms + abs(q) + r*(abs(x) + abs(z))
         own = sum(terms**2/r)
         call add_transposed_magnitudes(e%problem%rows, e%trial(n + 1:), terms)
         whole = sum(terms**2/r)
         excused = sum(r*error**2) <= rounding**2*whole
         if (first .and. whole > 1.0e6_dp*own) then
            excused = .false.
            e%trial(n + 1:) = 0
         end if
      end associate
      if (excused) error = 0
   end subroutine excuse_rounding

end module affine_scenario
