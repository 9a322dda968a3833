!> What the iterates of a start teach: how far each variable has come, and the curvature near it.
module history
   use kinds, only: dp, eps, is_finite
   use records, only: inner_lbfgsb
   use starts, only: start_t, transposed_product
   use termination, only: rounding
   implicit none
   private
   public :: history_t, allocate_history, observe, remember

   !> The previous iterate.
   type :: history_t
      real(dp) :: f
      real(dp), allocatable :: x(:), gradient(:), y(:), pull(:) !! pull is the curved rows' J'y
      real(dp), allocatable :: change(:)
   end type history_t

   !> A step shows the curvature at its end if it is this part of the distance from the start and of
   !> the size of x, or if f is quadratic along it to this part.
   real(dp), parameter :: local = 1.0e-3_dp

contains

   subroutine allocate_history(self, n, m, status)
      type(history_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%x(n), self%gradient(n), self%y(m), self%pull(n), self%change(n), stat=status)
   end subroutine allocate_history

   !> Makes the trial point, with the multipliers y, the previous iterate.
   subroutine remember(self, s, y)
      type(history_t), intent(inout) :: self
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: y(s%m)

      self%f = s%progress%f
      self%x = s%x_trial
      self%gradient = s%gradient
      self%y = y
      if (s%m_nonlinear > 0) call transposed_product(s, self%y, self%pull, curved_only=.true.)
   end subroutine remember

   !> Learns from the step to the trial point, which is a new iterate with the multipliers y.
   subroutine observe(self, s, y, sizes, noise)
      type(history_t), intent(inout) :: self
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: y(s%m)
      real(dp), intent(in) :: sizes(s%n) !! of the termination test
      real(dp), intent(in) :: noise      !! of f

      real(dp) :: step, of_size, of_reach, resolution, work, bend, square, travel, before, kept
      integer :: j

      self%change = 0
      if (s%m_nonlinear > 0) then
         call transposed_product(s, self%y, self%change, curved_only=.true.)
         self%change = self%change - self%pull
      end if
      resolution = rounding*(s%problem%precision/eps)
      of_size = 0
      of_reach = 0
      work = 0
      bend = 0
      square = 0
      travel = 0
      before = 0
      do j = 1, s%n
         before = max(before, s%reach(j)/s%scale(j))
         s%reach(j) = max(s%reach(j), abs(s%x_trial(j) - s%origin(j)))
         step = s%x_trial(j) - self%x(j)
         of_size = max(of_size, abs(step)/sizes(j))
         of_reach = max(of_reach, abs(step)/max(s%reach(j), tiny(step)))
         travel = max(travel, s%reach(j)/s%scale(j))
         work = work + step*(s%gradient(j) + self%gradient(j))/2
         bend = bend + step*(s%gradient(j) - self%gradient(j))
         square = square + (step/s%scale(j))**2
         self%change(j) = abs(self%change(j) + (s%gradient(j) - self%gradient(j))) - 2*s%noise(j)
      end do
      if (before > 0) s%progress%travel = s%progress%travel*(travel/before)
      if (before <= 0 .and. travel > 0) s%progress%travel = max(travel/s%progress%length, 1.0_dp)
      associate (deviation => abs(s%progress%f - self%f - work), &
                 is_short => max(of_reach, of_size) <= local)
         if (.not. is_short .and. s%problem%estimated == 0) s%noise = 0 ! it was measured elsewhere
         if (.not. (is_short .or. deviation <= local*bend)) then
            s%sensitivity = 0
         else if (of_size >= resolution) then
            ! |H step| <= |H| s of_size, so each secant bounds |H| s from below.
            kept = merge(0.5_dp, 0.0_dp, is_short)
            if (deviation <= local**2*bend + kept*noise) kept = 0.9_dp
            s%sensitivity = max(self%change/of_size, kept/(1 + of_size)*s%sensitivity)
         end if
      end associate
      if (of_size > 100*resolution .and. is_finite(bend/square)) then
         ! One step of L-BFGS-B along a flat direction says little of the others.
         kept = merge(0.5_dp, 0.0_dp, s%settings%inner == inner_lbfgsb)
         s%progress%curvature = max(bend/square, kept*s%progress%curvature)
      end if
      call remember(self, s, y)
   end subroutine observe

end module history
