!> Minimises the model by semismooth Newton steps, each to the minimiser of one quadratic piece.
!>
!> A piece is named by `side`: for each variable and row, -1 or 1 if it is held at
!> its lower or upper limit, else 0. Full steps find the right piece quickly from a
!> good guess, but may cycle. Steps with an exact line search cannot.
module active_sets
   use kinds, only: big, dp, eps
   use line_search, only: step_within
   use model, only: add_jacobian_transposed, model_t, times_hessian, times_jacobian
   use newton_system, only: factorise, solve_system, system_t
   use penalty, only: multiplier
   use vectors, only: dot
   implicit none
   private
   public :: pieces_t, allocate_pieces, guess_piece, take_full_steps, descend

   type :: pieces_t
      integer, allocatable :: side(:), proposed(:)
      real(dp), allocatable :: point(:)    !! n + m: the piece's minimiser p, then g + J p
      real(dp), allocatable :: lambda(:)   !! the multipliers there
      real(dp), allocatable :: gradient(:) !! of the piece there
      real(dp), allocatable :: u(:), rows(:)
      logical :: broken                    !! a factorisation failed
   end type pieces_t

   !> Violations and multipliers below this, in the model's units, change no side.
   real(dp), parameter :: negligible = 16*eps

contains

   subroutine allocate_pieces(self, n, m, status)
      type(pieces_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%side(n + m), self%proposed(n + m), self%point(n + m), self%lambda(m), &
                self%gradient(n), self%u(n + m), self%rows(m), stat=status)
   end subroutine allocate_pieces

   !> Guesses the piece at d = 0 from the multipliers in problem%lambda.
   subroutine guess_piece(self, problem)
      type(pieces_t), intent(inout) :: self
      type(model_t), intent(in) :: problem

      integer :: i, j

      self%gradient = problem%q
      call add_jacobian_transposed(problem, problem%lambda, self%gradient)
      do j = 1, problem%n
         self%side(j) = 0
         if (problem%lower(j) >= 0 .and. self%gradient(j) >= 0) self%side(j) = -1
         if (problem%upper(j) <= 0 .and. self%gradient(j) <= 0) self%side(j) = 1
      end do
      do i = 1, problem%m
         j = problem%n + i
         self%side(j) = sign_of(problem%lambda(i))
         if (self%side(j) == 0) self%side(j) = sign_of(row_multiplier(problem, i, problem%g(i)))
      end do
   end subroutine guess_piece

   !> Takes full steps from the piece in self%side, while the number of wrong sides falls.
   !> Changes problem%d and problem%lambda only on success.
   subroutine take_full_steps(self, problem, system, max_steps, found)
      type(pieces_t), intent(inout) :: self
      type(model_t), intent(inout) :: problem
      type(system_t), intent(inout) :: system
      integer, intent(in) :: max_steps
      logical, intent(out) :: found

      integer :: step, wrong, fewest

      found = .false.
      fewest = huge(fewest)
      do step = 1, max_steps
         call minimise_piece(self, problem, system)
         if (self%broken) return
         wrong = count(self%proposed /= self%side)
         found = wrong == 0
         if (found) call adopt(self, problem)
         if (found .or. (wrong >= fewest .and. step > 2)) return
         fewest = wrong
         self%side = self%proposed
      end do
   end subroutine take_full_steps

   !> Descends from problem%d, inside the box, with exact line searches. A variable
   !> leaves its bound only at the minimiser over the others, which rules out cycles.
   subroutine descend(self, problem, system, max_steps, found)
      type(pieces_t), intent(inout) :: self
      type(model_t), intent(inout) :: problem
      type(system_t), intent(inout) :: system
      integer, intent(in) :: max_steps
      logical, intent(out) :: found

      integer :: step, i
      logical :: moved

      associate (n => problem%n, d => problem%d)
         self%side(:n) = merge(-1, merge(1, 0, d >= problem%upper(:n)), d <= problem%lower(:n))
         call times_jacobian(problem, d, self%rows)
         self%rows = self%rows + problem%g
         found = .false.
         do step = 1, max_steps
            do i = 1, problem%m
               problem%lambda(i) = row_multiplier(problem, i, self%rows(i))
               self%side(n + i) = sign_of(problem%lambda(i))
            end do
            call minimise_piece(self, problem, system)
            if (self%broken) return
            if (all(self%proposed(n + 1:) == self%side(n + 1:)) .and. &
                all(self%proposed(:n) == 0 .or. self%side(:n) /= 0)) then
               call adopt(self, problem)
               found = all(self%proposed(:n) == self%side(:n))
               if (found) return
               self%side(:n) = self%proposed(:n)
               self%rows = self%point(n + 1:)
            else
               call search_line(self, problem, moved)
               if (.not. moved) return
            end if
         end do
      end associate
   end subroutine descend

   !> Finds the minimiser of the piece in self%side, and the sides that it calls for.
   subroutine minimise_piece(self, problem, system)
      type(pieces_t), intent(inout) :: self
      type(model_t), intent(in) :: problem
      type(system_t), intent(inout) :: system

      logical :: ok, at_origin
      integer :: i, j

      associate (n => problem%n, side => self%side, point => self%point, u => self%u)
         ! The step starts from d and lambda, so that near the solution its errors are small.
         do j = 1, n
            if (problem%lower(j) >= problem%upper(j)) side(j) = -1
            point(j) = merge(problem%d(j), limit(problem, j, side(j)), side(j) == 0)
            system%held(j) = side(j) /= 0
            system%theta(j) = 0
         end do
         at_origin = all(abs(point(:n)) <= 0)
         point(n + 1:) = 0
         u(:n) = 0
         if (.not. at_origin) call times_jacobian(problem, point, point(n + 1:))
         if (.not. at_origin) call times_hessian(problem, point, u)
         do i = 1, problem%m
            j = n + i
            if (problem%lower(j) >= problem%upper(j)) side(j) = 1
            system%stiff(i) = merge(0.0_dp, problem%c(i), side(j) == 0)
            self%lambda(i) = merge(0.0_dp, problem%lambda(i), side(j) == 0)
            u(j) = 0
            if (side(j) /= 0) u(j) = (limit(problem, j, side(j)) - problem%g(i)) - point(j) &
                                     + (self%lambda(i) - problem%y(i))/problem%c(i)
         end do
         call add_jacobian_transposed(problem, self%lambda, u)
         u(:n) = -(u(:n) + problem%q)

         call factorise(system, problem, ok)
         if (ok) call solve_system(system, problem, u, ok)
         self%broken = .not. ok
         if (self%broken) return

         point(:n) = point(:n) + u(:n)
         self%lambda = self%lambda + u(n + 1:)
         call times_jacobian(problem, point, point(n + 1:))
         point(n + 1:) = point(n + 1:) + problem%g
         if (any(system%held)) then
            call times_hessian(problem, point, self%gradient)
            self%gradient = self%gradient + problem%q
            call add_jacobian_transposed(problem, self%lambda, self%gradient)
         end if
      end associate
      call propose_sides(self, problem)
   end subroutine minimise_piece

   pure subroutine propose_sides(self, problem)
      type(pieces_t), intent(inout) :: self
      type(model_t), intent(in) :: problem

      real(dp) :: position, pull, small_length, small_force
      integer :: j

      small_length = negligible*problem%length
      small_force = small_length*problem%kappa
      do j = 1, problem%n + problem%m
         self%proposed(j) = self%side(j)
         if (problem%lower(j) >= problem%upper(j)) cycle
         if (self%side(j) == 0) then
            position = self%point(j)
            if (j > problem%n) then
               position = position + problem%y(j - problem%n)/problem%c(j - problem%n)
            end if
            if (position - problem%upper(j) > small_length*problem%unit(j)) self%proposed(j) = 1
            if (problem%lower(j) - position > small_length*problem%unit(j)) self%proposed(j) = -1
         else
            if (j > problem%n) then
               pull = self%lambda(j - problem%n)
            else
               pull = -self%gradient(j)
            end if
            if (self%side(j)*pull*problem%unit(j) < -small_force) self%proposed(j) = 0
         end if
      end do
   end subroutine propose_sides

   !> Makes the piece's minimiser the model's answer, less its negligible violations.
   pure subroutine adopt(self, problem)
      type(pieces_t), intent(in) :: self
      type(model_t), intent(inout) :: problem

      associate (n => problem%n)
         problem%d = min(max(self%point(:n), problem%lower(:n)), problem%upper(:n))
         problem%lambda = merge(0.0_dp, self%lambda, self%side(n + 1:)*self%lambda < 0 .and. &
                                problem%lower(n + 1:) < problem%upper(n + 1:))
      end associate
   end subroutine adopt

   !> Moves d to the model's minimum on the way to the piece's minimiser, or to the first bound.
   subroutine search_line(self, problem, moved)
      type(pieces_t), intent(inout) :: self
      type(model_t), intent(inout) :: problem
      logical, intent(out) :: moved

      real(dp) :: t, t_max, slope, curvature
      integer :: j

      associate (n => problem%n, d => problem%d, u => self%u)
         u(:n) = self%point(:n) - d
         call times_jacobian(problem, u, u(n + 1:))
         t_max = big
         do j = 1, n
            if (abs(u(j)) > 0) t_max = min(t_max, (limit(problem, j, sign_of(u(j))) - d(j))/u(j))
         end do
         call times_hessian(problem, u, self%gradient)
         slope = dot(n, problem%q, u) + dot(n, self%gradient, d)
         curvature = dot(n, self%gradient, u)
         t = line_minimum(problem, self%rows, u(n + 1:), slope, curvature, t_max)

         moved = t > 0 .and. any(abs(t*u(:n)) > eps*abs(d))
         d = step_within(d, t*u(:n), problem%lower(:n), problem%upper(:n))
         self%rows = self%rows + t*u(n + 1:)
         do j = 1, n
            if (abs(u(j)) <= 0) cycle
            if (abs(d(j) - limit(problem, j, sign_of(u(j)))) > 0) cycle
            self%side(j) = sign_of(u(j))
            moved = .true.
         end do
      end associate
   end subroutine search_line

   !> The t in [0, t_max] that minimises slope t + curvature t^2 / 2 + P(rows + t change).
   !> The derivative is piecewise linear, so Newton's method ends on reaching its piece.
   pure real(dp) function line_minimum(problem, rows, change, slope, curvature, t_max) result(t)
      type(model_t), intent(in) :: problem
      real(dp), intent(in) :: rows(problem%m), change(problem%m), slope, curvature, t_max

      integer, parameter :: max_passes = 60
      real(dp) :: low, high, first, second, next, lambda
      integer :: pass, i

      low = 0
      high = t_max
      t = min(1.0_dp, t_max)
      do pass = 1, max_passes
         first = slope + t*curvature
         second = curvature
         do i = 1, problem%m
            lambda = row_multiplier(problem, i, rows(i) + t*change(i))
            first = first + lambda*change(i)
            if (abs(lambda) > 0) second = second + problem%c(i)*change(i)**2
         end do
         if (first > 0) then
            high = t
         else
            low = t
         end if
         next = min(t - first/max(second, tiny(1.0_dp)), t_max)
         if (abs(next - t) <= 1.0e-14_dp*t .or. high - low <= eps*high) return
         if (.not. (next > low .and. (next < high .or. high >= t_max .and. first < 0))) then
            next = low + (high - low)/2
         end if
         t = next
      end do
   end function line_minimum

   pure real(dp) function row_multiplier(problem, i, value)
      type(model_t), intent(in) :: problem
      integer, intent(in) :: i
      real(dp), intent(in) :: value

      row_multiplier = multiplier(value, problem%y(i), problem%c(i), &
                                  problem%lower(problem%n + i), problem%upper(problem%n + i))
   end function row_multiplier

   pure real(dp) function limit(problem, j, side)
      type(model_t), intent(in) :: problem
      integer, intent(in) :: j, side

      limit = merge(problem%upper(j), problem%lower(j), side > 0)
   end function limit

   elemental integer function sign_of(a)
      real(dp), intent(in) :: a

      sign_of = merge(1, 0, a > 0) - merge(1, 0, a < 0)
   end function sign_of

end module active_sets
