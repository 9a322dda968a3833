!> Stabilised SQP, with a nonmonotone line search on an l1 merit function.
!>
!> With t = (y - y^k) / c, the subproblem of equation (2) is the nonlinear program
!>
!>     minimise f(x) + |x - x^k|^2 / (2 gamma) + y^k't + c |t|^2 / 2,  with g(x) - t in its limits.
!>
!> Each step solves its QP model. By default the centre (x^k, y^k) then moves, and c is so large
!> that it only regularises the QP, unless the linearised rows conflict. If the user fixes c, the
!> centre is held until the method's acceptance test holds.
module sqp
   use armijo, only: sufficient_decrease
   use exact_solve, only: solve_exactly
   use iterates, only: ends_run, try_derivatives, try_values, return_to_base, run_t, start_run, &
                       take_iterate
   use kinds, only: big, dp, eps
   use line_search, only: step_within
   use matrices, only: multiply, multiply_magnitudes
   use model, only: build_model, least_weight, load_model, model_t, multiplier_size, set_limits
   use outcomes, only: out_of_memory, unaccepted
   use subproblem, only: assemble_phi, check_limits, end_step, subproblem_t, test_acceptance
   use termination, only: rounding
   use vectors, only: dot, magnitude_dot
   implicit none
   private
   public :: sqp_t, allocate_sqp, mark_hard_rows, run_sqp

   !> The Armijo condition refers to the worst of this many iterates.
   integer, parameter :: remembered = 4

   type :: sqp_t
      real(dp), allocatable :: penalties(:) !! of the merit function, for each row
      !> The two parts of the merit function at the last iterates, the newest first.
      real(dp) :: objectives(remembered)
      real(dp), allocatable :: violations(:, :)
      integer :: known                      !! how many of those there are
      real(dp) :: shift                     !! the convexification of the Hessian, scaled
      real(dp), allocatable :: last_step(:) !! of the QP, scaled
      real(dp) :: last_ratio                !! of that to the one before, if they are parallel
      real(dp), allocatable :: y(:), rows(:), x(:), violation(:) !! workspace
   end type sqp_t

   integer, parameter :: max_backtracks = 30, max_shifts = 20
   !> The linearised rows conflict if the QP's multipliers are this many times the gradient.
   real(dp), parameter :: conflict = 1.0e5_dp

contains

   subroutine allocate_sqp(self, n, m, status)
      type(sqp_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%penalties(m), self%violations(m, remembered), self%y(m), self%rows(m), &
                self%x(n), self%violation(m), self%last_step(n), stat=status)
   end subroutine allocate_sqp

   !> Starts from the trial point and qp%y, and leaves the last iterate there. If the centre is
   !> held, `gradient` returns that of phi.
   subroutine run_sqp(self, qp, phi, gradient)
      type(sqp_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(inout) :: gradient(phi%start%n)

      type(run_t) :: run
      real(dp) :: value, length
      logical :: found, made_progress

      associate (s => phi%start, moving => phi%start%settings%moving_centre /= 0)
         run = start_run(phi)
         self%penalties = 0
         self%known = 0
         self%last_step = 0
         self%last_ratio = 0
         self%shift = 0
         do
            if (moving) call mark_hard_rows(phi)
            call load_model(qp, phi)
            call solve_model(self, qp, phi, found)
            if (.not. found) return
            call search(self, qp, phi, length, made_progress)
            if (length <= 0) return
            qp%y = qp%engine%trial(s%n + 1:)
            if (.not. moving) qp%y = self%y
            call take_iterate(qp, phi)
            s%progress%step_length = length
            s%progress%regularisation = self%shift
            if (moving) then
               call end_step(phi, qp%y)
            else
               phi%y_hard = qp%y
               call assemble_phi(phi, value, gradient)
               call test_acceptance(phi, gradient)
            end if
            if (ends_run(run, qp, phi, made_progress)) return
         end do
      end associate
   end subroutine run_sqp

   !> A linear row that is satisfied becomes a hard constraint: all later steps satisfy it. It may
   !> be off by rounding, and by what the dual proximal term left.
   subroutine mark_hard_rows(phi)
      type(subproblem_t), intent(inout) :: phi

      associate (s => phi%start, k => phi%start%m_nonlinear + 1, terms => phi%row_scratch)
         call multiply_magnitudes(s%problem%linear, s%x_trial, terms(k:))
         where (max(s%g(k:) - s%row_upper(k:), s%row_lower(k:) - s%g(k:)) <= rounding*terms(k:) &
                + least_weight*s%progress%length*s%row_scale(k:)) s%hard(k:) = 1
      end associate
      phi%has_hard_rows = any(phi%start%hard > 0)
   end subroutine mark_hard_rows

   !> Solves the QP. Its Hessian is shifted until it is convex, and 1 / c is raised while its
   !> multipliers show that the linearised rows conflict.
   subroutine solve_model(self, qp, phi, found)
      type(sqp_t), intent(inout) :: self
      type(model_t), target, intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      logical, intent(out) :: found

      real(dp) :: delta, largest
      integer :: attempt, status

      found = .false.
      self%shift = merge(self%shift/10, 0.0_dp, self%shift > 1.0e-8_dp)
      associate (s => phi%start, e => qp%engine, n => phi%start%n)
         delta = least_weight/multiplier_size(qp, s, s%progress%kappa)
         do attempt = 1, max_shifts
            if (phi%outcome /= unaccepted) exit
            call build_model(qp, phi, self%shift, delta)
            call set_limits(qp, phi)
            e%timer = phi%timer
            call solve_exactly(e, .false., found, status)
            phi%timer = e%timer
            if (status == out_of_memory) phi%outcome = out_of_memory
            call check_limits(phi)
            if (s%settings%moving_centre /= 0 .and. delta < 1 .and. any(s%hard <= 0)) then
               largest = max(conflict*s%progress%kappa*s%progress%length, &
                             10*maxval(abs(qp%y)*s%row_scale))
               if (merge(any(abs(e%trial(n + 1:))*s%row_scale > largest), &
                         .not. e%system%indefinite, found)) then
                  delta = 1.0e3_dp*delta
                  cycle
               end if
            end if
            if (found) exit
            self%shift = max(100*self%shift, 1.0e-8_dp)
         end do
      end associate
      found = found .and. phi%outcome == unaccepted
   end subroutine solve_model

   !> Backtracks along the QP's step until the Armijo condition holds at a point whose derivatives
   !> are finite. Failing that, the length is 0 and the trial point is the old one.
   subroutine search(self, qp, phi, length, made_progress)
      type(sqp_t), intent(inout) :: self
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(out) :: length
      logical, intent(out) :: made_progress

      real(dp) :: here, reference, slope, noise, merit
      integer :: attempt

      associate (s => phi%start, step => qp%engine%trial(:phi%start%n))
         call prepare_search(self, qp, phi, here, reference, slope, noise)
         length = extrapolation(self, qp, phi)
         do attempt = 1, max_backtracks
            self%x = step_within(qp%base, length*step, s%lower, s%upper)
            if (attempt > 1 .and. all(abs(self%x - qp%base) <= eps*abs(qp%base))) exit
            merit = big
            if (try_values(phi, self%x)) then
               merit = objective_at(self, qp, phi, length, s%progress%f, s%x_trial, s%g)
               merit = merit + dot(s%m, self%penalties, self%violation)
            end if
            if (merit <= reference + sufficient_decrease*length*slope + noise .and. &
                (length <= 1 .or. merit <= here)) then
               made_progress = abs(merit - here) > noise .and. &
                            (length*slope < -noise .or. merit < here)
               if (try_derivatives(phi)) return
               merit = big
            end if
            if (phi%halted) exit
            if (length > 1) then
               length = 1
            else if (merit < big) then
               length = length*min(max(-length*slope/(2*(merit - here - length*slope)), 0.3_dp), &
                                   0.5_dp)
            else if (attempt == 1 .and. any(abs(step) > 0 .and. (self%x <= s%lower .or. &
                                                                 self%x >= s%upper))) then
               length = 0.9_dp ! the functions may be singular only on the bound itself
            else
               length = length/4
            end if
         end do
         length = 0
         made_progress = .false.
         s%progress%updates = 0
         if (.not. phi%halted) call return_to_base(qp, phi)
      end associate
   end subroutine search

   !> At a multiple root, Newton steps shrink by a steady ratio along one direction. The first
   !> length to try is then the sum of that geometric series, unless it would cross a bound or a
   !> hard row; and otherwise 1.
   real(dp) function extrapolation(self, qp, phi) result(length)
      type(sqp_t), intent(inout) :: self
      type(model_t), intent(in) :: qp
      type(subproblem_t), intent(in) :: phi

      real(dp), parameter :: steady = 1.0e-2_dp
      real(dp) :: ratio

      length = 1
      associate (s => phi%start, d => qp%engine%trial(:phi%start%n), p => qp%engine%problem, &
                 n => phi%start%n, step => self%x)
         step = d/s%scale
         ratio = dot(n, step, self%last_step) &
                 /max(dot(n, self%last_step, self%last_step), tiny(ratio))
         if (.not. norm2(step - ratio*self%last_step) < steady*norm2(step)) ratio = 0
         if (ratio > 0.4_dp .and. ratio < 0.9_dp .and. abs(ratio - self%last_ratio) < steady) then
            length = 1/(1 - ratio)
         end if
         self%last_step = merge(step, 0.0_dp, length <= 1)
         self%last_ratio = ratio
         if (length <= 1) return
         call multiply(s%problem%lapack, p%rows, d, self%rows)
         if (any(s%hard > 0 .and. max(length*self%rows - p%upper(n + 1:), p%lower(n + 1:) &
                                      - length*self%rows) > least_weight*s%row_scale*norm2(step)) &
             .or. any(max(length*d - p%upper(:n), p%lower(:n) - length*d) &
                      > merge(0.0_dp, steady, phi%has_hard_rows)*abs(d))) length = 1
      end associate
   end function extrapolation

   !> Updates the penalties by Powell's rule, and remembers the iterate. Gives its merit, the worst
   !> of those remembered, and the change that the model predicts without its quadratic term.
   subroutine prepare_search(self, qp, phi, here, reference, slope, noise)
      type(sqp_t), intent(inout) :: self
      type(model_t), intent(in) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(out) :: here, reference, slope, noise

      real(dp) :: f
      integer :: k

      associate (s => phi%start, step => qp%engine%trial(:phi%start%n), &
                 y => qp%engine%trial(phi%start%n + 1:), rows => qp%engine%problem%rows)
         self%penalties = max(1.1_dp*abs(y), (self%penalties + abs(y))/2)
         self%known = min(self%known + 1, remembered)
         do k = self%known, 2, -1
            self%objectives(k) = self%objectives(k - 1)
            self%violations(:, k) = self%violations(:, k - 1)
         end do
         self%objectives(1) = objective_at(self, qp, phi, 0.0_dp, s%progress%f, qp%base, s%g)
         self%violations(:, 1) = self%violation
         here = self%objectives(1) + dot(s%m, self%penalties, self%violation)
         reference = here
         do k = 2, self%known
            reference = max(reference, self%objectives(k) + dot(s%m, self%penalties, &
                                                            self%violations(:, k)))
         end do

         call multiply(s%problem%lapack, rows, step, self%rows)
         self%rows = s%g + self%rows
         self%x = qp%base + step
         f = s%progress%f + dot(s%n, s%gradient, step)
         slope = objective_at(self, qp, phi, 1.0_dp, f, self%x, self%rows)
         slope = min(slope + dot(s%m, self%penalties, self%violation) - here, 0.0_dp)
         call multiply_magnitudes(rows, qp%base, self%rows)
         noise = phi%noise + 10*s%problem%precision*magnitude_dot(s%m, self%penalties, self%rows)
      end associate
   end subroutine prepare_search

   !> The subproblem's objective at x, where the functions are f and g and the multipliers have gone
   !> that part of their step. Leaves those in self%y, and each row's violation in self%violation.
   real(dp) function objective_at(self, qp, phi, length, f, x, g) result(objective)
      type(sqp_t), intent(inout) :: self
      type(model_t), intent(in) :: qp
      type(subproblem_t), intent(in) :: phi
      real(dp), intent(in) :: length, f, x(phi%start%n), g(phi%start%m)

      real(dp) :: t
      integer :: i

      associate (s => phi%start, p => qp%engine%problem, n => phi%start%n)
         objective = f
         if (s%settings%moving_centre == 0) objective = f + sum(phi%weight*(x - s%x)**2)/2
         do i = 1, s%m
            self%y(i) = qp%y(i) + min(length, 1.0_dp)*(qp%engine%trial(n + i) - qp%y(i))
            t = p%weight(n + i)*(self%y(i) - p%centre(n + i))
            objective = objective + t*(self%y(i) + p%centre(n + i))/2
            self%violation(i) = max(g(i) - t - s%row_upper(i), s%row_lower(i) - g(i) + t, 0.0_dp)
         end do
      end associate
   end function objective_at

end module sqp
