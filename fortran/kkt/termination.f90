!> The termination test of every solver.
!>
!> F is the gradient or operator, M its Jacobian, J that of the rows, and r = F + J'y + z. Once the
!> rounding and noise in each residual are taken off it, a point must pass two tests at t = tol.
!>
!> The usual test, in the user's own units, which no scaling can loosen:
!>
!>     a row's violation                 <=  t max(1, |its limit|)
!>     |r_j|                             <=  t max(1, |F|_inf, |q|_inf)
!>     sum |multiplier slack| + |r'x|    <=  t max(1, the objective's size)
!>
!> A componentwise backward error, after Oettli and Prager, for problems in small or unlike units.
!> With s = |x| plus a floor, as Arioli, Demmel and Duff have it:
!>
!>     a row's violation                 <=  t (|J| s)_i
!>     |r_j|                             <=  t (|F| + |M| s + |J'| |y| + a floor)_j
!>     a multiplier: its slack passes the first line, or its terms in r pass the second
!>
!> Far along a ray, rounding would excuse anything. So it is limited by the size of the terms at a
!> reference point, such as the start. That point has no other use, and only tightens the test.
module termination
   use kinds, only: big, dp, eps, is_finite, log_two
   use matrices, only: add_transposed_magnitudes, column_of, matrix_t, multiply_magnitudes, &
                       row_of, row_t
   implicit none
   private
   public :: kkt_test_t, residuals_t, allocate_test, allow_for_zeros, set_sizes, measure
   public :: largest_residual
   public :: rounding, feasibility_unknown, feasibility_sought, feasibility_known

   !> This part of the terms of a sum counts as its rounding error.
   real(dp), parameter :: rounding = 32*eps
   !> The floors: this part of the mean scaled size, and for x at least this part of its typical
   !> size, since a solution of 0 has no size of its own.
   real(dp), parameter :: floor_of_mean = 0.1_dp, floor_of_typical = 1.0e-4_dp
   !> Limits on rounding and noise. In r: as a part of F at the reference point, for an x of the
   !> same size and for a much larger one. In a row: as a part of max(1, |its limit|).
   real(dp), parameter :: most_dual_error = 1.0e-3_dp, most_far_error = 1.0e-5_dp
   real(dp), parameter :: most_primal_error = 1.0e-2_dp
   !> The most that the default tol leaves of an entry of x that should be 0.
   real(dp), parameter :: almost_zero = 1.0e-10_dp

   !> Rounding beyond its limit could hide a conflict among the rows. What it counts for:
   enum, bind(c)
      enumerator :: feasibility_unknown = 0 !! against a row that it could carry past a limit
      enumerator :: feasibility_known       !! in a row's favour
      enumerator :: feasibility_sought      !! nothing, beyond one rounding at the reference point
   end enum

   !> Each is the least tol at which something would pass.
   type, bind(c) :: residuals_t
      real(dp) :: primal, dual, gap !! by both tests; dual and gap are cut off at 1
      real(dp) :: usual, backward   !! all three, by one test
      real(dp) :: attainable        !! rounding and noise, where they exceed their limits; else 0
      real(dp) :: dual_with_rounding !! the usual one, if rounding makes it large; else 0
   end type residuals_t

   !> The caller sets all but the results and the work arrays.
   type :: kkt_test_t
      integer :: n, m
      real(dp), allocatable :: typical(:)     !! the size that the scaling expects of each x
      real(dp), allocatable :: probability(:) !! by which each entry of F is weighted; else 1
      real(dp), allocatable :: reference_size(:), reference_gradient(:) !! magnitudes of x and F
      real(dp), allocatable :: sizes(:)       !! s, from `set_sizes`
      real(dp), allocatable :: curvature(:)   !! an estimate of |M| s, if `measure` gets no M
      real(dp), allocatable :: noise(:)       !! the error in each r_j, beyond rounding
      real(dp) :: precision = eps             !! of the user's functions
      real(dp) :: floor_factor = 1            !! on the floors from means; less for a rough scaling
      !> For F = M x + q: the unweighted max norm of q, and |q'x|. Otherwise 0, and huge.
      real(dp) :: q_norm = 0, linear_term = big
      integer :: feasibility = feasibility_unknown
      real(dp), allocatable :: z(:)           !! result: the multipliers of the bounds
      real(dp), allocatable :: dual_scale(:), dual_error(:), row_scale(:), row_error(:)
   end type kkt_test_t

contains

   subroutine allocate_test(self, n, m, status)
      type(kkt_test_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      self%n = n
      self%m = m
      allocate (self%typical(n), self%probability(n), self%reference_size(n), &
                self%reference_gradient(n), self%sizes(n), self%curvature(n), self%noise(n), &
                self%z(n), self%dual_scale(n), self%dual_error(n), self%row_scale(m), &
                self%row_error(m), stat=status)
      if (status /= 0) return
      self%probability = 1
      self%curvature = 0
      self%noise = 0
   end subroutine allocate_test

   elemental real(dp) function largest_residual(self)
      type(residuals_t), intent(in) :: self

      largest_residual = max(self%primal, self%dual, self%gap)
   end function largest_residual

   !> For typical sizes that were guessed from x itself, as when a given point is only tested. An
   !> entry that is almost 0 says nothing of its variable's size.
   pure subroutine allow_for_zeros(self, x, lower, upper)
      type(kkt_test_t), intent(inout) :: self
      real(dp), intent(in), dimension(self%n) :: x, lower, upper

      where (abs(x) < almost_zero*max(maxval(abs(x)), 1.0_dp)) self%typical = &
         max(self%typical, min(upper - lower, 1.0_dp))
   end subroutine allow_for_zeros

   !> The floors are bounded in the user's units, so that a poor scaling cannot void the test.
   pure subroutine set_sizes(self, x)
      type(kkt_test_t), intent(inout) :: self
      real(dp), intent(in) :: x(self%n)

      real(dp) :: mean

      mean = self%floor_factor*sum(abs(x)/self%typical)/self%n
      self%sizes = abs(x) + max(min(floor_of_mean*mean*self%typical, 1.0_dp), &
                                floor_of_typical*min(self%typical, 1.0_dp))
   end subroutine set_sizes

   !> Requires `set_sizes`, and that x is inside its bounds. `blocks` are the Jacobians of the last
   !> rows; for any before them, the caller has put an estimate of |J| s in self%row_scale.
   subroutine measure(self, x, y, operator, jty, g, objective, blocks, lower, upper, residuals, &
                      matrix)
      type(kkt_test_t), intent(inout) :: self
      real(dp), intent(in) :: x(self%n), y(self%m)
      real(dp), intent(in) :: operator(self%n), jty(self%n), g(self%m) !! F, J'y and the rows at x
      real(dp), intent(in) :: objective                                !! its size
      type(matrix_t), intent(in) :: blocks(:)
      real(dp), intent(in) :: lower(self%n + self%m), upper(self%n + self%m)
      type(residuals_t), intent(out) :: residuals
      type(matrix_t), intent(in), optional :: matrix                   !! M

      real(dp) :: usual(3), backward(3), duality_gap, objective_unit, dual_error, attainable
      real(dp) :: dual_with_rounding
      real(dp) :: size_ratio !! of x at the reference point to x here, at most 1

      size_ratio = min(minval(self%reference_size/self%sizes), 1.0_dp)
      call sum_row_terms(self, x, y, g, blocks)
      call sum_dual_terms(self, x, operator, jty, matrix)
      usual = 0
      backward = 0
      call measure_variables(self, x, operator, jty, lower, upper, usual(2), backward(2), &
                             backward(3), duality_gap, dual_with_rounding)
      call measure_rows(self, y, g, blocks, lower(self%n + 1:), upper(self%n + 1:), size_ratio, &
                        usual(1), backward(1), backward(3), duality_gap, attainable)
      call compare_with_reference(self, operator, lower, upper, size_ratio, objective_unit, &
                                  dual_error)
      usual(3) = duality_gap/max(objective, 1.0_dp)

      residuals%primal = max(usual(1), min(backward(1), 1.0_dp), attainable)
      residuals%dual = min(max(usual(2), backward(2), dual_error), 1.0_dp)
      residuals%gap = min(max(duality_gap/max(objective, objective_unit), backward(3)), 1.0_dp)
      residuals%usual = maxval(usual)
      residuals%backward = maxval(backward)
      residuals%dual_with_rounding = merge(dual_with_rounding, 0.0_dp, dual_with_rounding &
                                           > most_dual_error)
      residuals%attainable = min(max(attainable, dual_error), 1.0_dp)
      if (.not. is_finite(objective + sum(self%dual_error + abs(jty) + self%sizes) &
                          + sum(self%row_error + abs(y)))) then
         residuals = residuals_t(big, big, big, big, big, 0, 0)
      end if
   end subroutine measure

   !> Sets |J| s and the rounding of each row, and leaves |J'| |y| in self%dual_scale.
   subroutine sum_row_terms(self, x, y, g, blocks)
      type(kkt_test_t), intent(inout) :: self
      real(dp), intent(in) :: x(self%n), y(self%m), g(self%m)
      type(matrix_t), intent(in) :: blocks(:)

      integer :: b, first, last

      self%dual_scale = 0
      last = self%m
      do b = size(blocks), 1, -1
         first = last - blocks(b)%rows + 1
         call multiply_magnitudes(blocks(b), self%sizes, self%row_scale(first:last))
         call multiply_magnitudes(blocks(b), x, self%row_error(first:last))
         call add_transposed_magnitudes(blocks(b), y(first:last), self%dual_scale)
         last = first - 1
      end do
      self%row_error(:last) = self%row_scale(:last)
      self%row_error = rounding*(self%precision/eps)*(self%row_error + abs(g))
   end subroutine sum_row_terms

   !> Sets the error of each r_j, and the scale of its backward error. Multipliers that cancel one
   !> another would excuse anything, so their terms count for no more than the largest of F's.
   subroutine sum_dual_terms(self, x, operator, jty, matrix)
      type(kkt_test_t), intent(inout) :: self
      real(dp), intent(in), dimension(self%n) :: x, operator, jty
      type(matrix_t), intent(in), optional :: matrix

      real(dp) :: terms, mean, largest, unit
      integer :: j, nonzeros

      if (present(matrix)) then
         call multiply_magnitudes(matrix, self%sizes, self%curvature)
         call multiply_magnitudes(matrix, x, self%dual_error)
      else
         self%dual_error = self%curvature
      end if
      mean = 0
      largest = 0
      nonzeros = 0
      do j = 1, self%n
         terms = (abs(operator(j)) + self%curvature(j))*(self%typical(j)/self%probability(j))
         if (.not. terms > 0) cycle
         mean = mean + log_two(terms)
         nonzeros = nonzeros + 1
         largest = max(largest, terms)
      end do
      ! A geometric mean, so that one variable with a poor scale cannot raise the floor of all.
      mean = self%floor_factor*2**(mean/max(nonzeros, 1))*nonzeros/self%n
      do j = 1, self%n
         terms = max(self%dual_scale(j), abs(jty(j)))
         unit = self%probability(j)/self%typical(j)
         self%dual_error(j) = rounding*(self%precision/eps) &
                              *(abs(operator(j)) + self%dual_error(j) + terms) + self%noise(j)
         self%dual_scale(j) = abs(operator(j)) + self%curvature(j) + min(terms, largest*unit) &
                              + mean*unit
      end do
      ! Where F vanishes altogether, x needs only to be feasible.
      if (largest <= 0) self%dual_scale = big
   end subroutine sum_dual_terms

   !> Each -(F + J'y)_j is taken as a residual or as the multiplier of a bound, whichever passes
   !> sooner. A slack is measured against the width of the bounds, if that is less than s.
   pure subroutine measure_variables(self, x, operator, jty, lower, upper, usual, backward, &
                                     complementarity, duality_gap, dual_with_rounding)
      type(kkt_test_t), intent(inout) :: self
      real(dp), intent(in), dimension(self%n) :: x, operator, jty, lower, upper
      real(dp), intent(inout) :: usual, backward, complementarity
      real(dp), intent(out) :: duality_gap
      !> the largest r_j, rounding and all, by the usual test
      real(dp), intent(out) :: dual_with_rounding

      real(dp) :: norm, most_error, r, error, excess, slack, relative_slack, inner, inner_error
      integer :: j

      norm = max(1.0_dp, self%q_norm, maxval(abs(operator)/self%probability))
      most_error = most_dual_error*max(norm, maxval(self%reference_gradient/self%probability))
      duality_gap = 0
      dual_with_rounding = 0
      inner = 0
      inner_error = 0
      do j = 1, self%n
         r = operator(j) + jty(j)
         error = min(self%dual_error(j), most_error*self%probability(j))
         excess = max(abs(r) - error, 0.0_dp)
         slack = max(merge(upper(j) - x(j), x(j) - lower(j), r < 0) - rounding*abs(x(j)), 0.0_dp)
         relative_slack = ratio(slack, min(self%sizes(j), upper(j) - lower(j)))
         if (relative_slack <= ratio(excess, min(norm*self%probability(j), &
                                                 self%dual_scale(j)))) then
            self%z(j) = -r
            complementarity = max(complementarity, relative_slack)
            duality_gap = duality_gap + abs(r)*slack
         else
            self%z(j) = 0
            usual = max(usual, excess/(norm*self%probability(j)))
            backward = max(backward, ratio(excess, self%dual_scale(j)))
            dual_with_rounding = max(dual_with_rounding, abs(r)/(norm*self%probability(j)))
            inner = inner + r*x(j)
            inner_error = inner_error + error*abs(x(j))
         end if
      end do
      ! Far out on a face of solutions, rounding would excuse any error in the objective.
      inner_error = min(inner_error, max(most_far_error*self%linear_term, most_dual_error))
      duality_gap = duality_gap + max(abs(inner) - inner_error, 0.0_dp)
   end subroutine measure_variables

   subroutine measure_rows(self, y, g, blocks, lower, upper, size_ratio, usual, backward, &
                           complementarity, duality_gap, attainable)
      type(kkt_test_t), intent(in) :: self
      real(dp), intent(in), dimension(self%m) :: y, g, lower, upper
      type(matrix_t), intent(in) :: blocks(:)
      real(dp), intent(in) :: size_ratio
      real(dp), intent(inout) :: usual, backward, complementarity, duality_gap
      real(dp), intent(out) :: attainable

      real(dp) :: violation, error, unit, slack, relative_slack
      integer :: i

      attainable = 0
      do i = 1, self%m
         error = self%row_error(i)
         violation = max(g(i) - upper(i), lower(i) - g(i))
         if (violation + error > 0) then
            unit = max(1.0_dp, abs(merge(upper(i), lower(i), g(i) - upper(i) >= violation)))
            if (error > most_primal_error*unit) then
               if (self%feasibility == feasibility_unknown) attainable = max(attainable, error/unit)
               if (self%feasibility == feasibility_sought) then
                  error = max(most_primal_error*unit, size_ratio*error*(eps/rounding))
               end if
            end if
            usual = max(usual, (violation - error)/unit)
            backward = max(backward, ratio(violation - error, self%row_scale(i)))
         end if
         if (abs(y(i)) <= 0) cycle
         slack = max(abs(g(i) - merge(upper(i), lower(i), y(i) > 0)) - error, 0.0_dp)
         duality_gap = duality_gap + abs(y(i))*slack
         relative_slack = ratio(slack, self%row_scale(i))
         if (relative_slack <= complementarity) cycle
         complementarity = max(complementarity, &
                               min(relative_slack, largest_term(self, blocks, i, y(i))))
      end do
   end subroutine measure_rows

   !> The largest backward error that dropping the multiplier y of row i would add to an r_j.
   real(dp) function largest_term(self, blocks, i, y) result(largest)
      type(kkt_test_t), intent(in) :: self
      type(matrix_t), intent(in) :: blocks(:)
      integer, intent(in) :: i
      real(dp), intent(in) :: y

      type(row_t) :: row
      integer :: b, before, k

      largest = big
      before = self%m
      do b = size(blocks), 1, -1
         before = before - blocks(b)%rows
         if (i <= before) cycle
         row = row_of(blocks(b), i - before)
         largest = 0
         do k = 1, size(row%values)
            largest = max(largest, ratio(abs(y*row%values(k)), self%dual_scale(column_of(row, k))))
         end do
         return
      end do
   end function largest_term

   !> Estimates the terms of F at the reference point, as |F| there and here plus |M| s shrunk to
   !> its size. Their product with s is a unit for the objective, which replaces the 1 in the test
   !> of the gap if it is smaller. `error` is the rounding and noise in r over those terms, in the
   !> scaled max norm, if that exceeds its limit; and else 0.
   pure subroutine compare_with_reference(self, operator, lower, upper, size_ratio, &
                                          objective_unit, error)
      type(kkt_test_t), intent(in) :: self
      real(dp), intent(in) :: operator(self%n), lower(self%n), upper(self%n), size_ratio
      real(dp), intent(out) :: objective_unit, error

      real(dp) :: terms, largest, unit
      integer :: j

      objective_unit = 0
      largest = 0
      error = 0
      do j = 1, self%n
         terms = self%reference_gradient(j) + abs(operator(j)) + size_ratio*self%curvature(j)
         objective_unit = objective_unit + terms*self%sizes(j)
         unit = self%typical(j)/self%probability(j)
         largest = max(largest, terms*unit)
         if (lower(j) >= upper(j) .or. abs(self%z(j)) > self%dual_error(j)) cycle
         error = max(error, self%dual_error(j)*unit)
      end do
      objective_unit = merge(min(objective_unit, 1.0_dp), 1.0_dp, objective_unit > 0)
      if (largest <= 0) largest = maxval(self%typical/self%probability)
      error = error/largest
      if (error <= max(size_ratio*most_dual_error, most_far_error)) error = 0
   end subroutine compare_with_reference

   !> At most 1e100, even for a scale of 0 or an infinite excess; 0 unless the excess is positive.
   elemental real(dp) function ratio(excess, scale)
      real(dp), intent(in) :: excess, scale

      ratio = 0
      if (excess > 0) ratio = min(excess/min(max(scale, tiny(scale)), big), 1.0e100_dp)
   end function ratio

end module termination
