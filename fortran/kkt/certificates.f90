!> The checks of every solver's certificates of infeasibility and of unboundedness.
!>
!> Without a solution, the steps of a proximal method tend to a certificate. A step is only a
!> candidate: its small entries are pruned at several levels, and each result is checked. The
!> checks take products with the rows' Jacobian J, so J may be an operator, or spread over ranks.
module certificates
   use kinds, only: dp, eps, is_finite
   implicit none
   private
   public :: prune, pruning_levels, check_farkas, check_recession, cancellation

   !> Fractions of a candidate's largest entry. How small its spurious entries are depends on how
   !> far the iteration has gone, so several are tried, from near rounding upwards.
   integer, parameter :: pruning_levels = 5
   real(dp), parameter :: thresholds(pruning_levels) = [1.0e-14_dp, 1.0e-11_dp, 1.0e-9_dp, &
                                                        1.0e-6_dp, 1.0e-3_dp]
   !> A sum that must vanish may keep this part of its terms. What it keeps must not matter within
   !> this many times the distance over which solutions were sought.
   real(dp), parameter :: cancellation = 1.0e-8_dp, radius = 1.0e2_dp
   !> A sum that must be positive must exceed this part of its terms.
   real(dp), parameter :: least_margin = 1.0e-11_dp

contains

   !> Zeroes the entries of v that are small at this level, beside the `largest` of |v| weight.
   pure subroutine prune(v, weight, largest, level)
      real(dp), intent(inout) :: v(:)
      real(dp), intent(in) :: weight(:), largest
      integer, intent(in) :: level

      where (abs(v)*weight <= thresholds(level)*largest) v = 0
   end subroutine prune

   !> Farkas's lemma: the rows conflict if y'(g - limit), linearised at x, is positive all over the
   !> box. Its least value there, less an allowance for rounding, is the `margin`, which adds up
   !> over independent blocks. The certificate holds if that is positive and there is no `defect`.
   pure subroutine check_farkas(x, lower, upper, distance, jty, terms, noise, y, g, row_lower, &
                                row_upper, margin, defect)
      real(dp), intent(in) :: x(:), lower(:), upper(:)
      real(dp), intent(in) :: distance(:)              !! within which solutions were sought
      real(dp), intent(in) :: jty(:), terms(:)         !! J'y, and |J'| |y|
      real(dp), intent(in) :: noise(:)                 !! the error of J'y, beyond rounding
      real(dp), intent(in) :: y(:), g(:), row_lower(:), row_upper(:)
      real(dp), intent(out) :: margin
      real(dp), intent(out) :: defect !! the largest |J'y| distance that no bound takes up

      real(dp) :: slack, limit
      integer :: i, j

      margin = 0
      defect = 0
      do i = 1, size(y)
         if (abs(y(i)) <= 0) cycle
         limit = merge(row_upper(i), row_lower(i), y(i) > 0)
         margin = margin + y(i)*(g(i) - limit) &
                  - abs(y(i))*(least_margin*abs(g(i) - limit) + 100*eps*abs(limit))
      end do
      do j = 1, size(x)
         slack = merge(x(j) - lower(j), upper(j) - x(j), jty(j) > 0)
         if (abs(jty(j)) <= cancellation*terms(j) + noise(j)) then
            slack = min(slack, radius*distance(j))
         else if (.not. is_finite(slack)) then
            defect = max(defect, abs(jty(j))*distance(j), tiny(defect))
            cycle
         end if
         margin = margin - (1 + least_margin)*abs(jty(j))*slack - 100*eps*terms(j)*abs(x(j)) &
                  - noise(j)*min(upper(j) - lower(j), radius*distance(j))
      end do
   end subroutine check_farkas

   !> No row blocks the direction d if there is no `defect`, which is the largest |J d| / scaling
   !> that runs into a limit. An overflow counts as one.
   pure subroutine check_recession(change, terms, scaling, row_lower, row_upper, defect)
      real(dp), intent(in) :: change(:), terms(:) !! J d, and |J| |d|
      real(dp), intent(in) :: scaling(:), row_lower(:), row_upper(:)
      real(dp), intent(out) :: defect

      integer :: i

      defect = 0
      do i = 1, size(change)
         if (.not. is_finite(change(i) + terms(i))) defect = huge(defect)
         if (abs(change(i)) <= cancellation*terms(i)) cycle
         if (.not. is_finite(merge(row_upper(i), row_lower(i), change(i) > 0))) cycle
         defect = max(abs(change(i))/scaling(i), defect, tiny(defect))
      end do
   end subroutine check_recession

end module certificates
