!> The presolve rules: duplicate rows are merged, and once fixed variables are taken as constants,
!> empty rows are dropped and singleton rows become bounds.
module presolve
   use duplicate_rows, only: find_duplicates
   use kinds, only: dp, infinity, is_finite, long
   use matrices, only: column_of, matrix_t, row_of, row_t
   use reductions, only: reduction_t
   implicit none
   private
   public :: presolve_t, allocate_presolve, analyse_rows, presolve_limits, conflict_certificate

   !> A row that cannot be met within the limits of its component. It is not removed.
   type :: conflict_t
      integer :: row = 0, component = 0
      real(dp) :: factor = 0
      integer :: side = 0 !! 1 if it stays above its upper limit, -1 if below its lower
   end type conflict_t

   type :: presolve_t
      integer :: count = 0
      type(reduction_t), allocatable :: stack(:)
      type(conflict_t) :: conflict                  !! the first that was met, if any
      integer, allocatable :: original(:), table(:) !! see `find_duplicates`
      real(dp), allocatable :: factor(:)
   end type presolve_t

   !> A pass that fixes a variable is followed by another, up to this many.
   integer, parameter :: most_passes = 20
   !> A coefficient below this part of a fixed variable's would magnify the rounding of its term.
   real(dp), parameter :: least_pivot = 1.0e-4_dp

contains

   subroutine allocate_presolve(self, m, status)
      type(presolve_t), intent(out) :: self
      integer, intent(in) :: m
      integer, intent(out) :: status

      allocate (self%stack(m), self%original(m), self%factor(m), self%table(2*int(m, long) + 1), &
                stat=status)
   end subroutine allocate_presolve

   !> To be called whenever the matrix has changed.
   subroutine analyse_rows(self, rows)
      type(presolve_t), intent(inout) :: self
      type(matrix_t), intent(in) :: rows

      call find_duplicates(rows, self%original, self%factor, self%table)
   end subroutine analyse_rows

   !> Turns the user's limits, of the variables and then the rows, into the presolved ones. A row
   !> that would be violated by less than `tol` allows is no conflict.
   subroutine presolve_limits(self, rows, tol, lower, upper)
      type(presolve_t), intent(inout) :: self
      type(matrix_t), intent(in) :: rows
      real(dp), intent(in) :: tol
      real(dp), intent(inout), dimension(rows%columns + rows%rows) :: lower, upper

      real(dp) :: factor, constant, terms
      integer :: i, j, pass
      logical :: has_fixed

      self%count = 0
      self%conflict = conflict_t()
      associate (n => rows%columns)
         do i = 1, rows%rows
            if (self%original(i) > 0) call absorb(i, n + self%original(i), self%factor(i), 0.0_dp, &
                                                  0.0_dp)
         end do
         do pass = 1, most_passes
            has_fixed = .false.
            do i = 1, rows%rows
               if (.not. (is_finite(lower(n + i)) .or. is_finite(upper(n + i)))) cycle
               call find_singleton(row_of(rows, i), lower, upper, j, factor, constant, terms)
               if (j < 0) cycle
               call absorb(i, j, factor, constant, terms)
               if (j > 0) has_fixed = has_fixed .or. lower(j) >= upper(j)
            end do
            if (.not. has_fixed) exit
         end do
      end associate

   contains

      !> Removes row i, which is factor times component j plus a constant; j = 0 if it is empty.
      subroutine absorb(i, j, factor, constant, terms)
         integer, intent(in) :: i, j
         real(dp), intent(in) :: factor, constant, terms

         real(dp) :: least, most, violation, limit, implied(2)
         integer :: side

         associate (low => lower(rows%columns + i), high => upper(rows%columns + i))
            least = 0
            most = 0
            if (j > 0) least = min(factor*lower(j), factor*upper(j))
            if (j > 0) most = max(factor*lower(j), factor*upper(j))
            side = merge(1, -1, least + constant > high)
            limit = merge(high, low, side > 0)
            violation = side*(merge(least, most, side > 0) + constant - limit)
            if (violation > 0 .and. &
                violation > tol*min(max(1.0_dp, abs(limit)), terms + abs(limit - constant))/2) then
               if (self%conflict%row == 0) self%conflict = conflict_t(i, j, factor, side)
               return
            end if
            if (j > 0) then
               implied(1) = (merge(low, high, factor > 0) - constant)/factor
               implied(2) = (merge(high, low, factor > 0) - constant)/factor
               if (implied(1) > huge(tol) .or. implied(2) < -huge(tol)) return
               implied = min(max(implied, lower(j)), upper(j))
               self%count = self%count + 1
               self%stack(self%count) = reduction_t(i, j, factor, implied(1), implied(2), &
                                                    implied(1) > lower(j), implied(2) < upper(j))
               lower(j) = implied(1)
               upper(j) = implied(2)
            end if
            low = -infinity()
            high = infinity()
         end associate
      end subroutine absorb

   end subroutine presolve_limits

   !> The conflict as a candidate for a certificate of the presolved problem: (0, y).
   pure subroutine conflict_certificate(self, n, candidate)
      type(presolve_t), intent(in) :: self
      integer, intent(in) :: n
      real(dp), intent(out) :: candidate(:)

      associate (c => self%conflict)
         candidate = 0
         candidate(n + c%row) = c%side
         if (c%component > n) candidate(c%component) = -c%side*c%factor
      end associate
   end subroutine conflict_certificate

   !> The row's only variable that is not fixed, with its coefficient; or 0 if it has none, and -1
   !> if several, or if the coefficient is too small to divide by. The fixed ones sum to
   !> `constant`, and their magnitudes to `terms`.
   pure subroutine find_singleton(row, lower, upper, variable, factor, constant, terms)
      type(row_t), intent(in) :: row
      real(dp), contiguous, intent(in) :: lower(:), upper(:)
      integer, intent(out) :: variable
      real(dp), intent(out) :: factor, constant, terms

      real(dp) :: largest
      integer :: j, k

      largest = 0
      variable = 0
      factor = 0
      constant = 0
      terms = 0
      do k = 1, size(row%values)
         if (abs(row%values(k)) <= 0) cycle
         j = column_of(row, k)
         if (lower(j) >= upper(j)) then
            constant = constant + row%values(k)*lower(j)
            terms = terms + abs(row%values(k)*lower(j))
            if (abs(lower(j)) > 0) largest = max(largest, abs(row%values(k)))
         else if (variable == 0) then
            variable = j
            factor = row%values(k)
         else
            variable = -1
            return
         end if
      end do
      if (variable > 0 .and. abs(factor) < least_pivot*largest) variable = -1
   end subroutine find_singleton

end module presolve
