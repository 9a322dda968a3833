!> One subproblem of one start, from its first evaluation to its outcome.
module inner_solve
   use kinds, only: big, dp, is_finite
   use lbfgsb, only: allocate_lbfgsb, lbfgsb_t, run_lbfgsb
   use metric, only: set_metric, typical_length
   use newton, only: allocate_newton, newton_t, run_newton
   use optimality, only: meets_known_optimum
   use records, only: accepted, inner_constant, inner_lbfgsb, not_finite, solved, unaccepted
   use starts, only: transposed_product
   use subproblem, only: allocate_subproblem, assemble_phi, call_functions, observe, &
      subproblem_t, test_acceptance, test_kkt
   use vectors, only: one_norm
   implicit none
   private
   public :: worker_t, allocate_worker, solve_subproblem

   !> All that one thread needs for any number of starts.
   type :: worker_t
      type(subproblem_t) :: phi
      type(lbfgsb_t) :: lbfgsb
      type(newton_t) :: newton
      real(dp) :: value
      real(dp), allocatable :: x(:), gradient(:), force(:)
   end type worker_t

contains

   !> Requires that the problem is attached to self%phi%start.
   subroutine allocate_worker(self, status)
      type(worker_t), intent(inout) :: self
      integer, intent(out) :: status

      associate (s => self%phi%start)
         allocate (self%x(s%n), self%gradient(s%n), self%force(s%n), stat=status)
         if (status == 0) call allocate_subproblem(self%phi, s%n, s%m, status)
         if (status /= 0) return
         self%phi%wolfe = s%settings%wolfe
         if (s%settings%inner == inner_lbfgsb) then
            call allocate_lbfgsb(self%lbfgsb, s%n, s%settings%memory, s%problem%bounded /= 0, &
                                 s%problem%lapack, status)
         else
            call allocate_newton(self%newton, s, status)
         end if
      end associate
   end subroutine allocate_worker

   !> Minimises phi for the start in self%phi%start until the acceptance test holds.
   !>
   !> Leaves the trial pair, and in r the error for the outer step to correct. After
   !> an unaccepted point r is zero, since the correction would multiply it by gamma.
   subroutine solve_subproblem(self, tolerance)
      type(worker_t), intent(inout) :: self
      real(dp), intent(in) :: tolerance

      associate (phi => self%phi, s => self%phi%start, progress => self%phi%start%progress)
         phi%tolerance = tolerance
         phi%halted = .false.
         phi%outcome = unaccepted
         call begin(self)
         if (phi%outcome == unaccepted) then
            call minimise(self)
            progress%minimizations = progress%minimizations + 1
            if (phi%outcome == accepted .or. phi%outcome == unaccepted) call conclude(self)
         end if
         progress%outcome = phi%outcome
      end associate
   end subroutine solve_subproblem

   !> Sets up phi at the point where its minimisation starts.
   subroutine begin(self)
      type(worker_t), intent(inout) :: self

      logical :: first

      associate (phi => self%phi, s => self%phi%start)
         first = s%progress%minimizations == 0
         self%x = s%x_trial
         if (s%settings%restart /= 0 .and. s%settings%proximal /= 0 .and. .not. first) then
            self%x = min(max(s%x, s%lower), s%upper)
         end if
         if (first .or. s%settings%restart /= 0) call call_functions(phi, self%x)
         if (phi%halted) return

         call set_metric(s, first, phi%row_scratch)
         phi%weight = merge(1.0_dp, 0.0_dp, s%settings%proximal /= 0)/s%gamma
         call assemble_phi(phi, self%value, self%gradient)
         if (.not. is_finite(self%value + one_norm(s%n, self%gradient) &
                             + one_norm(size(s%jacobian), s%jacobian))) then
            phi%outcome = not_finite
            return
         end if
         call observe(phi, .false.)
         if (.not. first .or. s%settings%known_optimum /= 0) return
         s%progress%best_residual = big
         call transposed_product(s, s%y, self%force)
         call test_kkt(phi, s%y, self%force, .true.)
      end associate
   end subroutine begin

   subroutine minimise(self)
      type(worker_t), intent(inout) :: self

      real(dp) :: theta
      logical :: ended
      integer :: iterations

      associate (phi => self%phi, s => self%phi%start)
         if (s%settings%inner == inner_lbfgsb) then
            ! The curvature expected of phi: of the proximal term, or of f and the penalty.
            theta = 1/s%progress%gamma
            if (s%settings%scaled /= 0) theta = s%progress%kappa*(1 + min(s%m, 1)*s%progress%c)
            if (s%settings%unit_step /= 0) theta = 0
            call run_lbfgsb(self%lbfgsb, phi, s%n, s%lower, s%upper, theta, s%settings%max_inner, &
                            self%x, self%value, self%gradient, iterations, ended)
            if (.not. phi%halted .and. any(abs(self%x - s%x_trial) > 0)) then
               call phi%evaluate(s%n, self%x, self%value, self%gradient)
            end if
         else
            call run_newton(self%newton, phi, self%value, self%gradient, iterations)
         end if
         s%progress%inner_iterations = s%progress%inner_iterations + iterations
      end associate
   end subroutine minimise

   !> Applies the stopping test to the point at which the minimisation ended.
   subroutine conclude(self)
      type(worker_t), intent(inout) :: self

      associate (phi => self%phi, s => self%phi%start)
         call test_acceptance(phi, self%gradient)
         if (phi%outcome /= accepted) s%r = 0
         if (s%settings%known_optimum /= 0) then
            if (meets_known_optimum(s)) phi%outcome = solved
            return
         end if
         if (phi%outcome == unaccepted .and. s%settings%inner /= inner_constant) then
            call probe_sensitivity(self)
            if (phi%halted) return
         end if
         if (s%settings%inner == inner_lbfgsb) then
            call test_kkt(phi, s%y_trial, phi%force, .true.)
         else
            call transposed_product(s, self%newton%lambda, self%force)
            call test_kkt(phi, self%newton%lambda, self%force, .true.)
            if (phi%outcome == unaccepted) s%y_trial = self%newton%lambda
         end if
      end associate
   end subroutine conclude

   !> After a stall, takes a tiny step and returns, to learn how much of the gradient is rounding.
   subroutine probe_sensitivity(self)
      type(worker_t), intent(inout) :: self

      real(dp) :: nudge
      integer :: j

      associate (phi => self%phi, s => self%phi%start)
         if (s%progress%sensitivity > 0) return
         call observe(phi, .false.)
         self%force = s%x_trial
         nudge = s%problem%precision**(1.0_dp/3)
         do j = 1, s%n
            self%x(j) = s%x_trial(j)*(1 + nudge*sin(real(j, dp)**2))
         end do
         self%x = min(max(self%x, s%lower), s%upper)
         call phi%evaluate(s%n, self%x, self%value, self%gradient)
         if (phi%halted) return
         if (is_finite(self%value + one_norm(s%n, self%gradient))) call observe(phi, .true.)
         call phi%evaluate(s%n, self%force, self%value, self%gradient)
      end associate
   end subroutine probe_sensitivity

end module inner_solve
