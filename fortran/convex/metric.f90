!> Automatic scaling. The problem keeps its units, and the proximal term gets a metric:
!>
!>     gamma_j = gamma scale_j^2 / kappa,     c_i = c kappa / row_scale_i^2,
!>
!> where kappa is a typical curvature of f. That is the paper's method on a scaled problem.
module metric
   use equilibration, only: power_of_two
   use kinds, only: big, dp, is_finite
   use records, only: inner_lbfgsb
   use starts, only: jacobian_norms, start_t
   implicit none
   private
   public :: set_metric, guess_scales, is_out_of_date

   !> A scale factor is replaced only when it is off by this factor, so that the metric settles.
   real(dp), parameter :: hysteresis = 3
   !> A row's scale falls by at most this factor at a time: its gradient may be vanishing.
   real(dp), parameter :: least_row_ratio = 1.0e-4_dp
   !> The variables start with a common scale unless x0 and the bounds show one to be off by this.
   real(dp), parameter :: bad_x0_ratio = 1.0e3_dp
   !> A hard row has no dual proximal term, which amounts to this penalty parameter.
   real(dp), parameter :: infinite_penalty = 1.0e100_dp

contains

   !> The initial scaling: |x0| for each variable, but at most the width of its bounds.
   pure subroutine guess_scales(s)
      type(start_t), intent(inout) :: s

      real(dp) :: width
      integer :: j

      do j = 1, s%n
         width = s%upper(j) - s%lower(j)
         s%scale(j) = merge(abs(s%x_trial(j)), 1.0_dp, abs(s%x_trial(j)) > 0)
         ! A tiny bound is usually there to keep a logarithm finite, and is no typical size.
         if (s%x_trial(j) <= s%lower(j) .or. s%x_trial(j) >= s%upper(j)) then
            s%scale(j) = max(s%scale(j), 1.0_dp)
         end if
         if (width > 0) s%scale(j) = min(s%scale(j), width)
      end do
      ! Among many variables, some start near 0 by chance.
      if (maxval(s%scale) < bad_x0_ratio*s%n*minval(s%scale)) s%scale = maxval(s%scale)
      s%scale = power_of_two(s%scale)
   end subroutine guess_scales

   !> Sets gamma and c for the next subproblem, from the derivatives at the trial point.
   subroutine set_metric(start, rescaled, norms)
      type(start_t), intent(inout) :: start
      logical, intent(in) :: rescaled         !! the variables' scales are new
      real(dp), intent(out) :: norms(start%m) !! scratch

      associate (progress => start%progress)
         if (start%settings%known_optimum == 0) call update_scale_factors(start, rescaled, norms)
         if (start%settings%scaled /= 0) then
            start%gamma = min((progress%gamma/progress%kappa)*start%scale**2, big)
            start%c = (progress%c*progress%kappa)/start%row_scale**2
         else
            start%gamma = progress%gamma
            start%c = progress%c
         end if
         if (start%settings%known_optimum == 0) where (start%hard > 0) start%c = infinite_penalty
      end associate
   end subroutine set_metric

   !> Whether the gradient of f or of a violated row is now far from the size that the scaling gives
   !> it, as happens on the way from a distant start.
   logical function is_out_of_date(start, norms)
      type(start_t), intent(inout) :: start
      real(dp), intent(out) :: norms(start%m) !! scratch

      real(dp) :: kappa

      associate (progress => start%progress, k => start%m_nonlinear)
         kappa = max(maxval(abs(start%gradient)*start%scale)/progress%length, progress%curvature)
         call jacobian_norms(start, .false., norms)
         is_out_of_date = is_far(kappa, progress%kappa) .or. &
                          any(is_far(norms(:k), start%row_scale(:k)) .and. &
                              (start%g(:k) > start%row_upper(:k) .or. &
                               start%g(:k) < start%row_lower(:k)))
      end associate
   end function is_out_of_date

   elemental logical function is_far(measured, factor)
      real(dp), intent(in) :: measured, factor

      is_far = measured > 0 .and. min(measured, factor) < least_row_ratio*max(measured, factor)
   end function is_far

   !> Updates length, kappa and row_scale. A change makes earlier KKT errors incomparable.
   subroutine update_scale_factors(start, rescaled, norms)
      type(start_t), intent(inout) :: start
      logical, intent(in) :: rescaled
      real(dp), intent(out) :: norms(start%m)

      real(dp) :: slack, norm, max_distance, extent
      logical :: revised
      integer :: i

      associate (progress => start%progress, length => start%progress%length)
         max_distance = maxval(start%max_distance/start%scale)
         if (max_distance > 0) length = max(max_distance, length/100)
         revised = rescaled
         ! From a warm start the distance is short, though the multipliers keep the gradient large.
         extent = length
         if (start%settings%inner == inner_lbfgsb) then
            extent = max(length, maxval(abs(start%x_trial)/start%scale))
         end if
         call revise(progress%kappa, max(maxval(abs(start%gradient)*start%scale)/extent, &
                                         progress%curvature))
         call jacobian_norms(start, rescaled, norms)
         do i = 1, merge(start%m, start%m_nonlinear, rescaled)
            norm = norms(i)
            if (i <= start%m_nonlinear) then
               ! Far from its limit, the gradient of a nonlinear row may be much smaller than at the
               ! limit, so the secant slope slack / length is used if it is larger.
               slack = abs(min(start%row_upper(i) - start%g(i), start%g(i) - start%row_lower(i)))
               if (is_finite(slack) .and. (rescaled .or. start%g(i) < start%row_upper(i))) then
                  norm = max(norm, slack/length)
               end if
               if (norm > 0 .and. .not. rescaled) then
                  norm = max(norm, least_row_ratio*start%row_scale(i))
               end if
            end if
            call revise(start%row_scale(i), norm)
         end do
         if (.not. revised) return
         progress%revisions = progress%revisions + 1
         progress%least_kkt_error = big
         progress%best%merit = big
         progress%test_threshold = big
      end associate

   contains

      subroutine revise(factor, measured)
         real(dp), intent(inout) :: factor
         real(dp), intent(in) :: measured

         real(dp), parameter :: smallest = 1.0e-120_dp, largest = 1.0e120_dp

         if (factor <= 0) factor = 1
         if (.not. (measured > smallest .and. measured < largest)) return
         if (rescaled .or. measured > hysteresis*factor .or. hysteresis*measured < factor) then
            factor = measured
            revised = .true.
         end if
      end subroutine revise

   end subroutine update_scale_factors

end module metric
