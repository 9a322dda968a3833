!> Automatic scaling. The problem keeps its units, and the proximal term gets a metric:
!>
!>     gamma_j = gamma scale_j^2 / kappa,     c_i = c kappa / row_scale_i^2,
!>
!> where kappa is a typical curvature of f. That is the paper's method on a scaled problem.
module metric
   use equilibration, only: power_of_two
   use kinds, only: big, dp, is_finite
   use starts, only: jacobian_norms, start_t
   implicit none
   private
   public :: set_metric, guess_scales, revise_scales, wants_new_scales

   !> A unit is replaced only when it is off by this factor, so that the metric settles.
   real(dp), parameter :: slack_factor = 3
   !> A row's scale falls by at most this factor at a time: its gradient may be vanishing.
   real(dp), parameter :: steepest_fall = 1.0e-4_dp
   !> The user's units are kept unless the start and the bounds, or the curvature, show a variable
   !> to be off by these factors. One revision changes a scale by at most the last.
   real(dp), parameter :: odd_start = 1.0e3_dp, odd_curvature = 16, longest_revision = 1.0e4_dp
   real(dp), parameter :: odd_share = 0.03_dp
   !> A held row has no multiplier in the proximal term, which this penalty amounts to.
   real(dp), parameter :: rigid = 1.0e100_dp

contains

   !> From the width of each variable's bounds, or else the size of its start.
   pure subroutine guess_scales(s)
      type(start_t), intent(inout) :: s

      real(dp) :: width
      integer :: j

      do j = 1, s%n
         width = s%upper(j) - s%lower(j)
         s%scale(j) = merge(abs(s%x_trial(j)), 1.0_dp, abs(s%x_trial(j)) > 0)
         ! A start on a tiny bound only keeps a logarithm finite.
         if (s%x_trial(j) <= s%lower(j) .or. s%x_trial(j) >= s%upper(j)) then
            s%scale(j) = max(s%scale(j), 1.0_dp)
         end if
         if (width > 0) s%scale(j) = min(s%scale(j), width)
      end do
      ! Among many variables, some start near 0 by chance.
      if (maxval(s%scale) < odd_start*s%n*minval(s%scale)) s%scale = maxval(s%scale)
      s%scale = power_of_two(s%scale)
   end subroutine guess_scales

   !> The factor by which the steps so far, and the changes in the gradient of phi, would change
   !> the scale of variable j, but for a factor that all share. 0 if they say nothing.
   pure real(dp) function suggestion(s, j)
      type(start_t), intent(in) :: s
      integer, intent(in) :: j

      suggestion = 0
      if (s%moved(j) > 0 .and. s%turned(j) > 0) suggestion = sqrt(s%moved(j)/s%turned(j))/s%scale(j)
      if (.not. is_finite(suggestion)) suggestion = 0
   end function suggestion

   pure real(dp) function typical_suggestion(s)
      type(start_t), intent(in) :: s

      real(dp) :: total, heard
      integer :: j

      total = 0
      heard = 0
      do j = 1, s%n
         if (suggestion(s, j) <= 0) cycle
         total = total + exponent(suggestion(s, j))
         heard = heard + 1
      end do
      typical_suggestion = 2.0_dp**(total/max(heard, 1.0_dp) - 0.5_dp)
   end function typical_suggestion

   !> A variable that is pulled, yet has not moved or has met no curvature, has far too small a
   !> scale.
   pure real(dp) function revision(s, j, typical)
      type(start_t), intent(in) :: s
      integer, intent(in) :: j
      real(dp), intent(in) :: typical

      revision = suggestion(s, j)/typical
      if (revision <= 0) revision = merge(longest_revision, 1.0_dp, s%pulled(j) > 0)
      if (revision < odd_curvature .and. revision > 1/odd_curvature) revision = 1
      revision = min(max(revision, 1/longest_revision), longest_revision)
   end function revision

   !> Among many variables, the coupling makes a few look odd by chance, and L-BFGS-B soon learns
   !> the few that are. So they count only if they are far off.
   pure logical function wants_new_scales(s)
      type(start_t), intent(in) :: s

      real(dp) :: typical, factor, far
      integer :: j, odd

      typical = typical_suggestion(s)
      far = min(sqrt(real(s%n, dp))*odd_curvature/4, longest_revision)
      wants_new_scales = .true.
      odd = 0
      do j = 1, s%n
         factor = revision(s, j, typical)
         if (abs(factor - 1) > 0) odd = odd + 1
         if (odd > odd_share*s%n .or. (odd > 0 .and. max(factor, 1/factor) >= far)) return
      end do
      wants_new_scales = .false.
   end function wants_new_scales

   !> Brings the curvature of phi in each variable nearer to that in the others.
   subroutine revise_scales(s)
      type(start_t), intent(inout) :: s

      real(dp) :: typical
      integer :: j

      typical = typical_suggestion(s)
      do j = 1, s%n
         s%scale(j) = power_of_two(s%scale(j)*revision(s, j, typical))
      end do
      s%progress%curvature = 0
   end subroutine revise_scales

   !> Sets gamma and c for the next subproblem, from the derivatives at the trial point.
   subroutine set_metric(start, afresh, norms)
      type(start_t), intent(inout) :: start
      logical, intent(in) :: afresh           !! the variables' scales are new
      real(dp), intent(out) :: norms(start%m) !! scratch

      associate (progress => start%progress)
         if (start%settings%known_optimum == 0) call measure_units(start, afresh, norms)
         if (start%settings%scaled /= 0) then
            start%gamma = min((progress%gamma/progress%kappa)*start%scale**2, big)
            start%c = (progress%c*progress%kappa)/start%row_scale**2
         else
            start%gamma = progress%gamma
            start%c = progress%c
         end if
         if (start%settings%known_optimum == 0) where (start%held > 0) start%c = rigid
      end associate
   end subroutine set_metric

   subroutine measure_units(start, afresh, norms)
      type(start_t), intent(inout) :: start
      logical, intent(in) :: afresh
      real(dp), intent(out) :: norms(start%m)

      real(dp) :: slack, norm, reach
      logical :: revised
      integer :: i

      associate (progress => start%progress, length => start%progress%length)
         reach = maxval(start%reach/start%scale)
         if (reach > 0) length = max(reach, length/100)
         revised = afresh
         call revise(progress%kappa, max(maxval(abs(start%gradient)*start%scale)/length, &
                                         progress%curvature))
         call jacobian_norms(start, afresh, norms)
         do i = 1, merge(start%m, start%m_nonlinear, afresh)
            norm = norms(i)
            if (i <= start%m_nonlinear) then
               ! Where a curved row is far from its limit, its gradient says little of it there.
               slack = abs(min(start%row_upper(i) - start%g(i), start%g(i) - start%row_lower(i)))
               if (is_finite(slack) .and. (afresh .or. start%g(i) < start%row_upper(i))) then
                  norm = max(norm, slack/length)
               end if
               if (norm > 0 .and. .not. afresh) norm = max(norm, steepest_fall*start%row_scale(i))
            end if
            call revise(start%row_scale(i), norm)
         end do
         if (.not. revised) return
         progress%revisions = progress%revisions + 1
         progress%least_miss = big
         progress%best%merit = big
         progress%gate = big
      end associate

   contains

      subroutine revise(unit, measured)
         real(dp), intent(inout) :: unit
         real(dp), intent(in) :: measured

         real(dp), parameter :: smallest = 1.0e-120_dp, largest = 1.0e120_dp

         if (unit <= 0) unit = 1
         if (.not. (measured > smallest .and. measured < largest)) return
         if (afresh .or. measured > slack_factor*unit .or. slack_factor*measured < unit) then
            unit = measured
            revised = .true.
         end if
      end subroutine revise

   end subroutine measure_units

end module metric
