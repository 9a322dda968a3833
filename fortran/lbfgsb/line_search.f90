!> The function that L-BFGS-B minimises, and a Wolfe line search on it.
module line_search
   use, intrinsic :: iso_c_binding, only: c_bool
   use kinds, only: big, dp, eps, is_finite
   use vectors, only: dot
   implicit none
   private
   public :: objective_t, wolfe_t, wolfe_search, step_within

   !> The constants of the strong Wolfe conditions, and how a point that meets them is sought.
   type, bind(c) :: wolfe_t
      real(dp) :: sufficient_decrease = 1.0e-4_dp, curvature = 0.5_dp
      !> After a rise in f, lean towards the parabola's minimiser, as More and Thuente do.
      logical(c_bool) :: cautious = .false.
   end type wolfe_t

   type, abstract :: objective_t
      !> Differences of f below this, or below its own rounding, carry no information.
      real(dp) :: noise = 0
      !> Set by `evaluate` to end the minimisation at once.
      logical :: halted = .false.
      type(wolfe_t) :: wolfe = wolfe_t()
   contains
      procedure(evaluate_interface), deferred :: evaluate
      procedure(accepts_interface), deferred :: accepts
   end type objective_t

   abstract interface
      !> The value and gradient at x. Either may be NaN or infinite outside the domain.
      subroutine evaluate_interface(self, n, x, f, g)
         import :: dp, objective_t
         implicit none
         class(objective_t), intent(inout) :: self
         integer, intent(in) :: n
         real(dp), intent(in) :: x(n)
         real(dp), intent(out) :: f, g(n)
      end subroutine evaluate_interface

      !> The acceptance callback: true ends the minimisation at the point evaluated
      !> last, whose gradient is g.
      logical function accepts_interface(self, n, g)
         import :: dp, objective_t
         implicit none
         class(objective_t), intent(inout) :: self
         integer, intent(in) :: n
         real(dp), intent(in) :: g(n)
      end function accepts_interface
   end interface

   real(dp), parameter :: relative_noise = 100*eps
   real(dp), parameter :: least_growth = 2, most_growth = 10
   real(dp), parameter :: margin = 1.0e-3_dp !! of the bracket, kept free at its ends
   integer, parameter :: max_trials = 40

   !> A step length, with the value and the directional derivative there.
   type :: sample_t
      real(dp) :: t, f, slope
   end type sample_t

contains

   !> Searches x + t d, 0 < t <= t_max, for a point that meets the strong Wolfe conditions.
   !>
   !> Where f differs from its start by noise alone, the slope decides: these are the
   !> approximate Wolfe conditions. A non-finite trial shortens the step. If the
   !> curvature condition cannot be met, a point of sufficient decrease is taken.
   !> On success x_new is the point evaluated last. Requires slope < 0.
   subroutine wolfe_search(objective, n, x, f, slope, d, t_first, t_max, x_new, f_new, g_new, &
                           found, lower, upper)
      class(objective_t), intent(inout) :: objective
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n), f, slope, d(n), t_first, t_max
      real(dp), intent(out) :: x_new(n), f_new, g_new(n)
      logical, intent(out) :: found
      real(dp), intent(in), optional :: lower(n), upper(n) !! trials are kept inside these

      type(sample_t) :: low, high, trial, previous
      real(dp) :: noise, t, width
      logical :: bracketed, decreased
      integer :: attempt

      noise = max(objective%noise, relative_noise*abs(f))
      low = sample_t(0.0_dp, f, slope)
      high = low
      bracketed = .false.
      width = big
      t = min(t_first, t_max)
      do attempt = 1, max_trials
         call sample(t)
         found = .false.
         if (objective%halted) return
         decreased = is_finite(trial%slope) .and. is_finite(trial%f) .and. &
                     trial%f <= f + objective%wolfe%sufficient_decrease*t*slope + noise
         found = decreased .and. (abs(trial%slope) <= -objective%wolfe%curvature*slope .or. &
                                  (trial%slope < 0 .and. t >= t_max))
         if (found) return

         previous = low
         if (decreased .and. trial%slope < 0) then
            low = trial
         else
            high = trial
            bracketed = .true.
         end if
         if (.not. bracketed) then
            t = min(extrapolate(previous, low), t_max)
         else if (high%t - low%t <= eps*high%t) then
            exit
         else if (high%t - low%t > width/2 .and. low%t > 0) then
            t = sqrt(low%t)*sqrt(high%t)
         else
            t = interpolate(low, high, noise, logical(objective%wolfe%cautious))
         end if
         if (bracketed) width = high%t - low%t
      end do

      if (low%t <= 0 .or. .not. low%f < f - noise) return
      if (abs(trial%t - low%t) > 0) call sample(low%t)
      found = .not. objective%halted

   contains

      subroutine sample(step)
         real(dp), intent(in) :: step

         if (present(lower)) then
            call move_within(n, x, step, d, lower, upper, x_new)
         else
            x_new = x + step*d
         end if
         call objective%evaluate(n, x_new, f_new, g_new)
         trial = sample_t(step, f_new, dot(n, g_new, d))
      end subroutine sample

   end subroutine wolfe_search

   !> x + step, kept inside the bounds. Rounding leaves no variable just short of a
   !> bound that it was sent to.
   elemental real(dp) function step_within(x, step, lower, upper)
      real(dp), intent(in) :: x, step, lower, upper

      step_within = merge(lower, x + step, (1 + 4*eps)*step <= lower - x)
      step_within = merge(upper, step_within, (1 + 4*eps)*step >= upper - x)
   end function step_within

   !> A routine of its own, so that the loop is vectorised.
   pure subroutine move_within(n, x, t, d, lower, upper, x_new)
      integer, value, intent(in) :: n
      real(dp), value, intent(in) :: t
      real(dp), intent(in) :: x(n), d(n), lower(n), upper(n)
      real(dp), intent(out) :: x_new(n)

      x_new = step_within(x, t*d, lower, upper)
   end subroutine move_within

   !> A longer step, from the secant of the slopes at two points of descent.
   pure real(dp) function extrapolate(a, b) result(t)
      type(sample_t), intent(in) :: a, b

      t = most_growth*b%t
      if (b%slope > a%slope) t = min(t, b%t - b%slope*(b%t - a%t)/(b%slope - a%slope))
      t = max(t, least_growth*b%t)
   end function extrapolate

   !> A step inside the bracket: the minimiser of the cubic through its ends, or the
   !> zero of the slopes' secant when the values are too close to trust.
   pure real(dp) function interpolate(low, high, noise, cautious) result(t)
      type(sample_t), intent(in) :: low, high
      real(dp), intent(in) :: noise
      logical, intent(in) :: cautious

      real(dp) :: width, fraction, d1, root, vertex

      width = high%t - low%t
      fraction = 0.25_dp
      if (is_finite(high%f) .and. is_finite(high%slope)) then
         if (abs(high%f - low%f) > 100*noise) then
            d1 = low%slope + high%slope - 3*(high%f - low%f)/width
            root = sqrt(max(d1**2 - low%slope*high%slope, 0.0_dp))
            fraction = 1 - (high%slope + root - d1)/(high%slope - low%slope + 2*root)
            if (cautious .and. high%f > low%f) then
               vertex = low%slope/(low%slope - (high%f - low%f)/width)/2
               fraction = min(fraction, (fraction + vertex)/2)
            end if
         else if (high%slope > 0) then
            fraction = low%slope/(low%slope - high%slope)
         end if
         if (.not. is_finite(fraction)) fraction = 0.25_dp
      end if
      t = low%t + width*min(max(fraction, margin), 1 - margin)
   end function interpolate

end module line_search
