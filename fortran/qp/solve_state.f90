!> What a solve of an affine problem keeps between steps, and the tests that may end it.
module solve_state
   use, intrinsic :: iso_c_binding, only: c_int
   use affine, only: scaled_size
   use affine_certificates, only: allocate_certificate, certificate_t, is_certificate
   use affine_kkt, only: allocate_kkt, kkt_t, measure_point, offer_point
   use certificates, only: cancellation
   use engine, only: allocate_engine, engine_t
   use incumbent, only: is_final
   use kinds, only: dp, is_finite
   use outcomes, only: infeasible, out_of_memory, unaccepted, unbounded
   use presolve, only: allocate_presolve, presolve_t
   use progress, only: stall_counter_t
   use reductions, only: postsolve_multipliers
   implicit none
   private
   public :: method_t, solve_t, allocate_solve, set_proximal_weight, set_typical_sizes, passes
   public :: seek_certificate, path_first_weight, active_set_weight, patience, far
   public :: path_not_started, first_attempt, only_test, restart, feasibility_phase

   !> What a solve is for; see recovery.py.
   enum, bind(c)
      enumerator :: first_attempt = 0
      enumerator :: only_test         !! of the start
      enumerator :: restart           !! cold, in the user's units
      enumerator :: feasibility_phase !! with F = 0
   end enum

   type, bind(c) :: method_t
      integer(c_int) :: criterion, step
      integer(c_int) :: proximal !! x has a proximal term too
      integer(c_int) :: adaptive, scaled
      real(dp) :: c              !! 0 leaves it to the solver
      real(dp) :: tol
   end type method_t

   type :: solve_t
      type(engine_t) :: engine
      type(presolve_t) :: presolve
      type(kkt_t) :: kkt
      type(certificate_t) :: certificate
      type(method_t) :: method
      integer :: attempt
      real(dp), allocatable :: start(:) !! (x, y), as the user would see it
      real(dp) :: proximal_weight       !! 1/c, in the scaled problem
      real(dp) :: epsilon = 0           !! of the enlargement, at the accepted trial point
      logical :: warm
      logical :: on_path                !! the next subproblem goes to the interior-point method
      logical :: used_path = .false.    !! that method has been chosen at least once
      logical :: is_lp                  !! M = 0
      logical :: is_feasible = .false.  !! a point that is feasible within tol is known
      integer :: steps                  !! along the central path, or `path_not_started`
      type(stall_counter_t) :: stalls
      real(dp) :: polished_at, balance
   end type solve_t

   !> Unless the user sets c: 1/c at the start of the central path, and in active-set steps.
   real(dp), parameter :: path_first_weight = 1.0e-9_dp, active_set_weight = 1.0e-14_dp
   integer, parameter :: path_not_started = -1
   !> Steps without progress, before a stall.
   integer, parameter :: patience = 8
   !> A point is far out at this many times the expected distance.
   real(dp), parameter :: far = 1.0e4_dp

contains

   subroutine allocate_solve(self, n, m, status)
      type(solve_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%start(n + m), stat=status)
      if (status == 0) call allocate_engine(self%engine, n, m, status)
      if (status == 0) call allocate_presolve(self%presolve, m, status)
      if (status == 0) call allocate_kkt(self%kkt, n, m, status)
      if (status == 0) call allocate_certificate(self%certificate, n, m, status)
      if (status /= 0) status = out_of_memory
   end subroutine allocate_solve

   subroutine set_proximal_weight(self, proximal_weight)
      type(solve_t), intent(inout) :: self
      real(dp), value, intent(in) :: proximal_weight

      self%proximal_weight = proximal_weight
      associate (problem => self%engine%problem)
         problem%weight = proximal_weight*problem%metric**2
         if (self%method%proximal == 0) problem%weight(:problem%n) = 0
      end associate
   end subroutine set_proximal_weight

   !> Tells the termination test the sizes that the present metric expects.
   subroutine set_typical_sizes(self)
      type(solve_t), intent(inout) :: self

      associate (test => self%kkt%test, e => self%engine, n => self%engine%problem%n)
         test%typical = e%problem%length*e%problem%root_probability(:n)/e%problem%metric(:n)
         test%reference_size = abs(e%origin(:n)) + test%typical
         ! No ray passes through a variable with two bounds.
         where (is_finite(e%problem%upper(:n) - e%problem%lower(:n))) test%reference_size = &
            test%reference_size + (e%problem%upper(:n) - e%problem%lower(:n))
      end associate
   end subroutine set_typical_sizes

   !> Tests a point of the presolved problem. True if the best point so far ends the solve.
   logical function passes(self, v)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: v(self%engine%problem%n + self%engine%problem%m)

      associate (problem => self%engine%problem, kkt => self%kkt)
         kkt%v = v
         if (self%attempt == feasibility_phase) kkt%v(problem%n + 1:) = 0
         call measure_point(kkt, problem, self%presolve%stack(:self%presolve%count))
         call offer_point(kkt, problem, self%method%tol)
         passes = is_final(kkt%incumbent, self%method%tol)
      end associate
   end function passes

   !> Tries a step of the presolved problem as a certificate of each kind.
   subroutine seek_certificate(self, step, outcome)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: step(self%engine%problem%n + self%engine%problem%m)
      integer, intent(out) :: outcome

      real(dp) :: distance

      associate (e => self%engine, problem => self%engine%problem, n => self%engine%problem%n, &
                 both => self%engine%problem%n + self%engine%problem%m)
         distance = max(problem%length, scaled_size(problem, e%trial, e%origin, 1, n))
         outcome = unaccepted
         if (holds(n + 1, both, distance)) then
            if (survives_postsolve(self, distance)) outcome = infeasible
         else if (self%attempt == feasibility_phase) then
            return
         else if (holds(1, n, problem%length)) then
            outcome = unbounded
         else if (.not. problem%symmetric .and. both > n) then
            ! Without a part in x, it would only be the certificate that has just failed.
            if (.not. holds(1, both, problem%length)) return
            if (any(abs(self%certificate%v(:n))*problem%metric(:n) > 1/far)) outcome = unbounded
         end if
      end associate

   contains

      logical function holds(first, last, within)
         integer, intent(in) :: first, last
         real(dp), intent(in) :: within

         holds = is_certificate(self%certificate, self%engine%problem, self%engine%origin, &
                                self%engine%origin_values, step, first, last, within)
      end function holds

   end subroutine seek_certificate

   !> Makes the weights of the presolved rows those of the user's, and checks them on the user's
   !> limits. What is left of a sum that has cancelled goes to no row, whose limit might be huge.
   logical function survives_postsolve(self, distance) result(holds)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: distance

      holds = .true.
      if (self%presolve%count == 0) return
      associate (e => self%engine, c => self%certificate, n => self%engine%problem%n, &
                 candidate => self%kkt%v)
         candidate = c%v
         where (abs(c%product(:n)) <= cancellation*c%terms(:n)) c%product(:n) = 0
         call postsolve_multipliers(self%presolve%stack(:self%presolve%count), e%problem%rows, &
                                    c%zeros, candidate(n + 1:), c%product(:n))
         call exchange_limits(self)
         holds = is_certificate(c, e%problem, e%origin, e%origin_values, candidate, n + 1, &
                                size(candidate), distance)
         call exchange_limits(self)
      end associate
   end function survives_postsolve

   !> Between the presolved limits and the user's.
   pure subroutine exchange_limits(self)
      type(solve_t), intent(inout) :: self

      real(dp), allocatable :: temporary(:)

      call move_alloc(self%kkt%lower, temporary)
      call move_alloc(self%engine%problem%lower, self%kkt%lower)
      call move_alloc(temporary, self%engine%problem%lower)
      call move_alloc(self%kkt%upper, temporary)
      call move_alloc(self%engine%problem%upper, self%kkt%upper)
      call move_alloc(temporary, self%engine%problem%upper)
   end subroutine exchange_limits

end module solve_state
