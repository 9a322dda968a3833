!> Finite differences of the Lagrangian's gradient, which estimate its Hessian and its noise. Each
!> routine ends by evaluating the trial point again.
module gradient_differences
   use history, only: store_iterate
   use kinds, only: big, dp, eps, is_finite, long
   use matrices, only: row_of, row_t
   use optimality, only: find_sizes, pseudorandom_sign
   use outcomes, only: out_of_memory
   use starts, only: start_t, transposed_product
   use subproblem, only: call_functions, halt, subproblem_t
   use termination, only: rounding
   use vectors, only: one_norm
   implicit none
   private
   public :: estimate_gradient_noise, estimate_hessian_diagonal

contains

   !> Differences the gradient over a step of about a thousand rounding errors, in both directions.
   !> The first difference updates `hessian_terms`, and the second difference `noise`.
   subroutine estimate_gradient_noise(phi, y)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: y(phi%start%m)

      real(dp), allocatable :: x(:), step(:), forward(:), backward(:)
      real(dp) :: multiple, resolution
      integer :: j, status

      allocate (x(phi%start%n), step(phi%start%n), forward(phi%start%n), backward(phi%start%n), &
                stat=status)
      if (status /= 0) then
         call halt(phi, out_of_memory)
         return
      end if
      associate (s => phi%start, base => phi%history)
         call store_iterate(base, s, y)
         call find_sizes(s, phi%test)
         resolution = rounding*(s%problem%precision/eps)
         multiple = merge(1.0e3_dp, 10.0_dp, s%problem%precision <= eps)
         do j = 1, s%n
            step(j) = pseudorandom_sign(j + int(mod(s%progress%evaluations, 997_long))) &
                      *min(multiple*resolution*phi%test%sizes(j), s%upper(j) - base%x(j), &
                           base%x(j) - s%lower(j))
         end do
         do
            x = min(max(base%x + step, s%lower), s%upper)
            call gradient_change(phi, x, forward)
            ! If the function rounds its argument, only a longer step changes the gradient.
            if (phi%halted .or. any(abs(forward) > 0) .or. multiple > 1.0e5_dp) exit
            step = 300*step
            multiple = 300*multiple
         end do
         x = min(max(base%x - step, s%lower), s%upper)
         if (.not. phi%halted) call gradient_change(phi, x, backward)
         if (phi%halted) return
         if (is_finite(one_norm(s%n, forward) + one_norm(s%n, backward))) then
            s%hessian_terms = max(s%hessian_terms, abs(forward - backward)/(2*multiple*resolution))
            if (s%problem%estimated == 0) then
               s%noise = max(s%noise/2, 2*abs(forward + backward))
               if (multiple > 1.0e5_dp) s%noise = s%noise + abs(forward)/30
            end if
         end if
         call call_functions(phi, base%x)
      end associate
   end subroutine estimate_gradient_noise

   !> The change in the Lagrangian's gradient from the previous iterate to x.
   subroutine gradient_change(phi, x, change)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: x(phi%start%n)
      real(dp), intent(out) :: change(phi%start%n)

      associate (s => phi%start, base => phi%history)
         change = 0
         call call_functions(phi, x)
         if (phi%halted) return
         if (s%m_nonlinear > 0) then
            call transposed_product(s, base%y, change, nonlinear_only=.true.)
            change = change - base%jty
         end if
         change = change + (s%gradient - base%gradient) + 0*s%progress%f
      end associate
   end subroutine gradient_change

   !> Sets `hessian_diagonal` to the magnitudes of the Lagrangian's second derivatives, or 0. Each
   !> step is adjusted until the change in the gradient is above noise, yet small.
   subroutine estimate_hessian_diagonal(phi, y)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: y(phi%start%m)

      integer, parameter :: max_tries = 5
      real(dp), allocatable :: x(:), change(:), below(:), above(:)
      real(dp) :: step, magnitude, least, shortest, longest
      integer :: j, try, status

      allocate (x(phi%start%n), change(phi%start%n), below(phi%start%n), above(phi%start%n), &
                stat=status)
      if (status /= 0) then
         call halt(phi, out_of_memory)
         return
      end if
      associate (s => phi%start, base => phi%history)
         call store_iterate(base, s, y)
         call find_sizes(s, phi%test)
         call find_step_limits(s, phi%test%sizes, below, above)
         x = base%x
         do j = 1, s%n
            s%hessian_diagonal(j) = 0
            magnitude = abs(base%gradient(j))
            if (s%m_nonlinear > 0) magnitude = magnitude + abs(base%jty(j))
            least = 1.0e4_dp*s%problem%precision*magnitude + 10*s%noise(j)
            shortest = max(1.0e3_dp*s%problem%precision*abs(x(j)), tiny(step))
            longest = max(above(j), below(j))/2
            step = max(1.0e-4_dp*s%scale(j)*s%progress%length, shortest)
            do try = 1, merge(max_tries, 0, longest > shortest)
               step = min(step, longest)
               x(j) = base%x(j) + merge(step, -step, above(j) >= below(j))
               call gradient_change(phi, x, change)
               if (phi%halted) return
               if (.not. is_finite(change(j))) then
                  longest = step*1.0e-4_dp
               else if (abs(change(j)) <= least) then
                  if (step >= longest .or. try > 2 .or. s%hessian_diagonal(j) > 0) exit
                  step = step*1.0e5_dp
               else
                  s%hessian_diagonal(j) = abs(change(j))/step
                  if (abs(change(j)) <= max(magnitude, 1.0e-3_dp*s%reference_gradient(j))/10 .or. &
                      step <= shortest) then
                     exit
                  end if
                  step = max(step*1.0e-3_dp, shortest)
               end if
            end do
            x(j) = base%x(j)
         end do
         call call_functions(phi, base%x)
      end associate
   end subroutine estimate_hessian_diagonal

   !> The longest step in each variable alone that satisfies the bounds and the hard rows. If those
   !> rows block both directions, only the bounds count, unless `keep_feasible` is set.
   subroutine find_step_limits(s, sizes, below, above)
      type(start_t), intent(in) :: s
      real(dp), intent(in) :: sizes(s%n)
      real(dp), intent(out) :: below(s%n), above(s%n)

      type(row_t) :: row
      real(dp) :: up, down
      integer :: i, j, k

      below = big
      above = big
      do i = s%m_nonlinear + 1, s%m
         if (s%hard(i) <= 0) cycle
         row = row_of(s%problem%linear, i - s%m_nonlinear)
         do k = 1, size(row%values)
            if (abs(row%values(k)) <= 0) cycle
            j = k
            if (row%sparse) j = row%indices(k) + 1
            up = (s%row_upper(i) - s%g(i))/abs(row%values(k))
            down = (s%g(i) - s%row_lower(i))/abs(row%values(k))
            above(j) = min(above(j), merge(up, down, row%values(k) > 0))
            below(j) = min(below(j), merge(down, up, row%values(k) > 0))
         end do
      end do
      do j = 1, s%n
         up = s%upper(j) - s%x_trial(j)
         down = s%x_trial(j) - s%lower(j)
         if (s%problem%keep_feasible /= 0 .or. &
             max(min(above(j), up), min(below(j), down)) > 1.0e-8_dp*sizes(j)) then
            up = min(above(j), up)
            down = min(below(j), down)
         end if
         above(j) = up
         below(j) = down
      end do
   end subroutine find_step_limits

end module gradient_differences
