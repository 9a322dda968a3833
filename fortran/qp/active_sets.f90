!> The primal-dual active-set method, which is semismooth Newton's method for the subproblem.
!>
!> `active` is, for each variable and row, -1 or 1 if its lower or upper limit is active, else 0.
!> From a good guess these steps end quickly and exactly. They may cycle, so the interior-point
!> method takes over once the number of changes to the active set stops falling.
module active_sets
   use affine, only: affine_t, evaluate, scale_of
   use host, only: timer_t
   use kinds, only: dp, eps, is_finite
   use newton_system, only: factorise, solve_system, system_t
   use vectors, only: one_norm
   implicit none
   private
   public :: active_set_t, allocate_active_set, guess_active_set, take_active_set_steps

   type :: active_set_t
      integer, allocatable :: active(:)
      real(dp), allocatable :: v(:)      !! where the steps start, and where they end
      real(dp), allocatable :: values(:) !! from `evaluate`, there
      real(dp), allocatable :: step(:)
      !> Scaled violations and multipliers of the wrong sign below this part of the length are
      !> ignored.
      real(dp) :: negligible = 1.0e-14_dp
   end type active_set_t

   real(dp), parameter :: accuracy = 1.0e-7_dp
   !> With more rows than variables, activating every violated row often leaves no solution. Up to
   !> this many variables, more steps that each add fewer rows cost less than interior points.
   integer, parameter :: most_for_caution = 64

contains

   subroutine allocate_active_set(self, n, m, status)
      type(active_set_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%active(n + m), self%v(n + m), self%values(n + m), self%step(n + m), &
                stat=status)
   end subroutine allocate_active_set

   !> Guesses from self%v: variables at a bound with a gradient that points out, and rows with a
   !> multiplier or are violated.
   subroutine guess_active_set(self, problem)
      type(active_set_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem

      integer :: j

      call evaluate(problem, self%v, self%values)
      self%active = 0
      associate (v => self%v, values => self%values, lower => problem%lower, upper => problem%upper)
         do j = 1, problem%n
            if (v(j) <= lower(j) .and. values(j) >= 0) self%active(j) = -1
            if (v(j) >= upper(j) .and. values(j) <= 0) self%active(j) = 1
         end do
         do j = problem%n + 1, problem%n + problem%m
            if (v(j) < 0 .or. (v(j) <= 0 .and. values(j) < lower(j))) self%active(j) = -1
            if (v(j) > 0 .or. (v(j) >= 0 .and. values(j) > upper(j))) self%active(j) = 1
         end do
      end associate
   end subroutine guess_active_set

   !> Starts from self%active. On success self%v solves the subproblem.
   subroutine take_active_set_steps(self, problem, system, timer, max_steps, patience, found, &
                                    status)
      type(active_set_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      type(timer_t), intent(inout) :: timer
      integer, intent(in) :: max_steps
      integer, intent(in) :: patience !! steps that may fail to make fewer changes
      logical, intent(out) :: found
      integer, intent(out) :: status

      integer :: step, changes, fewest, without_progress
      logical :: cautious

      found = .false.
      status = 0
      fewest = huge(fewest)
      without_progress = 0
      cautious = max_steps > 2 .and. problem%m > problem%n .and. problem%n <= most_for_caution
      do step = 1, max_steps
         call solve_on_active_set(self, problem, system, timer, status)
         if (status /= 0 .or. .not. is_finite(one_norm(size(self%v), self%values))) return
         if (system%indefinite) return
         call update_active_set(self, problem, cautious, changes)
         found = changes == 0
         if (found) call project(self, problem)
         if (changes >= fewest) without_progress = without_progress + 1
         if (found .or. without_progress > patience + merge(6, 0, cautious)) return
         fewest = min(fewest, changes)
      end do
   end subroutine take_active_set_steps

   !> The step starts from self%v, so that near the solution its errors are small.
   subroutine solve_on_active_set(self, problem, system, timer, status)
      type(active_set_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(system_t), intent(inout) :: system
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      real(dp) :: error
      integer :: j

      associate (n => problem%n, active => self%active, v => self%v)
         do j = 1, n + problem%m
            if (problem%lower(j) >= problem%upper(j)) active(j) = 1
            if (.not. is_finite(limit(j))) active(j) = 0
            system%in_system(j) = (active(j) == 0) .eqv. (j <= n)
            if (.not. system%in_system(j)) v(j) = merge(limit(j), 0.0_dp, j <= n)
         end do
         call evaluate(problem, v, self%values)
         self%step = -self%values
         do j = n + 1, n + problem%m
            if (active(j) /= 0) self%step(j) = limit(j) - self%values(j)
            ! Dependent rows that differ by rounding would call for huge multipliers.
            if (abs(self%step(j)) <= 2*eps*abs(self%values(j))) self%step(j) = 0
         end do
         system%d = problem%weight
         call factorise(system, problem, timer, status)
         if (status == 0) then
            call solve_system(system, problem, timer, self%step, accuracy, error, status)
         end if
         if (status /= 0) return
         v = v + self%step
         call evaluate(problem, v, self%values)
      end associate

   contains

      pure real(dp) function limit(k)
         integer, intent(in) :: k

         limit = merge(problem%upper(k), problem%lower(k), self%active(k) > 0)
      end function limit

   end subroutine solve_on_active_set

   !> Activates violated limits, and drops those whose multiplier has the wrong sign.
   pure subroutine update_active_set(self, problem, cautious, changes)
      type(active_set_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      logical, intent(in) :: cautious !! add only rows violated about as much as the worst
      integer, intent(out) :: changes

      real(dp) :: position, multiplier, small, margin, least
      integer :: j, before

      small = self%negligible*problem%length
      least = 0
      do j = problem%n + 1, problem%n + merge(problem%m, 0, cautious)
         if (self%active(j) /= 0) cycle
         least = max(least, 0.5_dp*max(self%values(j) - problem%upper(j), problem%lower(j) &
                                       - self%values(j))/scale_of(problem, j))
      end do
      changes = 0
      do j = 1, problem%n + problem%m
         if (problem%lower(j) >= problem%upper(j)) cycle
         position = merge(self%v(j), self%values(j), j <= problem%n)
         multiplier = merge(-self%values(j), self%v(j), j <= problem%n)
         before = self%active(j)
         if (before == 0) then
            margin = max(small*scale_of(problem, j) + 4*eps*abs(position), merge(least, 0.0_dp, j &
                  > problem%n)*scale_of(problem, j))
            if (position - problem%upper(j) > margin) self%active(j) = 1
            if (problem%lower(j) - position > margin) self%active(j) = -1
         else if (before*multiplier*scale_of(problem, j) < -small) then
            self%active(j) = 0
         end if
         if (self%active(j) /= before) changes = changes + 1
      end do
   end subroutine update_active_set

   !> Removes the negligible violations and wrong signs.
   pure subroutine project(self, problem)
      type(active_set_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem

      associate (n => problem%n, v => self%v)
         v(:n) = min(max(v(:n), problem%lower(:n)), problem%upper(:n))
         v(n + 1:) = merge(0.0_dp, v(n + 1:), self%active(n + 1:)*v(n + 1:) < 0 .and. &
                           problem%lower(n + 1:) < problem%upper(n + 1:))
      end associate
   end subroutine project

end module active_sets
