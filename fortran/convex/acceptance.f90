!> The tests that end a subproblem. Numbers are those of Humes, Silva and Svaiter.
!>
!> They are stated in the metric of the proximal term, with a step gamma for each
!> variable and a penalty c for each row. With every gamma and c equal, each
!> inequality is the paper's, squared and multiplied by c.
module acceptance
   use kinds, only: dp, is_finite
   implicit none
   private
   public :: is_acceptable

   !> Mirrored by `Criterion` in records.py.
   enum, bind(c)
      enumerator :: summable = 0      !! (4)
      enumerator :: summable_relative !! (5)
      enumerator :: hybrid            !! (10)
      enumerator :: simplified        !! section 3.1, item 4
      enumerator :: projection        !! footnote 3
      enumerator :: classical         !! section 3, step (i)
      enumerator :: eckstein_silva    !! x is then their auxiliary vector w
   end enum

contains

   !> Whether (x_trial, y_trial) is close enough to the proximal point of (x, y).
   !> False if any of the sums is not finite.
   pure logical function is_acceptable(criterion, tolerance, n, m, x, y, x_trial, y_trial, r, &
                                       gamma, c, unit)
      integer, intent(in) :: criterion, n, m
      real(dp), intent(in) :: tolerance        !! sigma, or this iteration's epsilon
      real(dp), intent(in) :: x(n), y(m)       !! proximal centre
      real(dp), intent(in) :: x_trial(n), y_trial(m)
      real(dp), intent(in) :: r(n)             !! least-norm subgradient of phi at x_trial
      real(dp), intent(in) :: gamma(n), c(m)
      real(dp), intent(in) :: unit             !! 1/c of the paper, for the absolute test (4)

      real(dp) :: error, primal_step, dual_step, inner, bound

      error = sum(gamma*r**2)
      primal_step = sum((x_trial - x)**2/gamma)
      dual_step = 0
      if (criterion /= simplified .and. criterion /= summable) dual_step = sum((y_trial - y)**2/c)

      select case (criterion)
      case (summable)
         bound = tolerance**2*unit
      case (summable_relative, hybrid)
         bound = tolerance**2*(primal_step + dual_step)
      case (simplified)
         bound = tolerance**2*primal_step
      case (projection)
         ! The squared norm of v = (r - (x_trial - x)/gamma, (y - y_trial)/c), expanded.
         inner = sum(r*(x_trial - x))
         bound = tolerance**2*(primal_step + dual_step + max(error - 2*inner, 0.0_dp))
      case (classical)
         bound = tolerance**2*dual_step
      case (eckstein_silva)
         inner = sum(r*(x_trial - x))
         bound = tolerance*dual_step - 2*abs(inner)
      case default
         bound = -1
      end select
      ! The first test stops an infinite step from excusing any error.
      is_acceptable = is_finite(bound + primal_step) .and. error <= bound
   end function is_acceptable

end module acceptance
