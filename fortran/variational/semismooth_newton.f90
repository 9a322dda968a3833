!> The projected semismooth Newton method for 0 in G(z) + N(z), where G is the saddle operator H of
!> saddle_form.f90 plus a proximal term. G is evaluated inside the bounds only, and need not be
!> monotone.
!>
!> The merit function is |Phi|^2, from fischer_burmeister.f90. As by De Luca, Facchinei and Kanzow
!> (2000), steps on the natural residual come first, with no line search: those end exactly on an
!> active set. If one fails the step is on Phi, with the smoothed Jacobian of Kanzow and Pieper
!> (1999), and a nonmonotone Armijo rule along its projection.
!>
!> The host evaluates G and its Jacobian, and sees each iterate, where it may end the run.
module semismooth_newton
   use, intrinsic :: iso_c_binding, only: c_int
   use affine_solver, only: solver_t
   use armijo, only: sufficient_decrease
   use fischer_burmeister, only: allocate_equation, equation_t, evaluate_equation, project, &
                                 use_natural_residual
   use host, only: host_t, is_halted, new_timer, request_derivatives, request_from_host, &
                   request_report, request_solve, request_values, timer_t
   use kinds, only: big, dp, is_finite
   use outcomes, only: out_of_memory, out_of_steps, out_of_time, stalled, unaccepted
   use saddle_system, only: find_row_sizes, multiply_jacobian, solve_jacobian
   use vectors, only: dot
   implicit none
   private
   public :: newton_record_t, run_newton, newton_slots

   !> What the host shares with a run.
   type, bind(c) :: newton_record_t
      integer(c_int) :: max_steps, is_affine
      integer(c_int) :: outcome     !! the host sets `accepted` to end the run
      integer(c_int) :: host_solves !! the linear systems; set here once they need pivoting
      integer(c_int) :: is_singular !! the host's answer to a request to solve
      real(dp) :: weight            !! of the proximal term: G' = H' + weight I
      real(dp) :: seconds
      real(dp) :: merit, residual   !! of the iterate: |Phi|^2, and the max norm of Phi
      real(dp) :: least_merit       !! of the iterates so far
      type(host_t) :: host
   end type newton_record_t

   !> The columns of the array that it shares. The first two hold the start, and then each trial.
   !> The last two pose a linear system, without the entries whose diagonal is negative.
   enum, bind(c)
      enumerator :: z_slot = 1, g_slot, lower_slot, upper_slot, scale_slot, z_size_slot
      enumerator :: diagonal_slot, step_slot
   end enum
   integer, parameter :: newton_slots = step_slot

   !> The Armijo condition refers to the worst of this many iterates.
   integer, parameter :: nonmonotone_memory = 5
   !> A step is halved the first number of times, and then cut by 8, as a kink may be very near.
   integer, parameter :: halvings = 5, max_backtracks = 11
   !> A step makes progress if it brings the merit to this part. A run stalls after so many do not.
   real(dp), parameter :: decrease = 0.9_dp
   integer, parameter :: stall_limit = 6
   !> Active-set steps do not converge monotonically. In an affine proximal subproblem they may
   !> raise the merit by this factor, until a watchdog has counted so many steps without progress.
   real(dp), parameter :: growth = 1.0e2_dp
   integer, parameter :: watchdog_steps = 3
   !> Once a step on the natural residual has failed, the next waits for this part of that merit.
   real(dp), parameter :: retry_factor = 1.0e-2_dp
   !> A first trial moves no entry by more than this many times its size.
   real(dp), parameter :: longest_step = 1.0e2_dp
   !> Without a proximal term, this part of the residual regularises the Jacobian, as a solution
   !> need not be isolated.
   real(dp), parameter :: damping = 1.0e-5_dp
   !> An entry whose equation depends less than this on G is solved for alone.
   real(dp), parameter :: least_slope = 1.0e-10_dp
   !> Above this relative residual, a sparse system needs pivoting.
   real(dp), parameter :: usable = 1.0e-4_dp

   type :: newton_t
      integer :: n
      type(newton_record_t), pointer :: record
      !> Columns of the shared array.
      real(dp), pointer, contiguous :: trial(:), trial_g(:), lower(:), upper(:), scale(:)
      real(dp), pointer, contiguous :: z_size(:), diagonal(:), step(:)
      type(equation_t) :: equation, at_trial
      real(dp), allocatable :: z(:), g(:), g_size(:), right_side(:), active_step(:)
      integer, allocatable :: free(:)
      real(dp) :: merits(nonmonotone_memory)
      real(dp) :: try_below !! the merit below which steps on the natural residual are tried
      logical :: may_grow
      type(timer_t) :: timer
   end type newton_t

contains

   !> Requires that the solver holds the Jacobian of H at the start.
   subroutine run_newton(record, solver, shared)
      type(newton_record_t), target, intent(inout) :: record
      type(solver_t), intent(inout) :: solver
      real(dp), target, contiguous, intent(inout) :: shared(:, :)

      type(newton_t) :: self
      real(dp) :: last_progress
      integer :: step, without_progress

      call start_run(self, record, solver, shared)
      last_progress = record%merit
      without_progress = 0
      do step = 1, record%max_steps
         if (record%outcome /= unaccepted) return
         if (step > 1) call ask(self, request_derivatives)
         if (record%outcome == unaccepted) call take_step(self, solver)
         if (record%outcome /= unaccepted) return
         self%merits(mod(step, nonmonotone_memory) + 1) = record%merit
         call ask(self, request_report)
         without_progress = merge(0, without_progress + 1, record%merit < decrease*last_progress)
         if (self%may_grow .and. without_progress >= watchdog_steps) then
            self%may_grow = .false.
            self%merits = record%merit
            without_progress = 0
         end if
         if (without_progress == 0) last_progress = record%merit
         if (without_progress >= stall_limit) exit
      end do
      if (record%outcome == unaccepted) then
         record%outcome = merge(stalled, out_of_steps, without_progress >= stall_limit)
      end if
   end subroutine run_newton

   !> Each entry of G is measured against the largest change that one entry of z could make in it.
   !> So the merit does not depend on the equations' units, nor on the order of the free ones.
   subroutine start_run(self, record, solver, shared)
      type(newton_t), intent(out) :: self
      type(newton_record_t), target, intent(inout) :: record
      type(solver_t), intent(in) :: solver
      real(dp), target, contiguous, intent(inout) :: shared(:, :)

      real(dp) :: merit
      integer :: both, status

      both = size(shared, 1)
      allocate (self%z(both), self%g(both), self%g_size(both), self%right_side(both), &
                self%active_step(both), self%free(both), stat=status)
      if (status == 0) call allocate_equation(self%equation, both, status)
      if (status == 0) call allocate_equation(self%at_trial, both, status)
      record%outcome = merge(unaccepted, out_of_memory, status == 0)
      if (status /= 0) return
      self%record => record
      self%trial => shared(:, z_slot)
      self%trial_g => shared(:, g_slot)
      self%lower => shared(:, lower_slot)
      self%upper => shared(:, upper_slot)
      self%scale => shared(:, scale_slot)
      self%z_size => shared(:, z_size_slot)
      self%diagonal => shared(:, diagonal_slot)
      self%step => shared(:, step_slot)
      self%n = solver%solve%engine%problem%n
      self%timer = new_timer(record%host, record%seconds, .true.)
      call find_row_sizes(solver, self%scale, self%z_size, self%g_size)
      self%g_size = max(self%g_size, record%weight*self%z_size)
      where (.not. self%g_size > 0) self%g_size = self%z_size
      record%least_merit = big
      merit = merit_of_trial(self)
      call take_trial(self, merit)
      self%merits = record%merit
      self%try_below = big
      self%may_grow = record%weight > 0 .and. record%is_affine /= 0
   end subroutine start_run

   !> Makes a request, after which the time may be up or the host have failed.
   subroutine ask(self, request)
      type(newton_t), intent(inout) :: self
      integer, intent(in) :: request

      call request_from_host(self%record%host, request)
      if (is_halted(self%timer)) self%record%outcome = out_of_time
   end subroutine ask

   real(dp) function merit_of_trial(self) result(merit)
      type(newton_t), intent(inout) :: self

      call evaluate_equation(self%at_trial, self%n, self%trial, self%trial_g, self%lower, &
                             self%upper, self%z_size, self%g_size, 0.0_dp)
      merit = dot(size(self%z), self%at_trial%value, self%at_trial%value)
      if (.not. is_finite(merit + sum(self%trial_g))) merit = big
   end function merit_of_trial

   subroutine take_trial(self, merit)
      type(newton_t), intent(inout) :: self
      real(dp), intent(in) :: merit

      self%z = self%trial
      self%g = self%trial_g
      self%record%merit = merit
      self%record%least_merit = min(self%record%least_merit, merit)
      self%record%residual = maxval(abs(self%at_trial%value))
   end subroutine take_trial

   subroutine take_step(self, solver)
      type(newton_t), intent(inout) :: self
      type(solver_t), intent(inout) :: solver

      associate (record => self%record)
         if (record%merit <= self%try_below) then
            call use_natural_residual(self%equation, self%n, self%z, self%g, self%lower, &
                                      self%upper, self%z_size, self%g_size)
            call find_direction(self, solver)
            if (record%outcome == unaccepted) then
               call search(self, merge(growth, decrease, self%may_grow)*record%merit, 0)
            end if
            if (record%outcome /= stalled) return
            record%outcome = unaccepted
            self%try_below = retry_factor*record%merit
         end if
         call evaluate_equation(self%equation, self%n, self%z, self%g, self%lower, self%upper, &
                                self%z_size, self%g_size, sqrt(record%merit/size(self%z)))
         call find_direction(self, solver)
         if (record%outcome == unaccepted) call search(self, maxval(self%merits), max_backtracks)
      end associate
   end subroutine take_step

   !> Solves (G' + diag(alpha / beta)) d = -Phi / beta, for the entries whose beta is not
   !> negligible.
   subroutine find_direction(self, solver)
      type(newton_t), intent(inout) :: self
      type(solver_t), intent(inout) :: solver

      integer :: j

      associate (e => self%equation, record => self%record)
         do j = 1, size(self%z)
            self%free(j) = merge(1, 0, e%beta(j)*self%g_size(j) > &
                                 least_slope*e%alpha(j)*self%z_size(j))
            if (j <= self%n .and. self%lower(j) >= self%upper(j)) self%free(j) = 0
            self%active_step(j) = 0
            if (self%free(j) == 0 .and. e%alpha(j) > 0) self%active_step(j) = -e%value(j)/e%alpha(j)
         end do
         self%right_side = self%active_step
         if (any(abs(self%active_step) > 0)) call multiply_jacobian(solver, self%scale, &
                                                                    self%right_side)
         do j = 1, size(self%z)
            self%right_side(j) = merge(-e%value(j)/e%beta(j) - self%right_side(j), 0.0_dp, &
                                       self%free(j) /= 0)
            self%diagonal(j) = -1
            if (self%free(j) == 0) cycle
            self%diagonal(j) = e%alpha(j)/e%beta(j) + record%weight
            if (record%weight > 0) cycle
            self%diagonal(j) = self%diagonal(j) &
                               + damping*min(record%residual, 1.0_dp)*self%g_size(j)/self%z_size(j)
         end do
      end associate
      call solve(self, solver)
      where (self%free == 0) self%step = self%active_step
   end subroutine find_direction

   !> By the engine's factors, whose dense form pivots; or if the sparse ones fail, by the host's.
   subroutine solve(self, solver)
      type(newton_t), intent(inout) :: self
      type(solver_t), intent(inout) :: solver

      real(dp) :: error
      integer :: status

      associate (record => self%record)
         record%is_singular = 0
         if (record%host_solves == 0) then
            self%step = self%right_side
            solver%solve%engine%timer%deadline = self%timer%deadline ! the host's calls reset it
            call solve_jacobian(solver, self%scale, self%diagonal, self%free, self%step, error, &
                                status)
            if (status /= 0) record%outcome = merge(status, out_of_time, status == out_of_memory)
            if (status /= 0) return
            if (solver%solve%engine%system%sparse .and. &
                .not. error <= usable) record%host_solves = 1
         end if
         if (record%host_solves /= 0) then
            self%step = self%right_side
            call ask(self, request_solve)
         end if
         if (record%outcome /= unaccepted) return
         if (record%is_singular /= 0 .or. .not. is_finite(sum(self%step))) record%outcome = stalled
      end associate
   end subroutine solve

   !> Takes the first point along the projected step whose merit is enough below the reference.
   subroutine search(self, reference, backtracks)
      type(newton_t), intent(inout) :: self
      real(dp), value, intent(in) :: reference
      integer, intent(in) :: backtracks

      real(dp) :: length, merit
      integer :: backtrack

      length = 1/max(maxval(abs(self%step)/(self%z_size + abs(self%z)))/longest_step, 1.0_dp)
      do backtrack = 0, backtracks
         call project(self%equation, self%n, self%z, length, self%step, self%lower, self%upper, &
                      self%trial)
         if (all(abs(self%trial - self%z) <= 0)) exit
         call ask(self, request_values)
         if (self%record%outcome /= unaccepted) return
         merit = merit_of_trial(self)
         if (merit < min(reference, big) - sufficient_decrease*length*self%record%merit) then
            call take_trial(self, merit)
            return
         end if
         length = length/merge(2, 8, backtrack < halvings)
      end do
      self%record%outcome = stalled
   end subroutine search

end module semismooth_newton
