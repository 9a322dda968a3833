!> Builds the model at the trial point, and chooses how to minimise it.
module model_solver
   use, intrinsic :: iso_c_binding, only: c_loc
   use active_sets, only: allocate_pieces, descend, guess_piece, pieces_t, take_full_steps
   use central_path, only: follow_path, path_t, read_sides, start_path
   use kinds, only: big, dp
   use line_search, only: step_within
   use matrices, only: dense_matrix
   use metric, only: typical_length
   use model, only: allocate_model, model_t
   use newton_system, only: allocate_system, system_t
   use records, only: inner_constant, solved
   use starts, only: jacobian_of, start_t, transposed_product
   use subproblem, only: call_functions, check_limits, observe, subproblem_t, test_kkt
   implicit none
   private
   public :: model_solver_t, allocate_model_solver, build_model, minimise_model

   type :: model_solver_t
      type(model_t) :: model
      type(system_t) :: system
      type(pieces_t) :: pieces
      type(path_t) :: path
      real(dp), allocatable :: base(:)  !! the point at which the model was built
      real(dp), allocatable :: x(:), force(:)
   end type model_solver_t

   !> Up to this many variables and rows, line searches beat the central path from cold.
   integer, parameter :: small_model = 40
   integer, parameter :: max_full_steps = 8, max_polishing_steps = 3, max_path_steps = 250
   !> Parts of the first gap and residuals at which the path is worth testing, and is at its end.
   real(dp), parameter :: path_nearly_done = 1.0e-3_dp, path_done = 1.0e-13_dp

contains

   subroutine allocate_model_solver(self, start, status)
      type(model_solver_t), intent(out) :: self
      type(start_t), intent(in) :: start
      integer, intent(out) :: status

      associate (n => start%n, m => start%m)
         allocate (self%base(n), self%x(n), self%force(n), stat=status)
         if (status == 0) call allocate_model(self%model, n, m, status)
         if (status == 0) call allocate_pieces(self%pieces, n, m, status)
         if (status /= 0) return
         call allocate_system(self%system, n, m, start%settings%sparse /= 0, status)
      end associate
      self%model%library = start%problem%lapack
      self%model%host => start%problem%host
   end subroutine allocate_model_solver

   !> The model of phi at the trial point. `shift` adds that much curvature, in units of kappa.
   subroutine build_model(self, phi, shift)
      type(model_solver_t), intent(inout) :: self
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(in) :: shift

      associate (s => phi%start, model => self%model, n => phi%start%n)
         self%base = s%x_trial
         model%kappa = s%progress%kappa
         model%length = typical_length(s)
         model%q = s%gradient + phi%weight*(s%x_trial - s%x)
         ! Without a proximal term in phi, this one only damps the step.
         model%weight = 1/s%gamma
         if (shift > 0) model%weight = model%weight + shift*model%kappa/s%scale**2
         model%g = s%g
         model%y = s%y
         model%c = s%c
         model%lower(:n) = s%lower - s%x_trial
         model%upper(:n) = s%upper - s%x_trial
         model%lower(n + 1:) = s%row_lower
         model%upper(n + 1:) = s%row_upper
         model%unit(:n) = s%scale
         model%unit(n + 1:) = s%row_scale
         model%j(1) = jacobian_of(s)
         model%j(2) = s%problem%linear
         if (size(s%hessian) > 0) then
            model%b = dense_matrix(n, n, c_loc(s%hessian(1)))
         else
            model%b = s%problem%hessian
         end if
      end associate
   end subroutine build_model

   !> Leaves the minimiser in model%d and its multipliers in model%lambda, which on entry
   !> holds an estimate. A constant model is the problem itself: its points are tested
   !> on the way, and the search ends at one that solves the problem.
   subroutine minimise_model(self, phi, warm, found)
      type(model_solver_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(in) :: warm !! the trial point and the estimate may show the active set
      logical, intent(out) :: found

      logical :: small, polished

      associate (model => self%model, pieces => self%pieces, system => self%system)
         small = model%n + model%m <= small_model
         found = .false.
         pieces%broken = .false.
         model%d = 0
         if (warm .or. small) then
            call guess_piece(pieces, model)
            call take_full_steps(pieces, model, system, max_full_steps, found)
         end if
         if (small .and. .not. (found .or. pieces%broken)) then
            call descend(pieces, model, system, 3*small_model, found)
         end if
         if (found) return

         call travel_path(self, phi, found)
         if (phi%halted .or. .not. found) return
         call read_sides(self%path, pieces%side)
         call take_full_steps(pieces, model, system, max_polishing_steps, polished)
         if (phi%start%settings%inner == inner_constant) then
            if (polished) call test_estimate(self, phi)
         else if (.not. polished) then
            ! An interior point would never satisfy the bounds' complementarity exactly.
            call read_sides(self%path, pieces%side)
            where (pieces%side(:model%n) < 0) model%d = model%lower(:model%n)
            where (pieces%side(:model%n) > 0) model%d = model%upper(:model%n)
            call descend(pieces, model, system, max_full_steps, polished)
         end if
      end associate
   end subroutine minimise_model

   subroutine travel_path(self, phi, found)
      type(model_solver_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi
      logical, intent(out) :: found

      integer, parameter :: patience = 5
      real(dp) :: left, best
      logical :: ok, constant
      integer :: step, idle

      constant = phi%start%settings%inner == inner_constant
      found = .false.
      best = big
      idle = 0
      call start_path(self%path, self%model, self%system, ok)
      do step = 1, max_path_steps
         call check_limits(phi)
         if (ok .and. .not. phi%halted) call follow_path(self%path, self%model, self%system, ok)
         if (phi%halted .or. .not. ok) return
         found = .true.
         left = max(self%path%mu/self%path%first_mu, self%path%remaining)
         idle = idle + 1
         if (constant .and. left < path_nearly_done) then
            call test_estimate(self, phi)
            if (phi%halted .or. phi%outcome == solved) return
            if (phi%start%progress%residual < best/2) idle = 0
            if (idle == 0) best = phi%start%progress%residual
         end if
         if (left > path_done .and. self%path%last_step > 1.0e-4_dp) idle = 0
         if (idle > merge(patience, 0, constant .or. left > path_done)) return
      end do
   end subroutine travel_path

   subroutine test_estimate(self, phi)
      type(model_solver_t), intent(inout) :: self
      type(subproblem_t), intent(inout) :: phi

      self%x = step_within(self%base, self%model%d, phi%start%lower, phi%start%upper)
      call call_functions(phi, self%x)
      if (phi%halted) return
      call observe(phi, .true.)
      call transposed_product(phi%start, self%model%lambda, self%force)
      call test_kkt(phi, self%model%lambda, self%force, .true.)
   end subroutine test_estimate

end module model_solver
