!> Evaluations beside the trial point, made to learn rather than to descend. Each routine returns
!> to that point, with its values.
module probing
   use history, only: remember
   use kinds, only: big, dp, eps, is_finite, long
   use matrices, only: row_of, row_t
   use optimality, only: find_sizes, scattered_sign
   use starts, only: start_t, transposed_product
   use subproblem, only: call_functions, subproblem_t
   use termination, only: rounding
   use vectors, only: one_norm
   implicit none
   private
   public :: probe_noise, probe_curvatures

contains

   !> Steps a thousand roundings each way. The odd part of the gradient's response is its
   !> sensitivity, and the even part is its noise. `y` are the multipliers; the rest is scratch.
   subroutine probe_noise(phi, y, x, first)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: y(phi%start%m)
      real(dp), intent(out) :: x(phi%start%n), first(phi%start%n)

      real(dp) :: stride, resolution
      integer :: j

      associate (s => phi%start, home => phi%history, step => phi%last_r)
         call remember(home, s, y)
         call find_sizes(s, phi%test)
         resolution = rounding*(s%problem%precision/eps)
         stride = merge(1.0e3_dp, 10.0_dp, s%problem%precision <= eps)
         do j = 1, s%n
            step(j) = scattered_sign(j + int(mod(s%progress%evaluations, 997_long))) &
                      *min(stride*resolution*phi%test%sizes(j), s%upper(j) - home%x(j), &
                           home%x(j) - s%lower(j))
         end do
         do
            x = min(max(home%x + step, s%lower), s%upper)
            call respond(phi, x, first)
            ! A function that rounds its argument responds only to a longer step.
            if (phi%halted .or. any(abs(first) > 0) .or. stride > 1.0e5_dp) exit
            step = 300*step
            stride = 300*stride
         end do
         x = min(max(home%x - step, s%lower), s%upper)
         if (.not. phi%halted) call respond(phi, x, home%change)
         if (phi%halted) return
         if (is_finite(one_norm(s%n, first) + one_norm(s%n, home%change))) then
            s%sensitivity = max(s%sensitivity, abs(first - home%change)/(2*stride*resolution))
            if (s%problem%estimated == 0) then
               s%noise = max(s%noise/2, 2*abs(first + home%change))
               if (stride > 1.0e5_dp) s%noise = s%noise + abs(first)/30
            end if
         end if
         call call_functions(phi, home%x)
      end associate
   end subroutine probe_noise

   !> The change in the Lagrangian's gradient from the previous iterate to x.
   subroutine respond(phi, x, change)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: x(phi%start%n)
      real(dp), intent(out) :: change(phi%start%n)

      associate (s => phi%start, home => phi%history)
         change = 0
         call call_functions(phi, x)
         if (phi%halted) return
         if (s%m_nonlinear > 0) then
            call transposed_product(s, home%y, change, curved_only=.true.)
            change = change - home%pull
         end if
         change = change + (s%gradient - home%gradient) + 0*s%progress%f
      end associate
   end subroutine respond

   !> Sets `bend` to the Lagrangian's curvature in each variable, or 0. Each step is sought until
   !> the force responds clearly, and no more than that.
   subroutine probe_curvatures(phi, y, x, change)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: y(phi%start%m)
      real(dp), intent(out) :: x(phi%start%n), change(phi%start%n) !! scratch

      integer, parameter :: max_tries = 5
      real(dp) :: step, force, least, shortest, longest
      integer :: j, try

      associate (s => phi%start, home => phi%history, above => phi%last_r, below => phi%weight)
         call remember(home, s, y)
         call find_sizes(s, phi%test)
         call find_room(s, phi%test%sizes, below, above)
         x = home%x
         do j = 1, s%n
            s%bend(j) = 0
            force = abs(home%gradient(j))
            if (s%m_nonlinear > 0) force = force + abs(home%pull(j))
            least = 1.0e4_dp*s%problem%precision*force + 10*s%noise(j)
            shortest = max(1.0e3_dp*s%problem%precision*abs(x(j)), tiny(step))
            longest = max(above(j), below(j))/2
            step = max(1.0e-4_dp*s%scale(j)*s%progress%length, shortest)
            do try = 1, merge(max_tries, 0, longest > shortest)
               step = min(step, longest)
               x(j) = home%x(j) + merge(step, -step, above(j) >= below(j))
               call respond(phi, x, change)
               if (phi%halted) return
               if (.not. is_finite(change(j))) then
                  longest = step*1.0e-4_dp
               else if (abs(change(j)) <= least) then
                  if (step >= longest .or. try > 2 .or. s%bend(j) > 0) exit
                  step = step*1.0e5_dp
               else
                  s%bend(j) = abs(change(j))/step
                  if (abs(change(j)) <= max(force, 1.0e-3_dp*s%reference_gradient(j))/10 .or. &
                      step <= shortest) then
                     exit
                  end if
                  step = max(step*1.0e-3_dp, shortest)
               end if
            end do
            x(j) = home%x(j)
         end do
         call call_functions(phi, home%x)
      end associate
   end subroutine probe_curvatures

   !> How far each variable can move alone within its bounds and the held rows. If those rows leave
   !> it no room either way, only the bounds count.
   subroutine find_room(s, sizes, below, above)
      type(start_t), intent(in) :: s
      real(dp), intent(in) :: sizes(s%n)
      real(dp), intent(out) :: below(s%n), above(s%n)

      type(row_t) :: row
      real(dp) :: up, down
      integer :: i, j, k

      below = big
      above = big
      do i = s%m_nonlinear + 1, s%m
         if (s%held(i) <= 0) cycle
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
         if (s%problem%keeps_rows /= 0 .or. &
             max(min(above(j), up), min(below(j), down)) > 1.0e-8_dp*sizes(j)) then
            up = min(above(j), up)
            down = min(below(j), down)
         end if
         above(j) = up
         below(j) = down
      end do
   end subroutine find_room

end module probing
