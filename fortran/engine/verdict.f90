!> Applies the stopping test to a point of an affine problem, and keeps the best point.
module verdict
   use affine, only: affine_t, scaled_size
   use kinds, only: big, dp, eps
   use matrices, only: multiply, multiply_both, multiply_magnitudes
   use stopping, only: allocate_ledger, close_ledger, dual, gap, ledger_t, leeway_of, &
      open_ledger, rounding
   use vectors, only: dot, magnitude_dot
   implicit none
   private
   public :: verdict_t, allocate_verdict, judge, judge_values

   type :: verdict_t
      type(ledger_t) :: ledger
      real(dp) :: tol
      real(dp), allocatable :: operator(:), pull(:), g(:), z(:)
      real(dp), allocatable :: swing(:)           !! what the leeway of x changes each force by
      real(dp) :: residuals(3)                    !! of the last point
      real(dp) :: miss                            !! its largest miss, in the scaled problem
      real(dp), allocatable :: best(:), best_z(:) !! (x, y) and z
      real(dp) :: best_residuals(3), best_value, best_miss
   end type verdict_t

   !> A linear solve spreads its rounding over all components, so each is allowed this part of the
   !> scaled solution. That is far below the rounding of its larger entries.
   real(dp), parameter :: spread = eps/100
   !> Once the steps have stopped improving, they show that the spread is larger. It may then be
   !> up to this part of tol.
   real(dp), parameter :: most_spread_of_x = 1.0e-5_dp, most_spread_of_force = 1.0e-4_dp
   !> Scaled forces may dwarf the lengths, as where rows barely meet, or the reverse. The spread of
   !> the larger kind is at most this part of tol of the smaller.
   real(dp), parameter :: most_crossing = 1.0e-2_dp

contains

   subroutine allocate_verdict(self, n, m, status)
      type(verdict_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%operator(n), self%pull(n), self%swing(n), self%g(m), self%z(n), &
                self%best(n + m), &
                self%best_z(n), stat=status)
      if (status == 0) call allocate_ledger(self%ledger, n, m, status)
   end subroutine allocate_verdict

   !> Whether v solves the problem. Requires that its x is inside the bounds.
   logical function judge(self, problem, v, origin, first_force, settled) result(is_solved)
      type(verdict_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in), dimension(problem%n + problem%m) :: v, origin !! origin has y = 0
      real(dp), intent(in) :: first_force(problem%n) !! F at the origin
      logical, intent(in) :: settled                 !! the steps have stopped improving

      associate (n => problem%n)
         self%operator = 0
         if (.not. problem%flat) call multiply(problem%library, problem%top, v(:n), self%operator)
         self%operator = self%operator + problem%q
         self%pull = 0
         call multiply_both(problem%library, problem%rows, v(:n), v(n + 1:), self%g, self%pull)
      end associate
      is_solved = judge_values(self, problem, v, origin, first_force, settled)
   end function judge

   !> As `judge`, with F, J'y and the rows' values already in self. The problem's matrices may then
   !> be Jacobians near v, and `noise` the errors of each x and each force beyond rounding.
   logical function judge_values(self, problem, v, origin, first_force, settled, &
                                 noise) result(is_solved)
      type(verdict_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in), dimension(problem%n + problem%m) :: v, origin
      real(dp), intent(in) :: first_force(problem%n)
      logical, intent(in) :: settled
      real(dp), intent(in), optional :: noise(:, :)

      real(dp) :: least, least_force, length, force, share

      associate (n => problem%n, m => problem%m, ledger => self%ledger, metric => problem%metric, &
                 presence => problem%presence)
         call open_ledger(ledger, v(:n), v(n + 1:), self%operator, self%pull, self%g, self%tol)

         length = max(scaled_size(problem, v, origin, 1, n), problem%length)
         force = maxval(max(abs(first_force), abs(self%operator))/metric(:n))
         least = spread*max(scaled_size(problem, v, origin, n + 1, n + m), length)
         share = max(most_crossing*self%tol, spread)
         least = min(least, share*length)
         length = least
         force = merge(min(least, share*force), least, force > 0)
         least_force = force
         if (settled) then
            length = max(length, max(most_spread_of_x*self%tol, rounding) &
                         *max(sum(abs(v(:n) - origin(:n))*metric(:n)/presence(:n))/n, &
                              1.0e-3_dp*problem%length), &
                         eps/10*sum(abs(v(:n))*metric(:n)/presence(:n))/n)
            force = max(force, max(most_spread_of_force*self%tol, rounding) &
                        *norm2(max(abs(self%operator), &
                                   abs(first_force))/(metric(:n)*presence(:n))) &
                        /sqrt(real(n, dp)))
         end if
         ledger%leeway(:n) = leeway_of(v(:n), abs(v(:n) - origin(:n)), self%tol) &
                             + length*presence(:n)/metric(:n)
         ledger%play(:n) = ledger%play(:n) + force*presence(:n)*metric(:n)
         ledger%play(n + 1:) = force*presence(n + 1:)/metric(n + 1:)
         if (present(noise)) ledger%leeway(:n) = ledger%leeway(:n) + noise(:n, 1)
         self%swing = 0
         if (.not. problem%flat) then
            call multiply_magnitudes(problem%top, ledger%leeway(:n), self%swing)
         end if
         if (present(noise)) self%swing = self%swing + noise(:n, 2)
         ledger%play(:n) = ledger%play(:n) + self%swing
         call close_ledger(ledger, [problem%rows], problem%lower, problem%upper, self%tol, self%z, &
                           self%residuals)
         ledger%leeway(:n) = rounding*abs(v(:n)) + least/metric(:n)
         if (present(noise)) ledger%leeway(:n) = ledger%leeway(:n) + noise(:n, 1)
         if (maxval(self%residuals) <= self%tol) call check_work(self, problem, v, origin, &
                                                                 first_force, least, least_force)
         is_solved = maxval(self%residuals) <= self%tol
         call keep_if_best(self, problem, v, is_solved)
      end associate
   end function judge_values

   !> Far along a ray, rounding would excuse any slope, and multipliers that cancel one another
   !> would excuse any force. So the scaled forces that are left must also be small beside F, and
   !> the duality gap, measured from the origin, beside the work of F on the way.
   subroutine check_work(self, problem, v, origin, first_force, spread_length, spread_force)
      type(verdict_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in), dimension(problem%n + problem%m) :: v, origin
      real(dp), intent(in) :: first_force(problem%n), spread_length, spread_force

      real(dp) :: descent, work, terms, terms_of_f, blur, given, left, excused
      integer :: i

      associate (n => problem%n, way => self%ledger%leeway(:problem%n), bend => self%pull, &
                 at => self%ledger%position, metric => problem%metric)
         call multiply_magnitudes(problem%rows, way, self%g)
         way = v(:n) - origin(:n)
         bend = 0
         if (.not. problem%flat) call multiply_magnitudes(problem%top, way, bend)
         descent = -dot(n, first_force, way)
         terms = magnitude_dot(n, first_force, way) + magnitude_dot(n, self%operator, way)
         blur = eps*magnitude_dot(n, bend, way)
         given = rounding*(magnitude_dot(n, bend, origin) + magnitude_dot(n, first_force, origin)) &
                 + spread_length*sum(abs(first_force)/metric(:n))

         terms_of_f = maxval(max(abs(first_force), abs(self%operator))/metric(:n))
         left = maxval((abs(self%ledger%force(:n) - self%z) - self%swing)/metric(:n)) &
                - spread_force
         self%residuals(dual) = max(self%residuals(dual), &
                                    min(10*left/max(terms_of_f, tiny(left)), 1.0_dp))

         left = abs(sum((self%ledger%force(:n) - self%z)*way))
         excused = given + magnitude_dot(n, self%swing, way) &
                   + spread_force*magnitude_dot(n, way, metric)
         do i = n + 1, n + problem%m
            if (abs(v(i)) <= 0) cycle
            left = left + abs(v(i)*(at(i) - merge(problem%upper(i), problem%lower(i), v(i) > 0)))
            excused = excused + abs(v(i))*self%g(i - n)
         end do
         if (descent > given + 1.0e-8_dp*magnitude_dot(n, first_force, way)) then
            if (max(100*blur, 10*left) > descent + 100*given) self%residuals(dual) = 1
         end if
         work = max(abs(descent), abs(dot(n, self%operator, way)), 1.0e-4_dp*terms, tiny(work))
         self%residuals(gap) = max(self%residuals(gap), min(10*(left - excused)/work, 1.0_dp))
      end associate
   end subroutine check_work

   !> Residuals far above tol say little of how near a point is, so scaled misses decide.
   subroutine keep_if_best(self, problem, v, is_solved)
      type(verdict_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in) :: v(problem%n + problem%m)
      logical, intent(in) :: is_solved

      real(dp) :: unit, miss
      integer :: j

      self%miss = 0
      do j = 1, problem%n + problem%m
         unit = merge(1/problem%metric(j), problem%metric(j), j <= problem%n)
         associate (at => self%ledger%position(j), force => self%ledger%force(j))
            miss = min(abs(force)*unit, &
                       abs(at - merge(problem%upper(j), problem%lower(j), force > 0))/unit)
            miss = max(miss, max(at - problem%upper(j), problem%lower(j) - at)/unit)
            self%miss = max(self%miss, miss/problem%presence(j))
         end associate
      end do
      if (self%residuals(1) >= big) self%miss = big
      if (.not. (is_solved .or. self%miss <= self%best_miss)) return
      self%best_miss = self%miss
      self%best = v
      self%best_z = self%z
      self%best_residuals = self%residuals
      self%best_value = (dot(problem%n, v, self%operator) + dot(problem%n, v, problem%q))/2
   end subroutine keep_if_best

end module verdict
