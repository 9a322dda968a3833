!> The SQP model of phi. The rows are linearised inside the penalty, which leaves a regularised QP
!> in the step d:
!>
!>     q'd + d'(B + diag(weight)) d / 2 + P(g + J d, y, c),    with x + d inside the bounds.
module model
   use, intrinsic :: iso_c_binding, only: c_loc
   use engine, only: allocate_engine, engine_t
   use exact_solve, only: solve_exactly
   use kinds, only: dp, eps, is_finite, long
   use matrices, only: copy_row, dense_matrix, is_sparse, matrix_t, multiply_magnitudes, row_of, &
      row_t
   use newton_system, only: load_system
   use outcomes, only: out_of_memory
   use records, only: inner_hessian
   use starts, only: jacobian_of, start_t
   use subproblem, only: check_limits, subproblem_t
   implicit none
   private
   public :: model_t, allocate_model, load_matrices, build_model, minimise_model

   type :: model_t
      type(engine_t) :: engine              !! its trial point is d, and then the multipliers
      real(dp), allocatable :: base(:), g(:) !! x and g where the model was built
      !> The rows of both kinds in one matrix, if there are both.
      integer, allocatable :: starts(:), indices(:)
      real(dp), allocatable :: values(:)
   end type model_t

   !> The dual regularisation of a hard row, in the scaled problem.
   real(dp), parameter :: hard_regularisation = 1.0e-15_dp

contains

   subroutine allocate_model(self, start, status)
      type(model_t), intent(out) :: self
      type(start_t), intent(in) :: start
      integer, intent(out) :: status

      allocate (self%base(start%n), self%g(start%m), self%starts(start%m + 1), self%indices(0), &
                self%values(0), stat=status)
      if (status == 0) call allocate_engine(self%engine, start%n, start%m, status)
      self%engine%problem%library = start%problem%lapack
      self%engine%problem%monotone = start%settings%inner /= inner_hessian
   end subroutine allocate_model

   !> Points the engine to B and J at the trial point.
   subroutine load_matrices(self, phi)
      type(model_t), target, intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      integer :: status

      status = 0
      associate (s => phi%start, problem => self%engine%problem)
         problem%matrix = s%problem%hessian
         if (size(s%hessian) > 0) problem%matrix = dense_matrix(s%n, s%n, c_loc(s%hessian(1)))
         if (s%m_nonlinear == 0) then
            problem%rows = s%problem%linear
         else
            ! A copy, since the next evaluation overwrites or frees the Jacobian.
            call stack_rows(self, [jacobian_of(s), s%problem%linear], status)
         end if
         if (status == 0) call load_system(self%engine%system, problem, status)
      end associate
      if (status /= 0) phi%outcome = out_of_memory
   end subroutine load_matrices

   !> Stacks the Jacobian on the linear rows. The result is sparse if the linear rows are, or, if
   !> there are none, if the Jacobian is. The first pass counts the entries.
   subroutine stack_rows(self, blocks, status)
      type(model_t), target, intent(inout) :: self
      type(matrix_t), intent(in) :: blocks(2)
      integer, intent(out) :: status

      type(row_t) :: row
      integer(long) :: used
      integer :: pass, b, i, k, m, n
      logical :: sparse

      n = blocks(1)%columns
      sparse = is_sparse(blocks(merge(2, 1, blocks(2)%rows > 0)))
      status = 0
      do pass = 1, 2
         used = 0
         m = 0
         do b = 1, 2
            do i = 1, blocks(b)%rows
               row = row_of(blocks(b), i)
               m = m + 1
               if (.not. sparse) then
                  if (pass == 2) call copy_row(blocks(b), i, self%values(used + 1:used + n))
                  used = used + n
                  cycle
               end if
               do k = 1, merge(size(row%values), 0, pass == 2)
                  self%values(used + k) = row%values(k)
                  self%indices(used + k) = k - 1
                  if (row%sparse) self%indices(used + k) = row%indices(k)
               end do
               used = used + size(row%values)
               if (pass == 2) self%starts(m + 1) = int(used)
            end do
         end do
         if (used < size(self%values, kind=long)) cycle
         deallocate (self%indices, self%values)
         status = 1
         if (used < huge(1)) allocate (self%indices(used + 1), self%values(used + 1), stat=status)
         if (status /= 0) return
      end do
      self%starts(1) = 0
      self%engine%problem%rows = dense_matrix(m, n, c_loc(self%values))
      if (.not. sparse) return
      self%engine%problem%rows%starts = c_loc(self%starts)
      self%engine%problem%rows%indices = c_loc(self%indices)
   end subroutine stack_rows

   !> The model at the trial point, with an estimate of its multipliers. `shift` times kappa I is
   !> added to the scaled Hessian. Requires `load_matrices`.
   subroutine build_model(self, phi, lambda, shift)
      type(model_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: lambda(phi%start%m), shift

      real(dp) :: violation
      integer :: i

      associate (s => phi%start, p => self%engine%problem, n => phi%start%n, &
                 terms => phi%row_scratch)
         self%base = s%x_trial
         self%g = s%g
         p%metric(:n) = sqrt(s%progress%kappa)/s%scale
         p%metric(n + 1:) = s%row_scale/sqrt(s%progress%kappa)
         p%q = s%gradient + phi%weight*(s%x_trial - s%x)
         ! Without a proximal term in phi, this one only damps the step.
         p%weight(:n) = 1/s%gamma + shift*p%metric(:n)**2
         p%weight(n + 1:) = merge(hard_regularisation*p%metric(n + 1:)**2, 1/s%c, s%hard > 0)
         p%centre(:n) = 0
         p%centre(n + 1:) = merge(lambda, s%y, s%hard > 0)
         p%lower(:n) = s%lower - s%x_trial
         p%upper(:n) = s%upper - s%x_trial
         p%lower(n + 1:) = s%row_lower - s%g
         p%upper(n + 1:) = s%row_upper - s%g
         ! A hard row violated only by rounding counts as satisfied. Otherwise dependent rows could
         ! be inconsistent, and their multipliers huge.
         call multiply_magnitudes(p%rows, s%x_trial, terms)
         p%length = maxval(abs(p%q)/p%metric(:n))
         do i = 1, s%m
            violation = max(p%lower(n + i), -p%upper(n + i))
            p%length = max(p%length, violation/p%metric(n + i))
            if (s%hard(i) <= 0 .or. violation <= 0 .or. violation > 4*eps*terms(i)) cycle
            p%lower(n + i) = min(p%lower(n + i), 0.0_dp)
            p%upper(n + i) = max(p%upper(n + i), 0.0_dp)
            if (s%row_lower(i) >= s%row_upper(i)) p%lower(n + i) = 0
            if (s%row_lower(i) >= s%row_upper(i)) p%upper(n + i) = 0
         end do
         if (.not. (p%length > 0 .and. is_finite(p%length))) p%length = 1
         self%engine%trial(:n) = 0
         self%engine%trial(n + 1:) = lambda
      end associate
   end subroutine build_model

   subroutine minimise_model(self, phi, found)
      type(model_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(out) :: found

      integer :: status

      self%engine%timer = phi%timer
      self%engine%active_set%negligible = 4*eps
      call solve_exactly(self%engine, .false., found, status)
      phi%timer = self%engine%timer
      if (status == out_of_memory) phi%outcome = out_of_memory
      if (status /= 0) found = .false.
      call check_limits(phi)
   end subroutine minimise_model

end module model
