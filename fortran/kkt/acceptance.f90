!> The tests that end a subproblem. Numbers are those of Humes, Silva and Svaiter.
!>
!> They are stated in the metric of the proximal term, with a step gamma for each
!> variable and a penalty c for each row. With every gamma and c equal, each
!> inequality is the paper's, squared and multiplied by c.
module acceptance
   use kinds, only: dp, is_finite
   implicit none
   private
   public :: trial_t, is_acceptable

   enum, bind(c)
      enumerator :: summable = 0      !! (4)
      enumerator :: summable_relative !! (5)
      enumerator :: hybrid            !! (10)
      enumerator :: simplified        !! section 3.1, item 4
      enumerator :: projection        !! footnote 3
      enumerator :: classical         !! section 3, step (i)
      enumerator :: eckstein_silva    !! x is then their auxiliary vector w
   end enum

   !> What the tests need of a trial pair (x~, y~), with the centre (x, y) and the residual r.
   type :: trial_t
      real(dp) :: error       !! sum gamma r^2, plus twice the epsilon of an enlargement
      real(dp) :: primal_step !! sum (x~ - x)^2 / gamma
      real(dp) :: dual_step   !! sum (y~ - y)^2 / c
      real(dp) :: inner       !! r'(x~ - x)
      real(dp) :: absolute_scale !! of test (4): the expected distance squared, over c
   end type trial_t

contains

   !> Whether the pair is close enough to the proximal point. False if a sum is not finite.
   pure logical function is_acceptable(criterion, tolerance, t)
      integer, intent(in) :: criterion
      real(dp), intent(in) :: tolerance !! sigma, or this iteration's epsilon
      type(trial_t), intent(in) :: t

      real(dp) :: bound

      select case (criterion)
      case (summable)
         bound = tolerance**2*t%absolute_scale
      case (summable_relative, hybrid)
         bound = tolerance**2*(t%primal_step + t%dual_step)
      case (simplified)
         bound = tolerance**2*t%primal_step
      case (projection)
         ! The squared norm of v = (r - (x~ - x)/gamma, (y - y~)/c), expanded.
         bound = tolerance**2*(t%primal_step + t%dual_step + max(t%error - 2*t%inner, 0.0_dp))
      case (classical)
         bound = tolerance**2*t%dual_step
      case (eckstein_silva)
         bound = tolerance*t%dual_step - 2*abs(t%inner)
      case default
         bound = -1
      end select
      ! The first test stops an infinite step from excusing any error.
      is_acceptable = is_finite(bound + t%primal_step) .and. t%error <= bound
   end function is_acceptable

end module acceptance
