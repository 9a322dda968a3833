!> The stopping tests, and the record of the best point.
!>
!> Each KKT residual is divided by a unit. The unit is the conventional one (1, or
!> the size of the terms) unless the problem's own scale is smaller, so that tiny
!> units excuse nothing; and it is never so small that rounding alone fails the test.
module optimality
   use kinds, only: big, dp, is_finite
   use lbfgsb, only: least_norm
   use records, only: inner_constant
   use starts, only: jacobian_terms, start_t
   use vectors, only: one_norm
   implicit none
   private
   public :: meets_known_optimum, measure_kkt

   !> Where the gradient vanishes at the solution, its unit is this part of the largest seen.
   real(dp), parameter :: vanishing_share = 1.0e-3_dp
   !> No unit is below this part of the terms that cancel in its residual.
   real(dp), parameter :: least_share = 1.0e-4_dp
   !> A residual of this many rounding errors counts as zero.
   real(dp), parameter :: rounding_errors = 100
   !> Far enough along a ray, rounding drowns any slope. So one rounding error counts for
   !> no more than this part of the gradients near the start.
   real(dp), parameter :: most_rounding = 1.0e-9_dp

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

   !> Measures the relative KKT residuals of (x_trial, y), and keeps the pair if it is the best.
   !> Unless `always`, a pair that fails the dual test is not measured further.
   subroutine measure_kkt(start, y, force, always, z, terms, is_solved)
      type(start_t), intent(inout) :: start
      real(dp), intent(in) :: y(start%m)
      real(dp), intent(in) :: force(start%n)               !! J'y
      logical, intent(in) :: always
      real(dp), intent(out) :: z(start%n), terms(start%m)  !! scratch
      logical, intent(out) :: is_solved

      real(dp) :: primal, dual, gap, floor, noise_floor, residual, complementarity

      is_solved = .false.
      call dual_floors(start, force, z, floor, noise_floor)
      if (start%settings%inner == inner_constant) call lean_on_bounds(start, force, floor, z)
      dual = dual_residual(start%n, start%gradient, force, z, floor, start%progress%gradient_noise)
      if (.not. (always .or. dual <= start%settings%tol)) return

      call jacobian_terms(start, terms)
      primal = primal_residual(start, terms)
      call measure_gap(start, y, force, z, terms, floor, noise_floor, gap, complementarity)
      residual = max(primal, dual, gap)
      if (.not. is_finite(primal + dual + gap + start%progress%f + one_norm(start%n, force) &
                          + one_norm(start%m, start%g))) residual = big
      is_solved = residual <= start%settings%tol

      associate (progress => start%progress)
         progress%residual = residual
         progress%primal = primal
         progress%dual = dual
         progress%gap = gap
         progress%slackness = max(primal, complementarity)
         if (.not. residual <= progress%best_residual) return
         progress%best_f = progress%f
         progress%best_residual = residual
         progress%best_primal = primal
         progress%best_dual = dual
         progress%best_gap = gap
      end associate
      call copy(start%n, start%x_trial, start%x_best)
      call copy(start%m, y, start%y_best)
      call copy(start%n, z, start%z_best)
   end subroutine measure_kkt

   !> The multipliers z of the bounds that hold, and the least unit for a component of
   !> the gradient, of which noise_floor is the part owed to rounding and differencing.
   pure subroutine dual_floors(start, force, z, floor, noise_floor)
      type(start_t), intent(in) :: start
      real(dp), intent(in) :: force(start%n)
      real(dp), intent(out) :: z(start%n), floor, noise_floor

      real(dp) :: terms, seen, noise, w, sensitivity
      integer :: j

      terms = 0
      do j = 1, start%n
         w = start%gradient(j) + force(j)
         z(j) = least_norm(w, start%x_trial(j), start%lower(j), start%upper(j)) - w
         ! A steep variable that rests on its bound must not excuse the others.
         terms = max(terms, merge(0.0_dp, max(abs(start%gradient(j)), abs(force(j))), &
                                  abs(z(j)) > 0))
      end do
      associate (progress => start%progress, precision => start%problem%precision)
         sensitivity = progress%sensitivity
         if (progress%home_gradient > 0) then
            sensitivity = min(sensitivity, most_rounding/precision*progress%home_gradient)
         end if
         seen = max(progress%largest_gradient, sensitivity)
         if (seen <= 0) seen = 1
         noise = 10*progress%gradient_noise + rounding_errors*precision*(sensitivity + terms)
      end associate
      noise_floor = min(noise/start%settings%tol, max(min(1.0_dp, seen), sensitivity, terms))
      floor = max(min(1.0_dp, max(terms, vanishing_share*seen)), least_share*terms, noise_floor)
   end subroutine dual_floors

   !> Interior iterates only near their bounds. Lets such a bound take up the gradient,
   !> at the price of its share in the gap.
   pure subroutine lean_on_bounds(start, force, floor, z)
      type(start_t), intent(in) :: start
      real(dp), intent(in) :: force(start%n), floor
      real(dp), intent(inout) :: z(start%n)

      real(dp) :: w
      integer :: j

      do j = 1, start%n
         w = start%gradient(j) + force(j)
         if (abs(w) <= start%settings%tol*max(abs(start%gradient(j)), floor)/2) cycle
         if (is_finite(merge(start%lower(j), start%upper(j), w > 0))) z(j) = -w
      end do
   end subroutine lean_on_bounds

   pure real(dp) function dual_residual(n, gradient, force, z, floor, noise) result(dual)
      integer, intent(in) :: n
      real(dp), intent(in) :: gradient(n), force(n), z(n), floor, noise

      integer :: j

      dual = 0
      do j = 1, n
         dual = max(dual, max(abs(gradient(j) + force(j) + z(j)), noise) &
                    /max(abs(gradient(j)), abs(force(j)), floor))
      end do
   end function dual_residual

   pure real(dp) function primal_residual(start, terms) result(primal)
      type(start_t), intent(in) :: start
      real(dp), intent(in) :: terms(start%m)

      real(dp) :: violation, limit, natural, share
      integer :: i

      share = max(least_share, min(rounding_errors*start%problem%precision/start%settings%tol, &
                                   1.0_dp))
      primal = 0
      do i = 1, start%m
         violation = max(start%g(i) - start%row_upper(i), start%row_lower(i) - start%g(i))
         if (violation <= 0) cycle
         limit = abs(merge(start%row_upper(i), start%row_lower(i), start%g(i) > start%row_upper(i)))
         natural = max(terms(i), limit, start%row_scale(i)*extent(start), tiny(1.0_dp))
         primal = max(primal, violation/max(min(max(1.0_dp, limit), natural), share*terms(i)))
      end do
   end function primal_residual

   !> Complementarity plus |x'(dual residual)|: for a QP, a bound on the duality gap.
   pure subroutine measure_gap(start, y, force, z, terms, floor, noise_floor, gap, complementarity)
      type(start_t), intent(in) :: start
      real(dp), intent(in) :: y(start%m), force(start%n), z(start%n), terms(start%m)
      real(dp), intent(in) :: floor, noise_floor
      real(dp), intent(out) :: gap, complementarity

      real(dp) :: inner, natural, size_of_x, row_terms, share, unit
      integer :: i, j

      gap = 0
      inner = 0
      natural = 0
      row_terms = 0
      do j = 1, start%n
         associate (x => start%x_trial(j))
            inner = inner + x*(start%gradient(j) + force(j) + z(j))
            natural = natural + abs(x*start%gradient(j))
            if (abs(z(j)) <= 0) cycle
            gap = gap + abs(z(j)*(x - merge(start%upper(j), start%lower(j), z(j) > 0)))
         end associate
      end do
      do i = 1, start%m
         if (abs(y(i)) <= 0) cycle
         gap = gap + abs(y(i)*(start%g(i) &
                               - merge(start%row_upper(i), start%row_lower(i), y(i) > 0)))
         row_terms = row_terms + abs(y(i))*terms(i)
      end do
      complementarity = gap
      gap = gap + abs(inner)
      if (gap <= 0) return
      size_of_x = max(one_norm(start%n, start%x_trial), extent(start))
      natural = natural + floor*size_of_x
      ! A QP comes without its constant term, which may cancel most of f.
      share = merge(0.05_dp, 0.5_dp, start%settings%inner == inner_constant)
      unit = max(min(max(1.0_dp, share*abs(start%progress%f)), natural), noise_floor*size_of_x, &
                 min(start%problem%precision/start%settings%tol, 1.0_dp)*row_terms, tiny(1.0_dp))
      gap = gap/unit
      complementarity = complementarity/unit
   end subroutine measure_gap

   !> A length for solutions at the origin: the largest x seen, up to the expected size.
   pure real(dp) function extent(start)
      type(start_t), intent(in) :: start

      extent = min(start%problem%length, start%progress%largest_x)
   end function extent

   pure subroutine copy(n, source, destination)
      integer, intent(in) :: n
      real(dp), intent(in) :: source(n)
      real(dp), intent(out) :: destination(n)

      destination = source
   end subroutine copy

end module optimality
