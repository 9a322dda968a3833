!> The search direction of L-BFGS-B in a box: the generalized Cauchy point, then
!> minimisation over the variables free there (Byrd, Lu, Nocedal and Zhu).
!>
!> The quadratic model is divided by theta throughout: its gradient is g / theta and
!> its Hessian I - W M W'.
module box_step
   use compact_form, only: add_times_w, compact_t, extend_products, form_middle, restrict_to, &
      times_v_transposed
   use kinds, only: big, dp, eps
   use lapack, only: lapack_t, solve_general
   use pairs, only: pairs_t
   use vectors, only: dot
   implicit none
   private
   public :: cauchy_t, allocate_cauchy, find_cauchy_point, minimise_subspace, room_to_descend

   type :: cauchy_t
      real(dp) :: t                    !! the Cauchy point is P(x - t g / theta)
      real(dp), allocatable :: step(:) !! from x to that point
      real(dp), allocatable :: free(:) !! 1 for each variable not held there by a bound, else 0
      real(dp), allocatable :: d(:)    !! -g / theta on the free variables, else 0
      real(dp), allocatable :: p(:)    !! W'd
      real(dp), allocatable :: c(:)    !! W'step
      real(dp), allocatable :: w(:), mw(:), times(:)
      integer, allocatable :: heap(:)
   end type cauchy_t

contains

   subroutine allocate_cauchy(self, n, capacity, status)
      type(cauchy_t), intent(out) :: self
      integer, intent(in) :: n, capacity
      integer, intent(out) :: status

      allocate (self%step(n), self%free(n), self%d(n), self%times(n), self%heap(n), &
                self%p(2*capacity), self%c(2*capacity), self%w(2*capacity), &
                self%mw(2*capacity), stat=status)
   end subroutine allocate_cauchy

   !> The first local minimiser of the model along the projected steepest-descent path.
   !>
   !> Only the breakpoints before a horizon are sorted, and the horizon moves out
   !> when the minimiser turns out to lie beyond it.
   subroutine find_cauchy_point(self, form, memory, library, n, x, g, lower, upper, ok)
      type(cauchy_t), intent(inout) :: self
      type(compact_t), intent(inout) :: form !! brought up to date on the way
      type(pairs_t), intent(in) :: memory
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n), g(n), lower(n), upper(n)
      logical, intent(out) :: ok             !! the pairs are numerically independent

      real(dp), parameter :: cancellation = 1.0e-6_dp
      real(dp) :: slope, curvature, length, trusted_length, horizon
      integer :: k, waiting

      call set_out(n, x, g, lower, upper, 1/memory%theta, self%free, self%d, self%step)
      call extend_products(form, memory, n, self%d, self%p)
      call form_middle(form, memory, library, ok)
      if (.not. ok) return
      k = form%width
      self%t = 0
      self%c(:k) = 0
      call measure_segment()
      waiting = 0
      horizon = 0
      do while (slope < 0)
         if (waiting == 0) then
            if (self%t - slope/curvature <= horizon) exit
            horizon = min(2*(self%t - slope/curvature), big)
            call collect_breakpoints(self, n, x, lower, upper, horizon, waiting)
            if (waiting == 0) exit
         end if
         if (self%t - slope/curvature < self%times(1)) exit
         call advance(self%times(1) - self%t)
         call stop_variable(self%heap(1))
         call pop(self%times, self%heap, waiting)
         if (length < cancellation*trusted_length) then
            call times_v_transposed(memory, n, self%d, self%p)
            call measure_segment()
         end if
      end do
      if (slope < 0) call advance(-slope/curvature)
      self%step = self%step + self%t*self%d

   contains

      !> The slope and curvature of the model along d, given V'd in p.
      subroutine measure_segment()
         length = dot(n, self%d, self%d)
         trusted_length = length
         self%p(:k) = self%p(:k)*form%scale(:k)
         call times_m(form, self%p, self%mw)
         slope = (self%t - 1)*length - dot(k, self%mw, self%c)
         curvature = max(length - dot(k, self%mw, self%p), eps*length)
         if (.not. length > 0) slope = 0
      end subroutine measure_segment

      subroutine advance(distance)
         real(dp), intent(in) :: distance

         self%t = self%t + distance
         self%c(:k) = self%c(:k) + distance*self%p(:k)
         slope = slope + distance*curvature
      end subroutine advance

      !> Updates the slope, the curvature and p as variable b reaches its bound.
      subroutine stop_variable(b)
         integer, intent(in) :: b

         real(dp) :: gb

         gb = -self%d(b)
         self%step(b) = merge(lower(b), upper(b), gb > 0) - x(b)
         self%d(b) = 0
         self%free(b) = 0
         self%w(:k) = memory%v(b, :k)*form%scale(:k)
         call times_m(form, self%w, self%mw)
         length = length - gb**2
         slope = slope + gb*(gb + self%step(b) - dot(k, self%mw, self%c))
         curvature = curvature - gb*(gb + 2*dot(k, self%mw, self%p) + gb*dot(k, self%mw, self%w))
         curvature = max(curvature, eps*length)
         self%p(:k) = self%p(:k) + gb*self%w(:k)
      end subroutine stop_variable

   end subroutine find_cauchy_point

   !> The distance to the bound that -g points at, up to `big`. A choice between the two distances
   !> would compile to a branch on the sign of g, which cannot be predicted.
   elemental real(dp) function room_to_descend(g, x, lower, upper) result(room)
      real(dp), intent(in) :: g, x, lower, upper

      real(dp) :: ignored

      ignored = merge(big, -big, g > 0)
      room = min(max(x - lower, -ignored), max(upper - x, ignored))
   end function room_to_descend

   !> The first segment of the path.
   pure subroutine set_out(n, x, g, lower, upper, rate, free, d, step)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: x(n), g(n), lower(n), upper(n), rate
      real(dp), intent(out) :: free(n), d(n), step(n)

      integer :: i

      do i = 1, n
         free(i) = merge(1.0_dp, 0.0_dp, room_to_descend(g(i), x(i), lower(i), upper(i)) > 0)
         d(i) = -free(i)*g(i)*rate
         step(i) = 0
      end do
   end subroutine set_out

   !> The step from x to the model's minimiser over the free variables, brought into the box.
   !>
   !> The minimiser is projected if that leaves a descent direction. Otherwise the way
   !> to it from the Cauchy point is cut at the first bound, as in the paper.
   subroutine minimise_subspace(self, form, memory, library, n, x, g, lower, upper, step, ok)
      type(cauchy_t), intent(inout) :: self
      type(compact_t), intent(inout) :: form
      type(pairs_t), intent(in) :: memory
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n), g(n), lower(n), upper(n)
      real(dp), intent(out) :: step(n)
      logical, intent(out) :: ok

      real(dp) :: fraction
      integer :: i, j, k

      k = form%width
      ok = .true.
      if (k == 0) then
         step = self%step
         return
      end if
      ! The reduced gradient is r = -(1 - t) d - W M c on the free variables. With
      ! G = W'W over those, the minimiser is x + d + W (M c - u), where
      ! (M^{-1} - G) u = W'r. So no pass over W is needed to form r.
      call restrict_to(form, memory, n, self%free)
      call times_m(form, self%c, self%mw)
      self%w(:k) = -(1 - self%t)*self%p(:k)
      do j = 1, k
         form%row(:k) = form%scale(:k)*form%gram(:k, j)*form%scale(j)
         form%factors(:k, j) = form%m_inverse(:k, j) - form%row(:k)
         self%w(:k) = self%w(:k) - self%mw(j)*form%row(:k)
      end do
      call solve_general(library, k, 1, size(self%w), form%factors, self%w, form%pivots, ok)
      if (.not. ok) return
      self%w(:k) = self%mw(:k) - self%w(:k)
      call add_times_w(form, memory, n, self%w, self%d)

      call project(n, x, lower, upper, self%free, self%step, self%d, step)
      if (dot(n, g, step) < 0) return
      fraction = 1
      do i = 1, n
         if (abs(step(i) - self%d(i)) > 0) then
            fraction = min(fraction, (step(i) - self%step(i))/(self%d(i) - self%step(i)))
         end if
      end do
      step = self%step + fraction*(self%d - self%step)
   end subroutine minimise_subspace

   !> Completes d with the Cauchy step of the held variables, and brings it into the box.
   pure subroutine project(n, x, lower, upper, free, cauchy_step, d, step)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: x(n), lower(n), upper(n), free(n), cauchy_step(n)
      real(dp), intent(inout) :: d(n)
      real(dp), intent(out) :: step(n)

      integer :: i

      do i = 1, n
         d(i) = free(i)*d(i) + (1 - free(i))*cauchy_step(i)
         step(i) = min(max(d(i), lower(i) - x(i)), upper(i) - x(i))
      end do
   end subroutine project

   pure subroutine times_m(form, v, mv)
      type(compact_t), intent(in) :: form
      real(dp), intent(in) :: v(form%width)
      real(dp), intent(out) :: mv(form%width)

      integer :: j

      mv = 0
      do j = 1, form%width
         mv = mv + v(j)*form%m(:form%width, j)
      end do
   end subroutine times_m

   !> Puts the moving variables that reach a bound before the horizon on a heap, earliest first.
   pure subroutine collect_breakpoints(self, n, x, lower, upper, horizon, waiting)
      type(cauchy_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n), lower(n), upper(n), horizon
      integer, intent(out) :: waiting

      real(dp) :: displacement
      integer :: i

      waiting = 0
      do i = 1, n
         displacement = horizon*self%d(i)
         if (displacement >= lower(i) - x(i) .and. displacement <= upper(i) - x(i)) cycle
         waiting = waiting + 1
         self%heap(waiting) = i
         self%times(waiting) = (merge(lower(i), upper(i), displacement < 0) - x(i))/self%d(i)
      end do
      do i = waiting/2, 1, -1
         call sift_down(self%times, self%heap, waiting, i)
      end do
   end subroutine collect_breakpoints

   pure subroutine pop(times, heap, waiting)
      real(dp), contiguous, intent(inout) :: times(:)
      integer, contiguous, intent(inout) :: heap(:)
      integer, intent(inout) :: waiting

      times(1) = times(waiting)
      heap(1) = heap(waiting)
      waiting = waiting - 1
      call sift_down(times, heap, waiting, 1)
   end subroutine pop

   pure subroutine sift_down(times, heap, waiting, root)
      real(dp), contiguous, intent(inout) :: times(:)
      integer, contiguous, intent(inout) :: heap(:)
      integer, intent(in) :: waiting, root

      real(dp) :: time
      integer :: parent, child, variable

      time = times(root)
      variable = heap(root)
      parent = root
      do while (parent <= waiting/2)
         child = 2*parent
         if (child < waiting) then
            if (times(child + 1) < times(child)) child = child + 1
         end if
         if (time <= times(child)) exit
         times(parent) = times(child)
         heap(parent) = heap(child)
         parent = child
      end do
      times(parent) = time
      heap(parent) = variable
   end subroutine sift_down

end module box_step
