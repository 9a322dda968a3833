!> Applies the termination tests to the trial point of a program, and keeps the best point.
module optimality
   use, intrinsic :: iso_c_binding, only: c_loc
   use host, only: request_from_host, request_product
   use incumbent, only: incumbent_t, is_final, is_solution, offer
   use kinds, only: big, dp, is_finite
   use lbfgsb, only: least_norm
   use records, only: inner_lbfgsb, operator_jacobian
   use starts, only: jacobian_of, start_t
   use termination, only: allow_for_zeros, feasibility_known, feasibility_unknown, kkt_test_t, &
                          largest_residual, measure, set_sizes
   use vectors, only: one_norm
   implicit none
   private
   public :: meets_known_optimum, measure_kkt, find_sizes, scattered_sign

   !> The scales are estimated on the way, and may be far off in a variable that has not moved.
   real(dp), parameter :: floor_factor = 1.0e-4_dp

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

   !> The sizes against which the test measures x at the trial point.
   pure subroutine find_sizes(s, test)
      type(start_t), intent(in) :: s
      type(kkt_test_t), intent(inout) :: test

      test%floor_factor = floor_factor
      test%typical = s%progress%length*s%scale
      if (s%settings%only_test /= 0) call allow_for_zeros(test, s%x_trial, s%lower, s%upper)
      call set_sizes(test, s%x_trial)
   end subroutine find_sizes

   !> 1 or -1, in a pattern that no problem is likely to share.
   elemental real(dp) function scattered_sign(j)
      integer, intent(in) :: j

      scattered_sign = merge(1, -1, modulo(j*0.6180339887498949_dp*(1 + mod(j, 1021)), &
                                           1.0_dp) < 0.5_dp)
   end function scattered_sign

   !> Measures (x_trial, y), and keeps the pair if it is the best. Unless `always`, a pair that is
   !> far from passing gets only its miss. If the derivatives are differences that the host has not
   !> verified here, a pair that passes goes to `unverified` instead.
   subroutine measure_kkt(s, test, y, jty, always, ends, unverified)
      type(start_t), intent(inout) :: s
      type(kkt_test_t), intent(inout) :: test
      real(dp), intent(in) :: y(s%m), jty(s%n)
      logical, intent(in) :: always
      logical, intent(out) :: ends
      type(incumbent_t), intent(inout), optional :: unverified

      real(dp) :: largest
      logical :: improves

      ends = .false.
      call measure_miss(s, y, jty)
      associate (progress => s%progress, tol => s%settings%tol)
         progress%least_miss = min(progress%least_miss, progress%miss)
         if (.not. (always .or. progress%miss <= progress%gate)) return
         call measure_residuals(s, test, y, jty)
         largest = largest_residual(progress%residuals)
         if (s%settings%inner == inner_lbfgsb) then
            progress%gate = progress%miss*min(max(10*tol/max(largest, tiny(tol)), 0.1_dp), 2.0_dp)
         end if
         if (present(unverified) .and. largest <= tol) then
            call offer(unverified, progress%residuals, progress%miss, tol, improves)
            ends = s%settings%inner == inner_lbfgsb .or. is_final(unverified, tol)
            return
         end if
         improves = largest <= tol .or. is_solution(progress%best, tol) .or. &
                    .not. progress%f > progress%feasible_f
         if (improves) call offer(progress%best, progress%residuals, progress%miss, tol, improves)
         ends = is_final(progress%best, tol)
         if (s%settings%inner == inner_lbfgsb .or. s%problem%estimated /= 0) then
            ends = is_solution(progress%best, tol)
         end if
         if (.not. improves) return
         progress%best_f = progress%f
      end associate
      call copy(s%n, s%x_trial, s%x_best)
      call copy(s%n, s%gradient, s%gradient_best)
      call copy(s%n, test%z, s%z_best)
      call copy(s%m, y, s%y_best)
      call copy(s%m, s%g, s%g_best)
   end subroutine measure_kkt

   subroutine measure_residuals(s, test, y, jty)
      type(start_t), intent(inout) :: s
      type(kkt_test_t), target, intent(inout) :: test
      real(dp), intent(in) :: y(s%m), jty(s%n)

      integer :: j

      call find_sizes(s, test)
      test%precision = s%problem%precision
      test%feasibility = merge(feasibility_known, feasibility_unknown, s%settings%is_feasible /= 0)
      test%noise = s%noise
      test%reference_size = abs(s%reference) + min(test%typical, 1.0_dp)
      test%reference_gradient = s%reference_gradient
      ! Differences resolve x no finer than their steps allow.
      test%curvature = max(s%sensitivity, s%response)
      if (s%problem%has_bend /= 0) test%curvature = max(test%curvature, s%bend*test%sizes)
      associate (f => abs(s%progress%f), residuals => s%progress%residuals)
         if (s%problem%jacobian_form /= operator_jacobian) then
            call measure(test, s%x_trial, y, s%gradient, jty, s%g, f, &
                         [jacobian_of(s), s%problem%linear], s%low, s%high, residuals)
            return
         end if
         ! Without the entries of J, one product bounds |J| s from below.
         do j = 1, s%n
            test%z(j) = scattered_sign(j)*test%sizes(j)
         end do
         s%problem%host%input = c_loc(test%z)
         s%problem%host%output = c_loc(test%row_scale)
         call request_from_host(s%problem%host, request_product)
         test%row_scale(:s%m_nonlinear) = abs(test%row_scale(:s%m_nonlinear))
         call measure(test, s%x_trial, y, s%gradient, jty, s%g, f, [s%problem%linear], s%low, &
                      s%high, residuals)
      end associate
   end subroutine measure_residuals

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

   pure subroutine copy(n, source, destination)
      integer, intent(in) :: n
      real(dp), intent(in) :: source(n)
      real(dp), intent(out) :: destination(n)

      destination = source
   end subroutine copy

end module optimality
