!> The subproblem of progressive hedging for one scenario with F(x) = U M U'x + q.
!>
!> Numbers are those of Buscaglia, Lotito and Parente. With a penalty r for each variable, and
!> v = x_k - w_k / r, any trial z gives a pair that satisfies (7) exactly:
!>
!>     w_hat = P_C(v - F(z) / r),     x_hat = w_hat + (F(z) - F(w_hat)) / r.
!>
!> F depends on z through t = U'z alone, so t is the unknown. For a dense F, U is the identity.
module scenario
   use armijo, only: sufficient_decrease
   use capped_box, only: project_capped
   use kinds, only: dp, is_finite
   use lapack, only: lapack_t, solve_general
   use vectors, only: dot
   implicit none
   private
   public :: scenario_t, allocate_scenario, solve_scenario

   type :: scenario_t
      integer :: n, k, groups
      logical :: low_rank, symmetric, newton
      real(dp) :: lipschitz                     !! of F / r, in the metric of r
      type(lapack_t) :: library
      real(dp), pointer, contiguous :: m(:, :)  !! transposed: column i is row i of M
      real(dp), pointer, contiguous :: u(:, :), q(:), lower(:), upper(:), caps(:)
      integer, pointer, contiguous :: starts(:), members(:)
      real(dp), allocatable :: r(:), r_inverse(:) !! the penalties, and their inverses
      real(dp), allocatable :: x_k(:), v(:)
      real(dp), allocatable :: f(:), y(:), w_hat(:), x_hat(:), slopes(:), z(:), column(:)
      real(dp), allocatable :: t(:), base(:), step(:), m_step(:), mt(:)
      real(dp), allocatable :: residual(:)      !! U'w_hat - t
      real(dp), allocatable :: gram(:, :), jacobian(:, :), group_sum(:)
      logical, allocatable :: is_capped(:)
      integer, allocatable :: pivots(:)
   end type scenario_t

   integer, parameter :: max_newton_steps = 100, max_trials = 30, max_contractions = 100000
   !> The relative error of the pair that rounding explains, if the map is well conditioned.
   real(dp), parameter :: rounding = 1.0e-14_dp

contains

   subroutine allocate_scenario(self, status)
      type(scenario_t), intent(inout) :: self
      integer, intent(out) :: status

      associate (n => self%n, k => self%k, order => merge(self%k, 0, self%newton))
         allocate (self%r(n), self%r_inverse(n), self%x_k(n), self%v(n), self%f(n), self%y(n), &
                   self%w_hat(n), self%x_hat(n), self%slopes(n), self%z(n), self%column(n), &
                   self%t(k), self%base(k), self%step(k), self%m_step(k), self%mt(k), &
                   self%residual(k), self%gram(k, merge(order, 0, self%low_rank)), &
                   self%jacobian(k, order), self%group_sum(k), self%is_capped(self%groups), &
                   self%pivots(k), stat=status)
      end associate
   end subroutine allocate_scenario

   !> Improves t until the pair passes test (8), imposed on this scenario alone.
   !> Leaves F(z) in `f`, and in t the best start for the next subproblem.
   subroutine solve_scenario(self, sigma, steps, passed)
      type(scenario_t), intent(inout) :: self
      real(dp), intent(in) :: sigma
      integer, intent(out) :: steps
      logical, intent(out) :: passed

      logical :: moved
      integer :: limit

      call evaluate(self)
      steps = 0
      ! Newton's method always takes a step: a pair from the old t may pass, but is a poor one.
      passed = .false.
      if (.not. self%newton) call test_pair(self, sigma, steps, passed)
      moved = self%newton
      do while (moved .and. .not. passed .and. steps < max_newton_steps)
         call newton_step(self, moved)
         steps = steps + 1
         call test_pair(self, sigma, steps, passed)
      end do

      self%z = self%w_hat
      limit = merge(10*max_newton_steps, max_contractions, self%newton)
      do while (.not. passed .and. steps < limit)
         call fixed_point_step(self)
         steps = steps + 1
         call test_pair(self, sigma, steps, passed)
      end do
      if (.not. self%newton) self%t = self%t + self%residual
   end subroutine solve_scenario

   !> F(z), w_hat and the residual, from t.
   pure subroutine evaluate(self)
      type(scenario_t), intent(inout) :: self

      call times_um(self%n, self%k, self%low_rank, self%u, self%m, self%t, self%mt, self%f)
      call shift(self%n, self%q, self%v, self%r_inverse, self%f, self%y)
      call project_capped(self%n, self%groups, self%y, self%r_inverse, self%lower, self%upper, &
                          self%starts, self%members, self%caps, self%w_hat, self%slopes, &
                          self%is_capped)
      call times_u_transposed(self%n, self%k, self%low_rank, self%u, self%w_hat, self%residual)
      self%residual = self%residual - self%t
   end subroutine evaluate

   !> Adds q to U M t, which gives F(z), and sets y = v - F(z) / r.
   pure subroutine shift(n, q, v, r_inverse, f, y)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: q(n), v(n), r_inverse(n)
      real(dp), intent(inout) :: f(n)
      real(dp), intent(out) :: y(n)

      f = f + q
      y = v - r_inverse*f
   end subroutine shift

   !> Sets x_hat. The two vectors of (8) have the same joint norm as x_k - x_hat and x_k - w_hat,
   !> so the test needs no projection.
   pure subroutine test_pair(self, sigma, steps, passed)
      type(scenario_t), intent(inout) :: self
      real(dp), intent(in) :: sigma
      integer, intent(in) :: steps !! rounding is allowed for only after the second
      logical, intent(out) :: passed

      real(dp) :: error, allowed

      associate (n => self%n, change => self%column, terms => self%y)
         call times_um(n, self%k, self%low_rank, self%u, self%m, self%residual, self%mt, change)
         call compare(n, self%x_k, self%w_hat, self%r_inverse, change, self%x_hat, terms)
         error = dot(n, change, self%r_inverse)
         allowed = sigma**2*dot(n, terms, self%r)
         if (error > allowed .and. steps > 1) then
            allowed = allowed &
                      + (rounding*max(1.0_dp, self%lipschitz))**2*sum(self%r*self%w_hat**2 &
                  + self%slopes*self%q**2)
         end if
      end associate
      passed = is_finite(allowed) .and. error <= allowed
   end subroutine test_pair

   !> From F(w_hat) - F(z) in `change`: x_hat, and the squares that the two sides of (8) weight.
   pure subroutine compare(n, x_k, w_hat, r_inverse, change, x_hat, step)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: x_k(n), w_hat(n), r_inverse(n)
      real(dp), intent(inout) :: change(n)
      real(dp), intent(out) :: x_hat(n), step(n)

      x_hat = w_hat - r_inverse*change
      step = (x_k - x_hat)**2 + (x_k - w_hat)**2
      change = change**2
   end subroutine compare

   !> A step of the fixed-point algorithm: z <- w_hat, as in (22), where that contracts.
   !> Otherwise a shorter projected step, which contracts for every monotone F.
   pure subroutine fixed_point_step(self)
      type(scenario_t), intent(inout) :: self

      real(dp) :: length

      if (self%lipschitz < 1) then
         self%t = self%t + self%residual
      else
         length = merge(2/(2 + self%lipschitz), 1/(1 + self%lipschitz**2), self%symmetric)
         call times_u_transposed(self%n, self%k, self%low_rank, self%u, self%z, self%t)
         call times_um(self%n, self%k, self%low_rank, self%u, self%m, self%t, self%mt, self%f)
         call shift(self%n, self%q, self%v, self%r_inverse, self%f, self%y)
         self%y = self%z + length*(self%y - self%z)
         call project_capped(self%n, self%groups, self%y, self%r_inverse, self%lower, self%upper, &
                             self%starts, self%members, self%caps, self%z, self%slopes, &
                             self%is_capped)
         call times_u_transposed(self%n, self%k, self%low_rank, self%u, self%z, self%t)
      end if
      call evaluate(self)
   end subroutine fixed_point_step

   !> A semismooth Newton step on the residual, with a line search, since full steps can cycle.
   subroutine newton_step(self, moved)
      type(scenario_t), intent(inout) :: self
      logical, intent(out) :: moved

      if (self%low_rank) then
         call low_rank_jacobian(self)
      else
         call dense_jacobian(self)
      end if
      self%step = self%residual
      call solve_general(self%library, self%k, 1, self%k, self%jacobian, self%step, self%pivots, &
                         moved)
      if (.not. moved) return
      self%base = self%t
      if (self%symmetric) then
         call search_potential(self, moved)
      else
         call search_residual(self)
      end if
   end subroutine newton_step

   !> For a symmetric M, -M residual is the gradient of a convex potential. With a weak proximal
   !> term that is nearly a quadratic with kinks, so the next trial goes where the tangent
   !> quadratics at the two ends of the bracket meet.
   pure subroutine search_potential(self, moved)
      type(scenario_t), intent(inout) :: self
      logical, intent(out) :: moved

      real(dp), parameter :: margin = 0.02_dp, curvature = 0.5_dp
      real(dp) :: first(3), low(3), high(3), now(3) !! a length, and the value and slope there
      real(dp) :: second_derivative, width, fraction
      integer :: trial

      call times_m(self%k, self%m, self%step, self%m_step)
      first = [0.0_dp, potential(self), -dot(self%k, self%m_step, self%residual)]
      moved = first(3) < 0
      if (.not. moved) return
      second_derivative = dot(self%k, self%m_step, self%step)
      low = first
      high = first
      now(1) = 1
      do trial = 1, max_trials
         self%t = self%base + now(1)*self%step
         call evaluate(self)
         now(3) = -dot(self%k, self%m_step, self%residual)
         if (now(3) <= -sufficient_decrease*first(3) .and. (trial == 1 .or. now(3) &
               >= curvature*first(3))) return
         now(2) = potential(self)
         if (now(3) > 0) then
            if (now(2) <= first(2) + sufficient_decrease*now(1)*first(3) .and. now(3) &
                <= -curvature*first(3)) return
            high = now
         else
            low = now
         end if
         width = high(1) - low(1)
         fraction = ((low(2) - high(2))/width + high(3) - second_derivative*width/2) &
                    /max(high(3) - low(3) - second_derivative*width, tiny(1.0_dp))
         if (.not. (fraction > 0 .and. fraction < 1)) fraction = low(3)/(low(3) - high(3))
         now(1) = low(1) + width*min(max(fraction, margin), 1 - margin)
      end do
   end subroutine search_potential

   !> Requires that `evaluate` was last called for the present t.
   pure real(dp) function potential(self)
      type(scenario_t), intent(in) :: self

      integer :: i

      potential = -sum(self%w_hat*self%f + self%r*(self%w_hat - self%v)**2/2)
      do i = 1, self%k
         potential = potential + self%t(i)*dot(self%k, self%m(:, i), self%t)/2
      end do
   end function potential

   !> Halves the step until the residual falls. If it never does, the short step moves t off the
   !> kink.
   pure subroutine search_residual(self)
      type(scenario_t), intent(inout) :: self

      integer, parameter :: max_halvings = 12
      real(dp) :: first, length
      integer :: trial

      first = dot(self%k, self%residual, self%residual)
      length = 1
      do trial = 1, max_halvings
         self%t = self%base + length*self%step
         call evaluate(self)
         if (dot(self%k, self%residual, self%residual) &
             <= (1 - sufficient_decrease*length)*first) return
         length = length/2
      end do
   end subroutine search_residual

   !> I + U'D U M, where D is the derivative of w_hat with respect to -F: `slopes` on the diagonal,
   !> less a term of rank one for each group that is at its cap.
   pure subroutine low_rank_jacobian(self)
      type(scenario_t), intent(inout) :: self

      real(dp) :: total
      integer :: a, b, g, i, j

      associate (n => self%n, k => self%k, gram => self%gram, sums => self%group_sum)
         do a = 1, k
            self%column = self%slopes*self%u(:, a)
            do b = 1, a
               gram(a, b) = dot(n, self%column, self%u(:, b))
               gram(b, a) = gram(a, b)
            end do
         end do
         do g = 1, self%groups
            if (.not. self%is_capped(g)) cycle
            total = 0
            sums = 0
            do i = self%starts(g) + 1, self%starts(g + 1)
               j = self%members(i)
               total = total + self%slopes(j)
               sums = sums + self%slopes(j)*self%u(j, :)
            end do
            if (total <= 0) cycle
            do a = 1, k
               gram(:, a) = gram(:, a) - (sums(a)/total)*sums
            end do
         end do
         do b = 1, k
            do a = 1, k
               self%jacobian(a, b) = dot_product(gram(:, a), self%m(b, :))
            end do
            self%jacobian(b, b) = self%jacobian(b, b) + 1
         end do
      end associate
   end subroutine low_rank_jacobian

   !> I + D M.
   pure subroutine dense_jacobian(self)
      type(scenario_t), intent(inout) :: self

      real(dp) :: total, mean
      integer :: b, g, i, j

      do b = 1, self%n
         self%jacobian(:, b) = self%slopes*self%m(b, :)
         do g = 1, self%groups
            if (.not. self%is_capped(g)) cycle
            total = 0
            mean = 0
            do i = self%starts(g) + 1, self%starts(g + 1)
               total = total + self%slopes(self%members(i))
               mean = mean + self%jacobian(self%members(i), b)
            end do
            if (total <= 0) cycle
            do i = self%starts(g) + 1, self%starts(g + 1)
               j = self%members(i)
               self%jacobian(j, b) = self%jacobian(j, b) - self%slopes(j)*mean/total
            end do
         end do
         self%jacobian(b, b) = self%jacobian(b, b) + 1
      end do
   end subroutine dense_jacobian

   pure subroutine times_m(k, m, t, product)
      integer, value, intent(in) :: k
      real(dp), intent(in) :: m(k, k), t(k)
      real(dp), intent(out) :: product(k)

      integer :: i

      do i = 1, k
         product(i) = dot(k, m(:, i), t)
      end do
   end subroutine times_m

   !> product <- U M t.
   pure subroutine times_um(n, k, low_rank, u, m, t, mt, product)
      integer, value, intent(in) :: n, k
      logical, value, intent(in) :: low_rank
      real(dp), intent(in) :: u(n, merge(k, 0, low_rank)), m(k, k), t(k)
      real(dp), intent(out) :: mt(k), product(n)

      integer :: i

      if (.not. low_rank) then
         call times_m(k, m, t, product)
         return
      end if
      call times_m(k, m, t, mt)
      product = mt(1)*u(:, 1)
      do i = 2, k
         product = product + mt(i)*u(:, i)
      end do
   end subroutine times_um

   pure subroutine times_u_transposed(n, k, low_rank, u, z, t)
      integer, value, intent(in) :: n, k
      logical, value, intent(in) :: low_rank
      real(dp), intent(in) :: u(n, merge(k, 0, low_rank)), z(n)
      real(dp), intent(out) :: t(k)

      integer :: i

      if (.not. low_rank) t = z(:k)
      do i = 1, size(u, 2)
         t(i) = dot(n, u(:, i), z)
      end do
   end subroutine times_u_transposed

end module scenario
