!> Scales for L-BFGS-B, which equilibrate the Hessian of phi without its entries.
!>
!> The change in the gradient over a random step estimates the norm of each row of the Hessian, and
!> each scale is divided by the root of that: Ruiz's iteration, made matrix-free as by Bradley and
!> Murray. The steps of L-BFGS-B itself would not do, since they favour a few variables.
module hessian_scaling
   use equilibration, only: power_of_two
   use kinds, only: dp, is_finite, log_two, long
   use optimality, only: pseudorandom_sign
   use starts, only: start_t
   use subproblem, only: subproblem_t
   use vectors, only: one_norm
   implicit none
   private
   public :: equilibrate_hessian, next_equilibration

   !> The random steps for one estimate, and the most estimates at one point.
   integer, parameter :: probes = 4, max_rounds = 8
   !> New scales cost L-BFGS-B its pairs, and it copes with a few outlying eigenvalues. So they are
   !> taken if this fraction of them is off by the first factor, or if any is off by the second.
   !> With rows the first is doubled, since the penalty's terms come and go with the active set.
   real(dp), parameter :: bad_fraction = 0.03_dp, bad_ratio = 2, worst_ratio = 16
   !> One round changes a scale by at most this factor.
   real(dp), parameter :: largest_revision = 1.0e4_dp

contains

   !> The evaluations at which the scales are next examined. If they are good, that costs at most
   !> a tenth of the evaluations, and ever less in a long solve.
   pure integer(long) function next_equilibration(s)
      type(start_t), intent(in) :: s

      next_equilibration = s%progress%scaled_at + max(10_long*(probes + 1), s%progress%scaled_at/4)
   end function next_equilibration

   !> Revises the scales if they are bad. Requires phi's gradient at the trial point, and ends by
   !> evaluating that point again.
   subroutine equilibrate_hessian(phi, x, value, gradient, point, change, revised)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(out), dimension(phi%start%n) :: x, point, change !! scratch
      real(dp), intent(inout) :: value, gradient(phi%start%n)
      logical, intent(out) :: revised

      integer :: round

      associate (s => phi%start, factors => change)
         x = s%x_trial
         revised = .false.
         do round = 1, max_rounds
            call probe_hessian(phi, x, gradient, point, change)
            if (phi%halted) return
            call find_factors(s, x, factors)
            if (.not. is_badly_scaled(factors, merge(2*bad_ratio, bad_ratio, s%m > 0))) exit
            s%scale = power_of_two(s%scale*factors)
            s%least_gradient = 0
            s%progress%curvature = 0
            revised = .true.
         end do
         call phi%evaluate(s%n, x, value, gradient)
         s%progress%scaled_at = s%progress%evaluations
      end associate
   end subroutine equilibrate_hessian

   !> Sets `sum_dx` and `sum_dgradient` from short random steps, alike in the scaled variables. None
   !> goes more than halfway to a bound, where phi may have a pole.
   subroutine probe_hessian(phi, x, gradient, point, change)
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in), dimension(phi%start%n) :: x, gradient
      real(dp), intent(out), dimension(phi%start%n) :: point, change

      integer(long), parameter :: prime = 997
      real(dp) :: length, step, below, above, value
      integer :: probe, j, seed

      associate (s => phi%start)
         length = sum(abs(x)/s%scale)/s%n
         if (length <= 0) length = s%progress%length
         length = length*s%problem%precision**(1/3.0_dp)
         s%sum_dx = 0
         s%sum_dgradient = 0
         do probe = 1, probes
            seed = int(mod(101*s%progress%evaluations, prime))
            do j = 1, s%n
               ! Unequal lengths keep the terms of a row from cancelling exactly.
               step = length*s%scale(j)*pseudorandom_sign(j + seed) &
                      *(1 + mod(int(j + seed, long)**2, prime)/real(prime, dp))
               below = (s%lower(j) - x(j))/2
               above = (s%upper(j) - x(j))/2
               if (step < below .or. step > above) step = sign(step, above + below)
               point(j) = x(j) + min(max(step, below), above)
            end do
            call phi%evaluate(s%n, point, value, change)
            if (phi%halted) return
            if (is_finite(value + one_norm(s%n, change))) then
               s%sum_dx = s%sum_dx + abs(point - x)
               s%sum_dgradient = s%sum_dgradient + max(abs(change - gradient) - 2*s%noise, 0.0_dp)
            else
               length = length/largest_revision
            end if
         end do
      end associate
   end subroutine probe_hessian

   !> The factors on the scales that would make the curvatures alike. Their geometric mean is 1.
   pure subroutine find_factors(s, x, factors)
      type(start_t), intent(in) :: s
      real(dp), intent(in) :: x(s%n)
      real(dp), intent(out) :: factors(s%n)

      real(dp) :: total, typical
      integer :: j

      total = 0
      factors = 0
      do j = 1, s%n
         if (s%sum_dgradient(j) > 0) factors(j) = sqrt(s%sum_dx(j)/s%sum_dgradient(j))/s%scale(j)
         if (.not. is_finite(factors(j))) factors(j) = 0
         if (factors(j) > 0) total = total + log_two(factors(j))
      end do
      typical = 2**(total/max(count(factors > 0), 1))
      do j = 1, s%n
         factors(j) = factors(j)/typical
         ! If a gradient stays nonzero, yet shows no curvature, the scale is far too small.
         if (factors(j) <= 0) factors(j) = merge(largest_revision, 1.0_dp, s%least_gradient(j) > 0)
         ! A linear variable at its bound has only the proximal term, which would follow its scale.
         if (x(j) <= s%lower(j) .or. x(j) >= s%upper(j)) then
            if (s%least_gradient(j) <= 0) factors(j) = min(factors(j), 1.0_dp)
         end if
      end do
      factors = min(max(factors, 1/largest_revision), largest_revision)
   end subroutine find_factors

   pure logical function is_badly_scaled(factors, ratio)
      real(dp), intent(in) :: factors(:), ratio

      is_badly_scaled = count(max(factors, 1/factors) >= ratio) > bad_fraction*size(factors) &
                        .or. any(max(factors, 1/factors) >= worst_ratio)
   end function is_badly_scaled

end module hessian_scaling
