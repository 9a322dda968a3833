!> Applies the termination tests to the trial point of a program, and keeps the best point.
module optimality
   use, intrinsic :: iso_c_binding, only: c_loc
   use host, only: request_from_host, request_product
   use incumbent, only: incumbent_t, is_final, is_solution, offer
   use kinds, only: big, dp, is_finite
   use lbfgsb, only: project_gradient
   use records, only: inner_lbfgsb, operator_jacobian
   use starts, only: jacobian_of, start_t
   use termination, only: allow_for_zeros, kkt_test_t, largest_residual, measure, set_sizes
   use vectors, only: one_norm
   implicit none
   private
   public :: meets_known_optimum, measure_kkt, find_sizes, pseudorandom_sign

   !> Lowers the test's floors, since the scale of a variable that has not moved may be far off.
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
   elemental real(dp) function pseudorandom_sign(j)
      integer, intent(in) :: j

      real(dp) :: turns

      turns = j*0.6180339887498949_dp*(1 + mod(j, 1021))
      pseudorandom_sign = merge(1, -1, turns - aint(turns) < 0.5_dp)
   end function pseudorandom_sign

   !> Applies the termination test to (x_trial, y), and keeps the pair if it is the best. Unless
   !> `always`, a pair that is far from passing gets only its scaled KKT error. If the derivatives
   !> are finite differences that the host has not recomputed here, a pair that passes goes to
   !> `unverified` instead.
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
      call measure_kkt_error(s, y, jty, test%dual_scale, test%dual_error)
      associate (progress => s%progress, tol => s%settings%tol)
         progress%least_kkt_error = min(progress%least_kkt_error, progress%kkt_error)
         if (.not. (always .or. progress%kkt_error <= progress%test_threshold)) return
         call measure_residuals(s, test, y, jty)
         largest = largest_residual(progress%residuals)
         if (s%settings%inner == inner_lbfgsb) then
            progress%test_threshold = progress%kkt_error &
                                      *min(max(10*tol/max(largest, tiny(tol)), 0.1_dp), 2.0_dp)
         end if
         if (present(unverified) .and. largest <= tol) then
            call offer(unverified, progress%residuals, progress%kkt_error, tol, improves)
            ends = s%settings%inner == inner_lbfgsb .or. is_final(unverified, tol)
            return
         end if
         improves = largest <= tol .or. is_solution(progress%best, tol) .or. &
                    .not. progress%f > progress%feasible_f
         if (improves) call offer(progress%best, progress%residuals, progress%kkt_error, tol, &
                                  improves)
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
      test%feasibility = s%settings%feasibility
      test%noise = s%noise
      test%reference_size = abs(s%reference) + min(test%typical, 1.0_dp)
      test%reference_gradient = s%reference_gradient
      ! Differences resolve x no finer than their steps allow.
      test%curvature = max(s%hessian_terms, s%fd_change)
      if (s%problem%has_diagonal /= 0) then
         test%curvature = max(test%curvature, s%hessian_diagonal*test%sizes)
      end if
      associate (f => abs(s%progress%f), residuals => s%progress%residuals)
         if (s%problem%jacobian_form /= operator_jacobian) then
            call measure(test, s%x_trial, y, s%gradient, jty, s%g, f, &
                         [jacobian_of(s), s%problem%linear], s%low, s%high, residuals)
            return
         end if
         ! Without the entries of J, one product bounds |J| s from below.
         do j = 1, s%n
            test%z(j) = pseudorandom_sign(j)*test%sizes(j)
         end do
         s%problem%host%input = c_loc(test%z)
         s%problem%host%output = c_loc(test%row_scale)
         call request_from_host(s%problem%host, request_product)
         test%row_scale(:s%m_nonlinear) = abs(test%row_scale(:s%m_nonlinear))
         call measure(test, s%x_trial, y, s%gradient, jty, s%g, f, [s%problem%linear], s%low, &
                      s%high, residuals)
      end associate
   end subroutine measure_residuals

   !> The scaled KKT error: the max norm of stationarity, violation and complementarity.
   subroutine measure_kkt_error(s, y, jty, gradient, projected)
      type(start_t), intent(inout) :: s
      real(dp), intent(in) :: y(s%m), jty(s%n)
      real(dp), intent(out) :: gradient(s%n), projected(s%n) !! scratch

      real(dp) :: stationarity, rows, slack
      integer :: i, j

      gradient = s%gradient + jty
      call project_gradient(s%n, gradient, s%x_trial, s%lower, s%upper, projected)
      stationarity = 0
      do j = 1, s%n
         stationarity = max(stationarity, s%scale(j)*abs(projected(j)))
      end do
      rows = 0
      do i = 1, s%m
         slack = abs(s%g(i) - merge(s%row_upper(i), s%row_lower(i), y(i) > 0))/s%row_scale(i)
         rows = max(rows, max(s%g(i) - s%row_upper(i), s%row_lower(i) - s%g(i))/s%row_scale(i), &
                    min(slack, abs(y(i))*s%row_scale(i)/s%progress%kappa))
      end do
      s%progress%constraint_error = rows
      s%progress%kkt_error = max(stationarity/s%progress%kappa, rows)
      if (.not. is_finite(s%progress%kkt_error + one_norm(s%n, jty))) s%progress%kkt_error = big
   end subroutine measure_kkt_error

   pure subroutine copy(n, source, destination)
      integer, intent(in) :: n
      real(dp), intent(in) :: source(n)
      real(dp), intent(out) :: destination(n)

      destination = source
   end subroutine copy

end module optimality
