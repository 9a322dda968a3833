!> An affine problem that its owner keeps between calls, updates and solves again.
!>
!> An answer holds x, y, z, a certificate of length max(n, m), and then nine numbers: c, the
!> objective, three residuals, the attainable tol, the outcome, the outer iterations and the
!> factorisations.
module affine_solver
   use, intrinsic :: iso_c_binding, only: c_int
   use affine_solve, only: begin_solve, find_trial, report_best, take_step
   use host, only: host_t, is_aborted
   use kinds, only: dp, infinity, is_finite
   use lapack, only: lapack_t
   use matrices, only: matrix_t, row_of, row_t
   use newton_system, only: load_system
   use outcomes, only: aborted, accepted, infeasible, out_of_memory, solved, unaccepted, unbounded
   use presolve, only: analyse_rows
   use solve_state, only: allocate_solve, first_attempt, method_t, only_test, solve_t
   implicit none
   private
   public :: solver_t, solver_record_t, open_solver, load_matrices, are_valid, set_vectors
   public :: iterate, solve_whole, set_probabilities

   !> A limit of this size or more is infinite. Mirrored in checks.py.
   real(dp), parameter :: infinite_limit = 1.0e20_dp

   !> The owner keeps it, and what it points to, alive.
   type, bind(c) :: solver_record_t
      type(matrix_t) :: matrix, rows
      integer(c_int) :: symmetric
      type(method_t) :: method
      type(host_t) :: host
      type(lapack_t) :: lapack
   end type solver_record_t

   type :: solver_t
      type(solver_record_t), pointer :: record
      type(solve_t) :: solve
      logical :: has_solution = .false.
      real(dp), allocatable :: last(:)   !! the last solution, (x, y)
      integer, allocatable :: active(:)  !! and its active set
   end type solver_t

contains

   subroutine open_solver(self, record, status)
      type(solver_t), intent(out) :: self
      type(solver_record_t), pointer, intent(in) :: record
      integer, intent(out) :: status

      associate (n => record%matrix%rows, m => record%rows%rows)
         self%record => record
         allocate (self%last(n + m), self%active(n + m), stat=status)
         if (status == 0) call allocate_solve(self%solve, n, m, status)
      end associate
      if (status /= 0) status = out_of_memory
      if (status == 0) call load_matrices(self)
   end subroutine open_solver

   !> After the record's matrices have changed.
   subroutine load_matrices(self)
      type(solver_t), intent(inout) :: self

      type(row_t) :: row
      integer :: i

      associate (problem => self%solve%engine%problem, record => self%record)
         problem%library = record%lapack
         problem%matrix = record%matrix
         problem%rows = record%rows
         problem%symmetric = record%symmetric /= 0
         problem%monotone = problem%symmetric
         do i = 1, problem%n
            row = row_of(problem%matrix, i)
            if (any(abs(row%values) > 0)) exit
         end do
         self%solve%is_lp = i > problem%n
         problem%is_zero = self%solve%is_lp
         call analyse_rows(self%solve%presolve, problem%rows)
      end associate
      self%solve%engine%scaled = .false.
   end subroutine load_matrices

   !> `vectors` holds q, the lower limits of the variables and rows, and their upper limits.
   pure logical function are_valid(n, m, vectors)
      integer, intent(in) :: n, m
      real(dp), intent(in) :: vectors(3*n + 2*m)

      associate (lower => vectors(n + 1:2*n + m), upper => vectors(2*n + m + 1:))
         are_valid = all(is_finite(vectors(:n))) .and. &
                     all(lower <= upper .and. lower < infinite_limit .and. &
                         upper > -infinite_limit)
      end associate
   end function are_valid

   pure subroutine set_vectors(self, vectors)
      type(solver_t), intent(inout) :: self
      real(dp), contiguous, intent(in) :: vectors(:)

      associate (kkt => self%solve%kkt, n => self%solve%engine%problem%n, &
                 m => self%solve%engine%problem%m)
         self%solve%engine%problem%q = vectors(:n)
         kkt%lower = vectors(n + 1:2*n + m)
         kkt%upper = vectors(2*n + m + 1:)
         where (kkt%lower <= -infinite_limit) kkt%lower = -infinity()
         where (kkt%upper >= infinite_limit) kkt%upper = infinity()
      end associate
   end subroutine set_vectors

   !> For a problem whose components are weighted by probabilities, up to 1. The units and the
   !> length are those of the problem without its weights.
   subroutine set_probabilities(self, probability, unit, length, status)
      type(solver_t), intent(inout) :: self
      real(dp), contiguous, intent(in) :: probability(:), unit(:)
      real(dp), intent(in) :: length
      integer, intent(out) :: status

      !> Squares of a smaller one would underflow.
      real(dp), parameter :: least = 1.0e-100_dp

      associate (e => self%solve%engine)
         e%problem%root_probability = sqrt(max(probability, least))
         self%solve%kkt%test%probability = e%problem%root_probability(:e%problem%n)**2
         e%unit = unit/e%problem%root_probability
         e%length = length
         call load_system(e%system, e%problem, status)
         e%scaled = status == 0
      end associate
   end subroutine set_probabilities

   !> From `start`, if that is not empty; else from the last solution, if `warm` and there is one.
   subroutine start_solve(self, attempt, start, warm, outcome)
      type(solver_t), intent(inout) :: self
      integer, intent(in) :: attempt
      real(dp), contiguous, intent(in) :: start(:)
      logical, intent(in) :: warm
      integer, intent(out) :: outcome

      logical :: resumes

      associate (e => self%solve%engine)
         if (attempt == first_attempt) e%system%factorisations = 0
         resumes = size(start) == 0 .and. warm .and. self%has_solution
         self%solve%start = 0
         if (size(start) > 0) self%solve%start = start
         if (resumes) self%solve%start = self%last
         if (resumes) e%active_set%active = self%active
         call begin_solve(self%solve, self%record%method, attempt, &
                          resumes .or. (warm .and. size(start) > 0), &
                          resumes .and. attempt == first_attempt, outcome)
      end associate
   end subroutine start_solve

   !> If `keep`, a solution becomes the next warm start.
   subroutine write_answer(self, outcome, iterations, keep, answer)
      type(solver_t), intent(inout) :: self
      integer, intent(in) :: outcome, iterations
      logical, intent(in) :: keep
      real(dp), contiguous, intent(out) :: answer(:)

      integer :: ending

      associate (e => self%solve%engine, kkt => self%solve%kkt, &
                 n => self%solve%engine%problem%n, m => self%solve%engine%problem%m)
         ending = outcome
         if (is_aborted(e%timer%host)) ending = aborted
         answer = 0
         answer(size(answer) - 2:) = [ending, iterations, e%system%factorisations]
         if (.not. e%scaled .or. outcome == out_of_memory) return
         answer(:n + m) = kkt%best
         answer(n + m + 1:2*n + m) = kkt%best_z
         associate (certificate => answer(2*n + m + 1:), v => self%solve%certificate%v)
            if (outcome == unbounded) certificate(:n) = v(:n)/maxval(abs(v(:n)))
            if (outcome == infeasible) certificate(:m) = v(n + 1:)/maxval(abs(v(n + 1:)))
         end associate
         associate (best => kkt%incumbent%residuals)
            answer(size(answer) - 8:size(answer) - 3) = [1/self%solve%proximal_weight, &
                  kkt%best_value, best%primal, best%dual, best%gap, best%attainable]
         end associate
         if (outcome /= solved .or. .not. keep) return
         self%has_solution = .true.
         self%last = kkt%best
         self%active(:n) = merge(nint(sign(1.0_dp, kkt%best_z)), 0, abs(kkt%best_z) > 0)
         self%active(n + 1:) = merge(nint(sign(1.0_dp, self%last(n + 1:))), 0, &
                                     abs(self%last(n + 1:)) > 0)
      end associate
   end subroutine write_answer

   !> Iteration k of the outer loop, counted from 0: the step from the last trial point, and then
   !> the next one. `answer` is the best point so far. If this is the `last`, the solve is ended.
   subroutine iterate(self, attempt, k, last, tolerance, start, warm, keep, answer)
      type(solver_t), intent(inout) :: self
      integer, intent(in) :: attempt, k
      logical, intent(in) :: last, warm, keep
      real(dp), intent(in) :: tolerance !! of the acceptance test
      real(dp), contiguous, intent(in) :: start(:)
      real(dp), contiguous, intent(out) :: answer(:)

      integer :: outcome, done

      outcome = unaccepted
      if (k == 0) call start_solve(self, attempt, start, warm, outcome)
      if (k > 0) call take_step(self%solve)
      done = k
      if (outcome == unaccepted .and. attempt /= only_test) then
         done = k + 1
         call find_trial(self%solve, tolerance, outcome)
      end if
      if (self%solve%engine%scaled) then
         call report_best(self%solve, outcome, last .or. outcome /= accepted)
      end if
      call write_answer(self, outcome, done, keep, answer)
   end subroutine iterate

   !> The whole first attempt, for threads that cannot return to the host between its iterations.
   subroutine solve_whole(self, tolerances, answer)
      type(solver_t), intent(inout) :: self
      real(dp), contiguous, intent(in) :: tolerances(:)
      real(dp), contiguous, intent(out) :: answer(:)

      integer :: k

      if (size(tolerances) == 0) then
         call iterate(self, only_test, 0, .true., 0.0_dp, tolerances, .true., .false., answer)
      end if
      do k = 1, size(tolerances)
         call iterate(self, first_attempt, k - 1, k == size(tolerances), tolerances(k), &
                      tolerances(:0), .true., .false., answer)
         if (nint(answer(size(answer) - 2)) /= accepted) return
      end do
   end subroutine solve_whole

end module affine_solver
