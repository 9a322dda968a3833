!> The function phi_k of equation (2), and the decision to stop minimising it:
!>
!>     phi(x) = f(x) + P(g(x), y^k, c) + |x - x^k|^2 / (2 gamma).
module subproblem
   use acceptance, only: is_acceptable
   use host, only: is_aborted, look_up, watch_t
   use kinds, only: big, dp, is_finite
   use lbfgsb, only: least_norm
   use line_search, only: objective_t
   use matrices, only: multiply_magnitudes
   use optimality, only: measure_kkt
   use penalty, only: multiplier, penalty_term
   use records, only: aborted, accepted, inner_constant, out_of_evaluations, out_of_time, solved, &
      unaccepted
   use starts, only: evaluate_functions, start_t, transposed_product
   use vectors, only: dot, max_norm, one_norm
   implicit none
   private
   public :: subproblem_t, allocate_subproblem, check_limits, call_functions, assemble_phi
   public :: observe, test_kkt, test_acceptance

   type, extends(objective_t) :: subproblem_t
      type(start_t) :: start
      type(watch_t) :: watch
      integer :: outcome
      real(dp) :: tolerance                    !! of the acceptance test
      real(dp) :: penalty                      !! P at the trial point
      real(dp), allocatable :: weight(:)       !! 1 / gamma, or 0 without the proximal term
      real(dp), allocatable :: force(:)        !! J'y_trial
      real(dp), allocatable :: x_last(:), gradient_last(:) !! at the previous iterate
      real(dp), allocatable :: scratch(:), row_scratch(:)
   contains
      procedure :: evaluate => evaluate_phi
      procedure :: accepts => accepts_iterate
   end type subproblem_t

   !> A step counts as local if it changes no variable by more than this part of itself.
   real(dp), parameter :: local_step = 1.0e-2_dp
   !> An iterate this many times the expected size ends the subproblem, which may be unbounded.
   real(dp), parameter :: far_out = 1.0e30_dp
   !> An iterate is near the start while it is at most this many times as large.
   real(dp), parameter :: home_range = 1.0e4_dp

contains

   subroutine allocate_subproblem(self, n, m, status)
      type(subproblem_t), intent(inout) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%weight(n), self%force(n), self%x_last(n), self%gradient_last(n), &
                self%scratch(n), self%row_scratch(m), stat=status)
   end subroutine allocate_subproblem

   !> Halts the subproblem if the host has failed or the time is up.
   subroutine check_limits(self)
      class(subproblem_t), intent(inout) :: self

      call look_up(self%watch, self%start%problem%host)
      if (is_aborted(self%start%problem%host)) then
         call halt(self, aborted)
      else if (self%watch%expired .and. self%start%progress%evaluations > 0) then
         call halt(self, out_of_time)
      end if
   end subroutine check_limits

   pure subroutine halt(self, outcome)
      class(subproblem_t), intent(inout) :: self
      integer, intent(in) :: outcome

      self%halted = .true.
      self%outcome = outcome
   end subroutine halt

   !> Evaluates the problem at x, which becomes the trial point, unless a limit forbids it.
   subroutine call_functions(self, x)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(in) :: x(self%start%n)

      call check_limits(self)
      if (self%start%progress%evaluations >= self%start%settings%max_evaluations) then
         call halt(self, out_of_evaluations)
      end if
      if (self%halted) return
      self%start%x_trial = x
      call evaluate_functions(self%start)
      if (is_aborted(self%start%problem%host)) call halt(self, aborted)
   end subroutine call_functions

   subroutine evaluate_phi(self, n, x, f, g)
      class(subproblem_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, g(n)

      call call_functions(self, x)
      f = big
      if (.not. self%halted) call assemble_phi(self, f, g)
   end subroutine evaluate_phi

   !> phi and its gradient, and y_trial, from the values at the trial point.
   subroutine assemble_phi(self, phi, gradient)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(out) :: phi, gradient(self%start%n)

      real(dp) :: proximal

      associate (s => self%start)
         call sum_penalty(s%m, s%g, s%y, s%c, s%row_lower, s%row_upper, s%y_trial, self%penalty)
         call transposed_product(s, s%y_trial, self%force)
         call sum_gradient(s%n, s%gradient, self%force, s%x_trial, s%x, self%weight, gradient, &
                           proximal)
         phi = s%progress%f + self%penalty + proximal/2
      end associate
   end subroutine assemble_phi

   pure subroutine sum_penalty(m, g, y, c, lower, upper, y_trial, total)
      integer, value, intent(in) :: m
      real(dp), intent(in) :: g(m), y(m), c(m), lower(m), upper(m)
      real(dp), intent(out) :: y_trial(m), total

      integer :: i

      total = 0
      do i = 1, m
         y_trial(i) = multiplier(g(i), y(i), c(i), lower(i), upper(i))
         ! 0 g is NaN for a row that is not finite, which `multiplier` could take for slack.
         total = total + (penalty_term(g(i), y(i), c(i), lower(i), upper(i), y_trial(i)) + 0*g(i))
      end do
   end subroutine sum_penalty

   pure subroutine sum_gradient(n, of_f, force, x, centre, weight, gradient, distance)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: of_f(n), force(n), x(n), centre(n), weight(n)
      real(dp), intent(out) :: gradient(n), distance

      integer :: j

      distance = 0
      do j = 1, n
         gradient(j) = of_f(j) + force(j) + weight(j)*(x(j) - centre(j))
         distance = distance + weight(j)*(x(j) - centre(j))**2
      end do
   end subroutine sum_gradient

   !> The acceptance callback of L-BFGS-B.
   logical function accepts_iterate(self, n, g) result(done)
      class(subproblem_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: g(n)

      call observe(self, .true.)
      if (self%start%settings%known_optimum == 0) then
         call test_kkt(self, self%start%y_trial, self%force, .false.)
      end if
      call test_acceptance(self, g)
      done = self%outcome /= unaccepted .or. self%start%progress%largest_x > far_out
   end function accepts_iterate

   !> Ends the solve if (x_trial, y) meets the tolerance. `force` is J'y.
   subroutine test_kkt(self, y, force, always)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(in) :: y(self%start%m), force(self%start%n)
      logical, intent(in) :: always !! measure in full even if the pair cannot pass

      logical :: is_solved

      call measure_kkt(self%start, y, force, always .or. self%start%settings%thorough /= 0, &
                       self%scratch, self%row_scratch, is_solved)
      if (is_solved) self%outcome = solved
   end subroutine test_kkt

   !> Sets r from the gradient of phi at the trial point, and applies the method's test.
   subroutine test_acceptance(self, gradient)
      class(subproblem_t), intent(inout) :: self
      real(dp), intent(in) :: gradient(self%start%n)

      real(dp) :: unit

      if (self%outcome /= unaccepted) return
      associate (s => self%start)
         call set_subgradient(s%n, gradient, s%x_trial, s%lower, s%upper, s%r)
         unit = merge(s%progress%kappa, 1.0_dp, s%settings%scaled /= 0)/s%progress%gamma
         if (is_acceptable(s%settings%criterion, self%tolerance, s%n, s%m, s%x, s%y, s%x_trial, &
                           s%y_trial, s%r, s%gamma, s%c, unit)) self%outcome = accepted
      end associate
   end subroutine test_acceptance

   pure subroutine set_subgradient(n, gradient, x, lower, upper, r)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: gradient(n), x(n), lower(n), upper(n)
      real(dp), intent(out) :: r(n)

      r = least_norm(gradient, x, lower, upper)
   end subroutine set_subgradient

   !> Learns the problem's scales from a new iterate, and from the step to it if there was one.
   subroutine observe(self, stepped)
      class(subproblem_t), intent(inout) :: self
      logical, intent(in) :: stepped

      real(dp) :: steepest, magnitude, size_of_x

      associate (s => self%start, progress => self%start%progress)
         magnitude = abs(progress%f) + abs(self%penalty)
         if (s%settings%known_optimum == 0) then
            steepest = max_norm(s%n, s%gradient)
            progress%largest_gradient = max(progress%largest_gradient, steepest)
            size_of_x = maxval(abs(s%x_trial)/s%scale)
            progress%largest_x = max(progress%largest_x, size_of_x)
            if (progress%first_x <= 0) progress%first_x = max(size_of_x, s%problem%length)
            if (s%settings%inner == inner_constant) then
               call multiply_magnitudes(s%problem%hessian, s%x_trial, self%scratch)
               progress%sensitivity = max_norm(s%n, self%scratch)
            else
               if (stepped) call observe_step(self)
               self%x_last = s%x_trial
               self%gradient_last = s%gradient
            end if
            if (size_of_x <= home_range*progress%first_x) then
               progress%home_gradient = max(progress%home_gradient, steepest, progress%sensitivity)
            end if
            ! f and P may be small sums of large terms, whose size this estimates.
            magnitude = magnitude + one_norm(s%n, s%x_trial) &
                        *(progress%sensitivity + steepest + max_norm(s%n, self%force))
         end if
         self%noise = 10*s%problem%precision*magnitude
      end associate
   end subroutine observe

   subroutine observe_step(self)
      class(subproblem_t), intent(inout) :: self

      real(dp), parameter :: smallest_share = 1.0e-3_dp !! of |x|, as a variable's own size
      real(dp) :: least_size, relative_step, change, length

      associate (s => self%start, progress => self%start%progress, &
                 step => self%x_last, difference => self%gradient_last)
         step = s%x_trial - step
         difference = s%gradient - difference
         change = max_norm(s%n, difference) - 4*progress%gradient_noise
         least_size = max(smallest_share*max_norm(s%n, s%x_trial), tiny(1.0_dp))
         relative_step = maxval(abs(step)/max(abs(s%x_trial), least_size))
         if (.not. relative_step > 0) return
         if (relative_step > local_step) then
            progress%sensitivity = 0
         else if (change > 0) then
            progress%sensitivity = change/max(relative_step, s%problem%precision)
         end if
         if (relative_step < sqrt(s%problem%precision) .or. change < 0) return
         length = dot(s%n, step, step)
         if (length > 0) progress%curvature = max(dot(s%n, step, difference)/length, 0.0_dp)
         if (.not. is_finite(progress%curvature)) progress%curvature = 0
      end associate
   end subroutine observe_step

end module subproblem
