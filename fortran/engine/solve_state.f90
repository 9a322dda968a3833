!> What a solve of an affine problem keeps between steps, and the tests that may end it.
module solve_state
   use, intrinsic :: iso_c_binding, only: c_int
   use affine, only: scaled_size
   use certificates, only: proves
   use engine, only: engine_t
   use kinds, only: big, dp
   use outcomes, only: infeasible, unaccepted, unbounded
   use progress, only: tally_t
   use stopping, only: primal
   use verdict, only: judge
   implicit none
   private
   public :: method_t, solve_t, set_stiffness, test, settle, seek_proof
   public :: first_stiffness, least_stiffness, patience

   !> Mirrored by `MethodRecord` in engine.py.
   type, bind(c) :: method_t
      integer(c_int) :: criterion, step
      integer(c_int) :: proximal !! x has a proximal term too
      integer(c_int) :: adaptive, scaled
      real(dp) :: c              !! 0 leaves it to the solver
      real(dp) :: tol
   end type method_t

   type :: solve_t
      type(engine_t) :: engine
      type(method_t) :: method
      real(dp) :: stiffness        !! 1/c, in the scaled problem
      logical :: on_path, warm
      logical :: has_ray           !! and only a feasible point is still sought
      logical :: feasibility       !! F has been dropped
      logical :: is_flat           !! M = 0
      integer :: restarts, steps, tested
      type(tally_t) :: tally
      real(dp) :: best_miss, polished_at, balance
      real(dp), allocatable :: ray(:), kept_q(:)
   end type solve_t

   !> 1/c starts here, and falls to the least.
   real(dp), parameter :: first_stiffness = 1.0e-9_dp, least_stiffness = 1.0e-14_dp
   !> Steps without progress, before a stall.
   integer, parameter :: patience = 8

contains

   subroutine set_stiffness(self, stiffness)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: stiffness

      self%stiffness = stiffness
      associate (problem => self%engine%problem)
         problem%weight = stiffness*problem%metric**2
         if (self%method%proximal == 0) problem%weight(:problem%n) = 0
      end associate
   end subroutine set_stiffness

   logical function test(self, v, settled)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: v(self%engine%problem%n + self%engine%problem%m)
      logical, intent(in) :: settled

      associate (e => self%engine)
         test = judge(e%verdict, e%problem, v, e%proof%origin, e%proof%values, settled)
         if (self%feasibility .and. e%verdict%residuals(primal) <= e%verdict%tol) then
            test = .true.
            e%verdict%best = v
            e%verdict%best_residuals = e%verdict%residuals
         end if
      end associate
   end function test

   !> Tests the best point again, now that the steps have stopped improving on it.
   logical function settle(self)
      type(solve_t), intent(inout) :: self

      associate (e => self%engine)
         settle = e%verdict%best_miss < big
         e%scratch = e%verdict%best
         if (settle) settle = test(self, e%scratch, .true.)
      end associate
   end function settle

   subroutine seek_proof(self, step, outcome)
      type(solve_t), intent(inout) :: self
      real(dp), intent(in) :: step(self%engine%problem%n + self%engine%problem%m)
      integer, intent(out) :: outcome

      real(dp) :: travel

      associate (e => self%engine, problem => self%engine%problem, n => self%engine%problem%n, &
                 both => self%engine%problem%n + self%engine%problem%m)
         travel = max(problem%length, scaled_size(problem, e%trial, e%proof%origin, 1, n))
         outcome = infeasible
         if (proves(e%proof, problem, step, n + 1, both, travel)) return
         outcome = unaccepted
         if (self%feasibility) return
         outcome = unbounded
         if (proves(e%proof, problem, step, 1, n, travel)) return
         if (.not. problem%symmetric .and. both > n) then
            if (proves(e%proof, problem, step, 1, both, problem%length)) return
         end if
         outcome = unaccepted
      end associate
   end subroutine seek_proof

end module solve_state
