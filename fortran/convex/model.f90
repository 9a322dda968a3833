!> The QP model of a Newton step. The rows are linearised inside the penalty, which leaves a
!> regularised QP in the step d:
!>
!>     q'd + d'(H + B + diag(weight)) d / 2 + P(g + J d, y, c),    with x + d inside the bounds.
!>
!> H is the part of the Lagrangian's Hessian that the host gives, and B a quasi-Newton estimate of
!> the rest: dense if the start has room for one, and else of limited memory.
module model
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc
   use bfgs, only: reset_bfgs, update_bfgs
   use border, only: allocate_border, max_half
   use engine, only: allocate_engine, engine_t
   use host, only: request_from_host, request_hessian
   use kinds, only: dp, eps, is_finite, long
   use limited_memory, only: allocate_memory, memory_t, update_memory
   use matrices, only: add_transposed, copy_row, dense_matrix, is_sparse, matrix_t, &
                       multiply_magnitudes, row_of, row_t
   use newton_system, only: load_system
   use optimality, only: find_sizes
   use outcomes, only: out_of_memory, unaccepted
   use starts, only: jacobian_of, start_t, transposed_product
   use subproblem, only: check_limits, subproblem_t, test_kkt
   implicit none
   private
   public :: model_t, allocate_model, load_model, build_model, set_limits, update_model
   public :: least_weight, multiplier_size

   type :: model_t
      type(engine_t) :: engine               !! its trial point is d, and then the multipliers
      real(dp), allocatable :: y(:), jty(:)  !! the multipliers of the iterate, and J'y
      real(dp), allocatable :: base(:), gradient(:) !! x and f's gradient, where it was loaded
      !> for the iterate; and for its multipliers too
      logical :: is_loaded = .false., has_hessian = .false.
      logical :: is_quasi_newton             !! there is a B
      real(dp), pointer :: is_omitted(:)    !! see `problem_t`
      type(memory_t) :: memory
      !> The rows of both kinds in one matrix, if some are nonlinear.
      integer, allocatable :: starts(:), indices(:)
      real(dp), allocatable :: values(:)
      real(dp), allocatable :: step(:), change(:), rows(:), work(:), krylov(:, :) !! workspace
   end type model_t

   !> In the scaled problem: the proximal weights while the centre moves, and the dual one of a hard
   !> row.
   real(dp), parameter :: least_weight = 1.0e-10_dp, hard_weight = 1.0e-15_dp
   !> The SR1 update costs a factorisation, so it is used up to this many variables only.
   integer, parameter :: max_sr1_variables = 400
   !> Each pair costs two solves, and more than this many hardly help conjugate gradients.
   integer, parameter :: preconditioner_pairs = 1

contains

   subroutine allocate_model(self, start, status)
      type(model_t), intent(out) :: self
      type(start_t), intent(in) :: start
      integer, intent(out) :: status

      integer :: pairs

      associate (n => start%n, m => start%m, problem => start%problem)
         call c_f_pointer(problem%is_omitted, self%is_omitted, [1 + m])
         self%is_quasi_newton = any(self%is_omitted > 0)
         pairs = merge(min(start%settings%memory, max_half), 0, self%is_quasi_newton)
         if (problem%has_products /= 0) pairs = min(pairs, preconditioner_pairs)
         if (has_dense_estimate(start)) pairs = 0
         allocate (self%y(m), self%jty(n), self%base(n), self%gradient(n), self%starts(m + 1), &
                   self%indices(0), self%values(0), self%step(n), self%change(n), self%rows(m), &
                   self%krylov(merge(n, 0, problem%has_products /= 0), 5), &
                   self%work(merge(2*n*(n + 2), 0, has_dense_estimate(start) .and. &
                                   n <= max_sr1_variables)), stat=status)
         if (status == 0) call allocate_engine(self%engine, n, m, status)
         if (status == 0) call allocate_memory(self%memory, pairs, status)
         if (status == 0) call allocate_border(self%engine%problem%border, n, pairs, status)
         self%engine%problem%library = problem%lapack
         self%engine%problem%monotone = problem%has_hessian == 0
         self%engine%active_set%negligible = 4*eps
      end associate
   end subroutine allocate_model

   pure logical function has_dense_estimate(start)
      type(start_t), intent(in) :: start

      has_dense_estimate = start%problem%has_hessian == 0 .and. start%settings%sparse == 0
   end function has_dense_estimate

   !> Points the engine to the Hessian and the Jacobian at the trial point, with the multipliers y.
   !> The Hessian completes the termination test, which may then end the solve.
   subroutine load_model(self, phi)
      type(model_t), target, intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      integer :: status

      associate (s => phi%start, problem => self%engine%problem)
         if (self%is_loaded .and. (self%has_hessian .or. s%problem%has_hessian == 0)) return
         if (s%problem%has_hessian /= 0) call evaluate_hessian(self, phi)
         if (phi%outcome /= unaccepted) return
         problem%matrix = s%problem%hessian
         if (has_dense_estimate(s)) then
            problem%matrix = dense_matrix(s%n, s%n, c_loc(s%hessian(1)))
            if (s%progress%updates == 0) call reset_bfgs(s%n, s%hessian, s%progress%kappa, s%scale)
         end if
         status = 0
         if (s%m_nonlinear == 0) then
            problem%rows = s%problem%linear
         else if (.not. self%is_loaded) then
            ! A copy, since the next evaluation overwrites or frees the Jacobian.
            call stack_rows(self, [jacobian_of(s), s%problem%linear], status)
         end if
         if (status == 0) call load_system(self%engine%system, problem, status)
         self%base = s%x_trial
         self%gradient = s%gradient
      end associate
      self%is_loaded = status == 0
      if (status /= 0) phi%outcome = out_of_memory
   end subroutine load_model

   subroutine evaluate_hessian(self, phi)
      type(model_t), target, intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      associate (s => phi%start, host => phi%start%problem%host)
         host%input = c_loc(self%base)
         if (s%m > 0) host%input = c_loc(self%y)
         call request_from_host(host, request_hessian)
         call check_limits(phi)
         if (phi%halted) return
         self%has_hessian = .true.
         call find_sizes(s, phi%test)
         call multiply_magnitudes(s%problem%hessian, phi%test%sizes, self%change)
         s%hessian_terms = merge(max(s%hessian_terms, self%change), self%change, &
                                 self%is_quasi_newton)
         if (s%progress%residuals%usual > s%settings%tol) return
         call transposed_product(s, self%y, self%jty)
         call test_kkt(phi, self%y, self%jty, .false.)
      end associate
   end subroutine evaluate_hessian

   !> Stacks the Jacobian on the linear rows. The result is sparse if the Hessian or the linear
   !> rows are, or, if there are none, if the Jacobian is. The first pass counts the entries.
   subroutine stack_rows(self, blocks, status)
      type(model_t), target, intent(inout) :: self
      type(matrix_t), intent(in) :: blocks(2)
      integer, intent(out) :: status

      type(row_t) :: row
      integer(long) :: used
      integer :: pass, b, i, k, m, n
      logical :: sparse

      n = blocks(1)%columns
      sparse = is_sparse(blocks(merge(2, 1, blocks(2)%rows > 0))) .or. &
               is_sparse(self%engine%problem%matrix)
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

   !> Sets the QP but for its limits. Requires `load_model`. In the scaled problem, `shift` is added
   !> to the Hessian, and `delta` is 1 / c while the centre moves.
   subroutine build_model(self, phi, shift, delta)
      type(model_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: shift, delta

      real(dp) :: kappa

      associate (s => phi%start, p => self%engine%problem, n => phi%start%n)
         ! From a distant start, the gradient and the curvature may fall by many orders.
         kappa = max(maxval(abs(s%gradient)*s%scale)/s%progress%length, s%progress%curvature)
         if (.not. (kappa > 0 .and. kappa < s%progress%kappa)) kappa = s%progress%kappa
         p%metric(:n) = sqrt(kappa)/s%scale
         p%metric(n + 1:) = s%row_scale/sqrt(kappa)
         p%centre(:n) = 0
         if (s%settings%moving_centre /= 0) then
            p%q = s%gradient
            p%weight(:n) = least_weight*kappa/max(s%scale, s%max_distance/s%progress%length)**2 &
                           + shift*p%metric(:n)**2
            p%weight(n + 1:) = delta*p%metric(n + 1:)**2
            p%centre(n + 1:) = self%y
         else
            p%q = s%gradient + phi%weight*(s%x_trial - s%x)
            ! Without a proximal term in phi, this one only damps the step.
            p%weight(:n) = 1/s%gamma + shift*p%metric(:n)**2
            p%weight(n + 1:) = 1/s%c
            p%centre(n + 1:) = merge(self%y, s%y, s%hard > 0)
         end if
         self%engine%system%regularisation_factor(n + 1:) = 1/multiplier_size(self, s, kappa)
         where (s%hard > 0) p%weight(n + 1:) = hard_weight*p%metric(n + 1:)**2
         p%weight(:n) = p%weight(:n) + self%memory%sigma/s%scale**2
      end associate
   end subroutine build_model

   !> The largest scaled multiplier, or 1 if that is more. A dual weight leaves a residual in the
   !> rows that grows with it, so such weights are divided by it.
   pure real(dp) function multiplier_size(self, s, kappa)
      type(model_t), intent(in) :: self
      type(start_t), intent(in) :: s
      real(dp), intent(in) :: kappa

      associate (gradient => kappa*s%progress%length)
         multiplier_size = max(maxval(abs(self%y)*s%row_scale), gradient)/gradient
      end associate
   end function multiplier_size

   !> Sets the limits on d and J d, the length, and the engine's start.
   subroutine set_limits(self, phi)
      type(model_t), intent(inout) :: self
      type(subproblem_t), intent(in) :: phi

      real(dp) :: violation
      integer :: i

      associate (s => phi%start, p => self%engine%problem, n => phi%start%n, terms => self%rows)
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
         self%engine%trial(n + 1:) = self%y
      end associate
   end subroutine set_limits

   !> After a step from the base to the trial point, whose multipliers are y: updates B.
   subroutine update_model(self, phi)
      type(model_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      self%is_loaded = .false.
      if (.not. self%is_quasi_newton) return
      associate (s => phi%start, p => self%engine%problem, change => self%change)
         self%step = s%x_trial - self%base
         if (all(abs(self%step) <= 100*s%problem%precision*abs(s%x_trial))) return
         change = 0
         if (s%m_nonlinear > 0) then
            self%rows = self%y*self%is_omitted(2:)
            call transposed_product(s, self%rows, change, nonlinear_only=.true.)
            self%rows = -self%rows
            call add_transposed(p%library, p%rows, self%rows, change)
         end if
         change = change + self%is_omitted(1)*(s%gradient - self%gradient)
         where (s%lower >= s%upper) change = 0
         if (all(abs(change) <= 4*s%noise .and. s%noise > 0)) return
         if (has_dense_estimate(s)) then
            call update_bfgs(p%library, s%n, s%hessian, self%step, change, s%scale, &
                             s%progress%updates == 0, phi%scratch, self%work)
            s%progress%updates = s%progress%updates + 1
         else
            call update_memory(self%memory, p%border, p%library, s%n, self%step, change, s%scale)
         end if
      end associate
   end subroutine update_model

end module model
