!> Automatic scaling. The problem keeps its units, and the proximal term gets a metric:
!>
!>     gamma_j = gamma scale_j^2 / kappa,     c_i = c kappa / row_scale_i^2,
!>
!> where kappa is a typical curvature of f. That is the paper's method on a scaled problem.
module metric
   use kinds, only: dp, is_finite
   use starts, only: jacobian_norms, start_t
   implicit none
   private
   public :: set_metric, typical_length

   !> A unit is replaced only when it is off by this factor, so that the metric settles.
   real(dp), parameter :: slack_factor = 3
   !> A row's scale falls by at most this factor at a time: its gradient may be vanishing.
   real(dp), parameter :: steepest_fall = 1.0e-4_dp

contains

   !> The size of x / scale at the trial point, or the expected size if that is larger.
   pure real(dp) function typical_length(start)
      type(start_t), intent(in) :: start

      typical_length = max(maxval(abs(start%x_trial)/start%scale), start%problem%length)
   end function typical_length

   !> Sets gamma and c for the next subproblem, from the derivatives at the trial point.
   subroutine set_metric(start, first, norms)
      type(start_t), intent(inout) :: start
      logical, intent(in) :: first
      real(dp), intent(out) :: norms(start%m) !! scratch

      associate (progress => start%progress)
         if (start%settings%known_optimum == 0) call measure_units(start, first, norms)
         if (start%settings%scaled /= 0) then
            start%gamma = (progress%gamma/progress%kappa)*start%scale**2
            start%c = (progress%c*progress%kappa)/start%row_scale**2
         else
            start%gamma = progress%gamma
            start%c = progress%c
         end if
      end associate
   end subroutine set_metric

   subroutine measure_units(start, first, norms)
      type(start_t), intent(inout) :: start
      logical, intent(in) :: first
      real(dp), intent(out) :: norms(start%m)

      real(dp) :: length, slack, norm
      integer :: i

      length = typical_length(start)
      call revise(start%progress%kappa, &
                  max(maxval(abs(start%gradient)*start%scale)/length, start%progress%curvature))

      call jacobian_norms(start, first, norms)
      do i = 1, merge(start%m, start%m_nonlinear, first)
         norm = norms(i)
         if (i <= start%m_nonlinear) then
            ! Deep inside a curved set, the gradient says little about its edge.
            slack = min(start%row_upper(i) - start%g(i), start%g(i) - start%row_lower(i))
            if (is_finite(slack)) norm = max(norm, slack/length)
            if (norm > 0 .and. .not. first) norm = max(norm, steepest_fall*start%row_scale(i))
         end if
         call revise(start%row_scale(i), norm)
      end do

   contains

      pure subroutine revise(unit, measured)
         real(dp), intent(inout) :: unit
         real(dp), intent(in) :: measured

         real(dp), parameter :: smallest = 1.0e-120_dp, largest = 1.0e120_dp

         if (first) unit = 1
         if (.not. (measured > smallest .and. measured < largest)) return
         if (first .or. measured > slack_factor*unit .or. slack_factor*measured < unit) then
            unit = measured
         end if
      end subroutine revise

   end subroutine measure_units

end module metric
