!> An affine problem that its owner keeps between calls, updates and solves again.
!>
!> An answer holds x, y, z, a certificate of length max(n, m), and then a `report_t`.
module affine_solver
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int, c_loc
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
   public :: answer_size, next_trial, solve_whole, set_probabilities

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

   !> All reals, so that it fits at the end of an answer.
   type, bind(c) :: report_t
      real(dp) :: c = 0, objective = 0
      real(dp) :: primal = 0, dual = 0, gap = 0, attainable = 0 !! see `residuals_t`
      real(dp) :: outcome = 0, iterations = 0, factorisations = 0
      real(dp) :: used_path = 0 !! 1 if the interior-point method ran, and not active sets alone
   end type report_t

   integer, parameter :: report_size = storage_size(report_t())/storage_size(1.0_dp)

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

   pure integer function answer_size(self)
      type(solver_t), intent(in) :: self

      associate (n => self%solve%engine%problem%n, m => self%solve%engine%problem%m)
         answer_size = 2*n + m + max(n, m) + report_size
      end associate
   end function answer_size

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
   subroutine set_probabilities(self, probability, scaling, length, status)
      type(solver_t), intent(inout) :: self
      real(dp), contiguous, intent(in) :: probability(:), scaling(:)
      real(dp), intent(in) :: length
      integer, intent(out) :: status

      !> Squares of a smaller one would underflow.
      real(dp), parameter :: least = 1.0e-100_dp

      associate (e => self%solve%engine)
         e%problem%root_probability = sqrt(max(probability, least))
         self%solve%kkt%test%probability = e%problem%root_probability(:e%problem%n)**2
         e%scaling = scaling/e%problem%root_probability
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

   !> The best point so far.
   subroutine write_answer(self, outcome, iterations, answer)
      type(solver_t), intent(in) :: self
      integer, intent(in) :: outcome, iterations
      real(dp), contiguous, target, intent(out) :: answer(:)

      type(report_t), pointer :: report

      call c_f_pointer(c_loc(answer(size(answer) - report_size + 1)), report)
      associate (e => self%solve%engine, kkt => self%solve%kkt, &
                 n => self%solve%engine%problem%n, m => self%solve%engine%problem%m, &
                 best => self%solve%kkt%incumbent%residuals, v => self%solve%certificate%v)
         answer = 0
         if (e%scaled .and. outcome /= out_of_memory) then
            answer(:n + m) = kkt%best
            answer(n + m + 1:2*n + m) = kkt%best_z
            associate (certificate => answer(2*n + m + 1:))
               if (outcome == unbounded) certificate(:n) = v(:n)/maxval(abs(v(:n)))
               if (outcome == infeasible) certificate(:m) = v(n + 1:)/maxval(abs(v(n + 1:)))
            end associate
            report = report_t(1/self%solve%proximal_weight, kkt%best_value, best%primal, &
                              best%dual, best%gap, best%attainable)
         end if
         report%outcome = merge(aborted, outcome, is_aborted(e%timer%host))
         report%iterations = iterations
         report%factorisations = e%system%factorisations
         report%used_path = merge(1, 0, self%solve%used_path)
      end associate
   end subroutine write_answer

   !> Makes the best point the next warm start.
   pure subroutine keep_solution(self)
      type(solver_t), intent(inout) :: self

      associate (kkt => self%solve%kkt, n => self%solve%engine%problem%n)
         self%has_solution = .true.
         self%last = kkt%best
         self%active(:n) = active_limit(kkt%best_z)
         self%active(n + 1:) = active_limit(kkt%best(n + 1:))
      end associate
   end subroutine keep_solution

   elemental integer function active_limit(multiplier)
      real(dp), intent(in) :: multiplier

      active_limit = merge(1, merge(-1, 0, multiplier < 0), multiplier > 0)
   end function active_limit

   !> Works on subproblem k, counted from 0. If that is the `last`, the solve is ended.
   subroutine next_trial(self, attempt, k, last, tolerance, start, warm, keep, answer, outcome)
      type(solver_t), intent(inout) :: self
      integer, intent(in) :: attempt, k
      logical, intent(in) :: last, warm
      logical, intent(in) :: keep       !! a solution as the next warm start
      real(dp), intent(in) :: tolerance !! of the acceptance test
      real(dp), contiguous, intent(in) :: start(:)
      real(dp), contiguous, intent(out) :: answer(:)
      integer, intent(out) :: outcome

      integer :: done

      outcome = unaccepted
      if (k == 0) call start_solve(self, attempt, start, warm, outcome)
      done = k
      if (outcome == unaccepted .and. attempt /= only_test) then
         done = k + 1
         call find_trial(self%solve, tolerance, outcome)
      end if
      if (self%solve%engine%scaled) then
         call report_best(self%solve, outcome, last .or. outcome /= accepted)
      end if
      call write_answer(self, outcome, done, answer)
      if (outcome == solved .and. keep) call keep_solution(self)
   end subroutine next_trial

   !> The loop of outer.py, for threads, which cannot return to Python between iterations.
   subroutine solve_whole(self, tolerances, answer)
      type(solver_t), intent(inout) :: self
      real(dp), contiguous, intent(in) :: tolerances(:)
      real(dp), contiguous, intent(out) :: answer(:)

      integer :: k, outcome

      if (size(tolerances) == 0) then
         call next_trial(self, only_test, 0, .true., 0.0_dp, tolerances, .true., .false., answer, &
                         outcome)
      end if
      do k = 1, size(tolerances)
         call next_trial(self, first_attempt, k - 1, k == size(tolerances), tolerances(k), &
                         tolerances(:0), .true., .false., answer, outcome)
         if (outcome /= accepted) return
         call take_step(self%solve)
      end do
   end subroutine solve_whole

end module affine_solver
