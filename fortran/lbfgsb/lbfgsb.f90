!> L-BFGS-B, after the algorithm of Byrd, Lu, Nocedal and Zhu, ended by an acceptance callback.
!>
!> It has no convergence test of its own. It runs until the callback accepts an
!> iterate, or until neither the value nor the projected gradient can be improved.
module lbfgsb
   use box_step, only: allocate_cauchy, cauchy_t, find_cauchy_point, minimise_subspace, &
      room_to_descend
   use compact_form, only: allocate_compact, compact_t
   use kinds, only: big, dp, eps, is_finite
   use lapack, only: lapack_t
   use line_search, only: objective_t, wolfe_search
   use pairs, only: allocate_pairs, forget, pairs_t, remember, two_loop
   use vectors, only: dot
   implicit none
   private
   public :: lbfgsb_t, allocate_lbfgsb, run_lbfgsb, add_pair, find_direction, least_norm
   public :: project_gradient

   !> All the memory that a run needs. It can be used for any number of runs.
   type :: lbfgsb_t
      logical :: bounded
      type(lapack_t) :: library
      type(pairs_t) :: memory
      type(compact_t) :: form
      type(cauchy_t) :: cauchy
      real(dp), allocatable :: d(:), x_new(:), g_new(:)
   end type lbfgsb_t

   !> A run stalls after this many iterations without progress, plus a quarter of those done.
   integer, parameter :: patience = 12

contains

   subroutine allocate_lbfgsb(self, n, capacity, bounded, library, status)
      type(lbfgsb_t), intent(out) :: self
      integer, intent(in) :: n, capacity
      logical, intent(in) :: bounded
      type(lapack_t), intent(in) :: library
      integer, intent(out) :: status !! nonzero if memory ran out

      self%bounded = bounded
      self%library = library
      allocate (self%d(n), self%x_new(n), self%g_new(n), stat=status)
      if (status == 0) call allocate_pairs(self%memory, n, capacity, status)
      if (status == 0 .and. bounded) call allocate_compact(self%form, n, capacity, status)
      if (status == 0 .and. bounded) call allocate_cauchy(self%cauchy, n, capacity, status)
   end subroutine allocate_lbfgsb

   !> Minimises the objective over the box, starting with the pairs in its memory.
   !>
   !> Requires x inside the box, and f and g finite and evaluated there. They return as
   !> the last iterate, which is the point evaluated last only if it was accepted.
   subroutine run_lbfgsb(self, objective, n, lower, upper, theta, max_iterations, x, f, g, &
                         iterations, accepted)
      type(lbfgsb_t), intent(inout) :: self
      class(objective_t), intent(inout) :: objective
      integer, intent(in) :: n, max_iterations
      real(dp), intent(in) :: lower(n), upper(n)
      real(dp), intent(in) :: theta !! expected curvature; 0 asks for a first step of length 1
      real(dp), intent(inout) :: x(n), f, g(n)
      integer, intent(out) :: iterations
      logical, intent(out) :: accepted

      real(dp) :: f_new, best_f, best_norm, norm
      logical :: found
      integer :: without_progress

      accepted = .false.
      iterations = 0
      without_progress = 0
      best_f = f
      best_norm = projected_norm()
      if (.not. best_norm > 0) return
      if (self%memory%count == 0) call forget(self%memory, merge(theta, sqrt(best_norm), theta > 0))
      do while (iterations < max_iterations .and. without_progress <= patience + iterations/4)
         call search()
         if (objective%halted) return
         if (.not. found) then
            if (self%memory%count == 0) return
            call forget(self%memory, self%memory%theta)
            cycle
         end if
         iterations = iterations + 1
         call move(n, x, self%x_new)
         call move(n, g, self%g_new)
         f = f_new
         accepted = objective%accepts(n, g)
         if (accepted) return
         call add_pair(self, n, self%x_new, self%g_new)

         norm = projected_norm()
         if (.not. norm > 0) return
         without_progress = without_progress + 1
         if (norm < best_norm .or. f < best_f - max(objective%noise, 100*eps*abs(f))) then
            without_progress = 0
            best_f = f
         end if
         best_norm = min(best_norm, norm)
      end do

   contains

      subroutine search()
         real(dp) :: slope

         call find_direction(self, n, x, g, lower, upper, found)
         if (.not. found) return
         slope = dot(n, g, self%d)
         found = slope < 0 .and. is_finite(slope)
         if (found) found = any(abs(self%d) > eps*abs(x)) .or. self%memory%count == 0
         if (.not. found) return
         if (self%bounded) then
            call wolfe_search(objective, n, x, f, slope, self%d, 1.0_dp, &
                              longest_step(n, x, self%d, lower, upper), &
                              self%x_new, f_new, self%g_new, found, lower, upper)
         else
            call wolfe_search(objective, n, x, f, slope, self%d, 1.0_dp, big, &
                              self%x_new, f_new, self%g_new, found)
         end if
      end subroutine search

      !> The squared norm of the projected gradient. Overwrites the search direction.
      real(dp) function projected_norm()
         if (self%bounded) then
            call project_gradient(n, g, x, lower, upper, self%d)
            projected_norm = sum(self%d**2)
         else
            projected_norm = dot(n, g, g)
         end if
      end function projected_norm

   end subroutine run_lbfgsb

   !> Requires a call of `find_direction` since the last pair.
   subroutine add_pair(self, n, s, y)
      type(lbfgsb_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: s(n), y(n)

      logical :: stored

      call remember(self%memory, n, s, y, stored)
      self%form%behind = stored
   end subroutine add_pair

   !> Leaves the search direction in self%d. Fails if the pairs are numerically dependent.
   subroutine find_direction(self, n, x, g, lower, upper, ok)
      type(lbfgsb_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n), g(n), lower(n), upper(n)
      logical, intent(out) :: ok

      if (.not. self%bounded) then
         call two_loop(self%memory, n, g, self%d)
         ok = .true.
         return
      end if
      call find_cauchy_point(self%cauchy, self%form, self%memory, self%library, n, x, g, &
                             lower, upper, ok)
      if (.not. ok) return
      call minimise_subspace(self%cauchy, self%form, self%memory, self%library, n, x, g, &
                             lower, upper, self%d, ok)
   end subroutine find_direction

   !> The element of least magnitude in g + N(x), N the normal cone of [lower, upper].
   elemental real(dp) function least_norm(g, x, lower, upper)
      real(dp), intent(in) :: g, x, lower, upper

      least_norm = merge(0.0_dp, g, room_to_descend(g, x, lower, upper) <= 0)
   end function least_norm

   !> r <- `least_norm` of each entry, in a loop that is vectorised.
   pure subroutine project_gradient(n, g, x, lower, upper, r)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: g(n), x(n), lower(n), upper(n)
      real(dp), intent(out) :: r(n)

      r = least_norm(g, x, lower, upper)
   end subroutine project_gradient

   !> The largest t, at least 1, for which x + t d stays in the box.
   pure real(dp) function longest_step(n, x, d, lower, upper) result(t)
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n), d(n), lower(n), upper(n)

      real(dp) :: room
      integer :: i

      t = sqrt(big)
      do i = 1, n
         room = merge(x(i) - lower(i), upper(i) - x(i), d(i) < 0)
         if (t*abs(d(i)) > room) then
            t = max(room/abs(d(i)), 1.0_dp)
            if (t <= 1) return
         end if
      end do
   end function longest_step

   !> Moves v to `new`, and leaves the difference in `new`.
   pure subroutine move(n, v, new)
      integer, intent(in) :: n
      real(dp), intent(inout) :: v(n), new(n)

      real(dp) :: old
      integer :: i

      do i = 1, n
         old = v(i)
         v(i) = new(i)
         new(i) = new(i) - old
      end do
   end subroutine move

end module lbfgsb
