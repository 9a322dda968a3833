!> Applies the stopping tests to the trial point of a program, and keeps the best point.
module optimality
   use, intrinsic :: iso_c_binding, only: c_loc
   use host, only: ask, request_product
   use kinds, only: big, dp, eps, is_finite
   use lbfgsb, only: least_norm
   use records, only: inner_lbfgsb, operator_jacobian
   use starts, only: jacobian_of, start_t
   use stopping, only: close_ledger, dual, gap, ledger_t, leeway_of, open_ledger, primal
   use vectors, only: one_norm
   implicit none
   private
   public :: meets_known_optimum, measure_kkt, leeway_at, scattered_sign

   !> Noise excuses a force only while it is below this part of that force's own size.
   real(dp), parameter :: most_noise = 1.0e-4_dp
   !> Once the steps have stopped improving, rows may miss by this part of tol of the way travelled.
   real(dp), parameter :: settled_share = 1.0e-3_dp
   real(dp), parameter :: local_share = 1.0e-3_dp, crowded = 1.0e4_dp

contains

   !> The stopping test of section 3.1, item 2, at the trial point.
   pure logical function meets_known_optimum(start)
      type(start_t), intent(in) :: start

      associate (settings => start%settings)
         meets_known_optimum = abs(start%progress%f - settings%f_star) <= settings%f_tolerance &
                               .and. all(start%g - start%row_upper <= settings%tol) &
                               .and. all(start%row_lower - start%g <= settings%tol)
      end associate
   end function meets_known_optimum

   !> Of variable j, for functions of the problem's precision.
   pure real(dp) function leeway_at(s, j)
      type(start_t), intent(in) :: s
      integer, intent(in) :: j

      leeway_at = leeway_of(s%x_trial(j), s%reach(j), s%settings%tol) &
                  + 4*(s%problem%precision - eps)*(abs(s%x_trial(j)) + s%reach(j))
   end function leeway_at

   !> 1 or -1, in a pattern that no problem is likely to share.
   elemental real(dp) function scattered_sign(j)
      integer, intent(in) :: j

      scattered_sign = merge(1, -1, modulo(j*0.6180339887498949_dp*(1 + mod(j, 1021)), &
                                           1.0_dp) < 0.5_dp)
   end function scattered_sign

   !> Measures (x_trial, y), and keeps the pair if it is the best. Unless `always`, a pair that is
   !> far from passing gets only its miss.
   subroutine measure_kkt(s, ledger, y, pull, always, z, is_solved)
      type(start_t), intent(inout) :: s
      type(ledger_t), intent(inout) :: ledger
      real(dp), intent(in) :: y(s%m), pull(s%n) !! pull is J'y
      logical, intent(in) :: always
      real(dp), intent(out) :: z(s%n)           !! scratch
      logical, intent(out) :: is_solved

      real(dp) :: residuals(3), tol

      is_solved = .false.
      call measure_miss(s, y, pull)
      associate (progress => s%progress)
         if (.not. (always .or. progress%miss <= progress%gate)) return
         tol = s%settings%tol
         call fill_ledger(s, ledger, y, pull)
         if (s%problem%jacobian_form == operator_jacobian) then
            call close_ledger(ledger, [s%problem%linear], s%low, s%high, tol, z, residuals)
         else
            call close_ledger(ledger, [jacobian_of(s), s%problem%linear], s%low, s%high, tol, z, &
                              residuals)
         end if
         if (.not. is_finite(progress%f)) residuals = big
         progress%is_blurred = 0
         if (maxval(residuals) <= tol) then
            residuals(dual) = max(residuals(dual), tol*blur(s, ledger, z))
            if (residuals(dual) > tol) progress%is_blurred = 1
         end if
         is_solved = maxval(residuals) <= tol
         progress%primal = residuals(primal)
         progress%dual = residuals(dual)
         progress%gap = residuals(gap)
         if (s%settings%inner == inner_lbfgsb) then
            progress%gate = progress%miss*min(max(10*tol/maxval(residuals), 0.1_dp), 2.0_dp)
         end if
         if (.not. (is_solved .or. progress%miss <= progress%best_miss)) return
         progress%best_f = progress%f
         progress%best_miss = progress%miss
         progress%best_primal = residuals(primal)
         progress%best_dual = residuals(dual)
         progress%best_gap = residuals(gap)
      end associate
      call copy(s%n, s%x_trial, s%x_best)
      call copy(s%n, s%gradient, s%gradient_best)
      call copy(s%n, z, s%z_best)
      call copy(s%m, y, s%y_best)
      call copy(s%m, s%g, s%g_best)
   end subroutine measure_kkt

   !> The largest residual in the units of the metric.
   subroutine measure_miss(s, y, pull)
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: y(s%m), pull(s%n)

      real(dp) :: force, rows, slack
      integer :: i, j

      force = 0
      do j = 1, s%n
         force = max(force, s%scale(j)*abs(least_norm(s%gradient(j) + pull(j), s%x_trial(j), &
                                                      s%lower(j), s%upper(j))))
      end do
      rows = 0
      do i = 1, s%m
         slack = abs(s%g(i) - merge(s%row_upper(i), s%row_lower(i), y(i) > 0))/s%row_scale(i)
         rows = max(rows, max(s%g(i) - s%row_upper(i), s%row_lower(i) - s%g(i))/s%row_scale(i), &
                    min(slack, abs(y(i))*s%row_scale(i)/s%progress%kappa))
      end do
      s%progress%slackness = rows
      s%progress%miss = max(force/s%progress%kappa, rows)
      if (.not. is_finite(s%progress%miss + one_norm(s%n, pull))) s%progress%miss = big
   end subroutine measure_miss

   !> The change in force j that the present curvature would give over the whole way travelled.
   pure real(dp) function sweep(s, j)
      type(start_t), intent(in) :: s
      integer, intent(in) :: j

      sweep = s%swing(j)*(s%reach(j)/max(leeway_at(s, j), tiny(sweep)))
   end function sweep

   !> The geometric mean of terms / sweep, up to 1. It is small if the start was far off.
   pure real(dp) function typical_nearness(s, pull)
      type(start_t), intent(in) :: s
      real(dp), intent(in) :: pull(s%n)

      real(dp) :: total, heard
      integer :: j

      total = 0
      heard = 0
      do j = 1, s%n
         if (.not. sweep(s, j) > 0) cycle
         total = total + exponent(min(max(abs(pull(j))/sweep(s, j), s%settings%tol), 1.0_dp)) - 1
         heard = heard + 1
      end do
      typical_nearness = merge(2.0_dp**(total/max(heard, 1.0_dp)), 0.0_dp, heard > 0)
   end function typical_nearness

   !> Without Newton steps, rows cannot be met exactly, nor the smallest of many forces balanced.
   !> Where the forces show that the start was near, tol rather than tol^2 of the way travelled
   !> then counts, in part: for each variable as far as its own forces show it, and among
   !> thousands of variables, of which some have no force by chance, as far as most do.
   subroutine fill_ledger(s, ledger, y, pull)
      type(start_t), intent(inout) :: s
      type(ledger_t), target, intent(inout) :: ledger
      real(dp), intent(in) :: y(s%m), pull(s%n)

      real(dp) :: tol, terms, share, crowd
      logical :: first_order
      integer :: j

      tol = s%settings%tol
      first_order = s%settings%inner == inner_lbfgsb .or. s%progress%settled /= 0
      crowd = 0
      if (first_order) crowd = min(s%n/crowded, 1.0_dp)*typical_nearness(s, pull)
      call open_ledger(ledger, s%x_trial, y, s%gradient, pull, s%g, tol)
      do j = 1, s%n
         terms = abs(s%gradient(j)) + abs(pull(j))
         ledger%leeway(j) = leeway_at(s, j)
         ledger%play(j) = ledger%play(j) + s%swing(j) + s%noise(j) + 4*s%problem%precision*terms
         if (s%problem%has_bend /= 0) ledger%play(j) = ledger%play(j) + s%bend(j)*ledger%leeway(j)
         if (.not. first_order) cycle
         ledger%play(j) = ledger%play(j) + tol*crowd*sweep(s, j)
         share = max(merge(settled_share, 0.0_dp, s%progress%settled /= 0), crowd**2)
         if (sweep(s, j) > 1.0e-2_dp*terms) then
            share = max(share, max(local_share, crowd)*min(terms/sweep(s, j), 1.0_dp))
         end if
         ledger%leeway(j) = ledger%leeway(j) + tol*share*s%reach(j)
      end do
      if (s%problem%jacobian_form /= operator_jacobian) return
      ! Without the entries of J, one product shows what the rows are sure to allow.
      do j = 1, s%n
         ledger%leeway(j) = scattered_sign(j)*ledger%leeway(j)
      end do
      s%problem%host%input = c_loc(ledger%leeway(1))
      s%problem%host%output = c_loc(ledger%leeway(s%n + 1))
      call ask(s%problem%host, request_product)
      ledger%leeway = abs(ledger%leeway)
   end subroutine fill_ledger

   !> Above 1 if the test holds only because noise has drowned a force. That may be the noise of
   !> one force, or rounding far along a ray, where the work of what is left shows it.
   pure real(dp) function blur(s, ledger, z)
      type(start_t), intent(in) :: s
      type(ledger_t), intent(in) :: ledger
      real(dp), intent(in) :: z(s%n)

      real(dp) :: own, way, left, descent, unbalanced, steepest
      integer :: j

      ! Huge multipliers that cancel one another would excuse any force.
      unbalanced = maxval(s%scale*(abs(ledger%force(:s%n) - z) - s%swing - s%noise))
      steepest = maxval(s%scale*max(s%seen, abs(s%gradient)))
      blur = 0
      if (steepest > 0) blur = max(unbalanced/(max(10*s%settings%tol, 1.0e-3_dp)*steepest), blur)
      left = 0
      do j = 1, s%n
         if (s%lower(j) >= s%upper(j)) cycle
         way = abs(s%x_trial(j) - s%home(j))
         if (abs(z(j)) > s%noise(j) + s%swing(j)) cycle
         left = left + way*(abs(ledger%force(j)) + s%noise(j) &
                            + s%swing(j)*(eps*way/max(leeway_at(s, j), tiny(way))))
         if (s%noise(j) <= s%swing(j)) cycle
         own = max(s%seen(j), abs(s%gradient(j) + ledger%force(j)), s%response(j), tiny(own))
         blur = max(blur, s%noise(j)/(max(most_noise, s%settings%tol)*own))
      end do
      do j = s%n + 1, s%n + s%m
         if (abs(ledger%force(j)) <= 0) cycle
         left = left + abs(ledger%force(j)*(ledger%position(j) &
                                            - merge(s%high(j), s%low(j), ledger%force(j) > 0)))
      end do
      descent = s%progress%first_f - s%progress%f
      if (descent > 1.0e4_dp*(s%progress%first_noise + eps*sum(abs(s%gradient)*s%reach))) then
         blur = max(blur, left/(descent*min(max(10*s%settings%tol, 1.0e-3_dp), 0.1_dp)))
      end if
      blur = min(blur, 1/s%settings%tol)
   end function blur

   pure subroutine copy(n, source, destination)
      integer, intent(in) :: n
      real(dp), intent(in) :: source(n)
      real(dp), intent(out) :: destination(n)

      destination = source
   end subroutine copy

end module optimality
