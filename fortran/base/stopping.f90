!> The stopping test of every solver, component by component.
!>
!> Each variable and row has a position, which must lie within its limits, and a force, which
!> must vanish unless the position is at the limit to which the force points. A variable's force
!> is -(F + J'y), and a row's is its multiplier. What a component may miss by is its own:
!>
!>     x_j:        its leeway, from `leeway_of`;
!>     its force:  tol times F_j, a hundredth of that of each term of J'y, and what the leeway
!>                 of x changes it by;
!>     a row:      what the leeway of x changes it by;
!>     y_i:        as much as disturbs no variable's force by more than that may miss by.
!>
!> No allowance depends on a unit or an origin, except through rounding. A residual is tol times
!> the largest ratio of a miss to its allowance, so the test holds if each is at most tol.
module stopping
   use kinds, only: big, dp, eps, is_finite
   use matrices, only: add_transposed_magnitudes, matrix_t, multiply_magnitudes, row_of, row_t
   implicit none
   private
   public :: ledger_t, allocate_ledger, leeway_of, open_ledger, close_ledger
   public :: primal, dual, gap, rounding

   !> The three residuals: violated limits, forces on variables, and multipliers of slack rows.
   integer, parameter :: primal = 1, dual = 2, gap = 3
   !> This relative error counts as rounding.
   real(dp), parameter :: rounding = 32*eps

   !> Each array holds the variables, then the rows.
   type :: ledger_t
      integer :: n, m
      real(dp), allocatable :: position(:), force(:)
      real(dp), allocatable :: leeway(:), play(:) !! the allowances of each
      real(dp), allocatable :: scratch(:)
   end type ledger_t

contains

   subroutine allocate_ledger(self, n, m, status)
      type(ledger_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      self%n = n
      self%m = m
      allocate (self%position(n + m), self%force(n + m), self%leeway(n + m), self%play(n + m), &
                self%scratch(m), stat=status)
   end subroutine allocate_ledger

   !> How far a variable may be from where it should be. A start may be any distance off, so the
   !> distance travelled, `reach`, counts for tol^2 alone.
   elemental real(dp) function leeway_of(x, reach, tol)
      real(dp), intent(in) :: x, reach, tol

      leeway_of = max(tol**2, rounding)*reach + rounding*abs(x)
   end function leeway_of

   !> Enters the pair (x, y), with no allowance but for the terms of F.
   !>
   !> The caller then sets the leeway of x, and adds to `play` its effect on each force and the
   !> noise in that force. It may do the same for rows.
   pure subroutine open_ledger(self, x, y, operator, pull, g, tol)
      type(ledger_t), intent(inout) :: self
      real(dp), intent(in) :: x(self%n), y(self%m), g(self%m), tol
      real(dp), intent(in) :: operator(self%n), pull(self%n) !! F(x), and J'y

      associate (n => self%n)
         self%position(:n) = x
         self%position(n + 1:) = g
         self%force(:n) = -(operator + pull)
         self%force(n + 1:) = y
         self%play(:n) = max(tol, rounding)*max(abs(operator), abs(pull))
         self%play(n + 1:) = 0
         self%leeway(n + 1:) = 0
      end associate
   end subroutine open_ledger

   !> Completes the allowances and gives the residuals, with the multipliers z of the bounds.
   !> `blocks` are the Jacobians of the last rows. The caller has allowed for any others.
   subroutine close_ledger(self, blocks, lower, upper, tol, z, residuals)
      type(ledger_t), intent(inout) :: self
      type(matrix_t), intent(in) :: blocks(:)
      real(dp), intent(in) :: lower(self%n + self%m), upper(self%n + self%m), tol
      real(dp), intent(out) :: z(self%n), residuals(3)

      real(dp) :: loose, tight, total
      integer :: j

      call allow_for_rows(self, blocks, tol)
      residuals = 0
      total = 0
      do j = 1, self%n + self%m
         associate (at => self%position(j), force => self%force(j))
            total = total + (abs(at) + abs(force) + self%leeway(j) + self%play(j))
            if (j > self%n) self%leeway(j) = self%leeway(j) + rounding*abs(at)
            tight = ratio(max(at - upper(j), lower(j) - at), self%leeway(j))
            residuals(primal) = max(residuals(primal), tight)
            tight = ratio(abs(at - merge(upper(j), lower(j), force > 0)), self%leeway(j))
            if (j <= self%n) then
               loose = ratio(abs(force), self%play(j))
               z(j) = merge(force, 0.0_dp, tight < loose)
               residuals(dual) = max(residuals(dual), min(loose, tight))
            else if (abs(force) > 0 .and. tight > residuals(gap)) then
               loose = ratio(abs(force), max(self%play(j), harmless(self, blocks, j)))
               residuals(gap) = max(residuals(gap), min(loose, tight))
            end if
         end associate
      end do
      residuals = tol*residuals
      if (.not. is_finite(total)) residuals = big
   end subroutine close_ledger

   subroutine allow_for_rows(self, blocks, tol)
      type(ledger_t), intent(inout) :: self
      type(matrix_t), intent(in) :: blocks(:)
      real(dp), intent(in) :: tol

      integer :: b, first, last

      last = self%n + self%m
      do b = size(blocks), 1, -1
         first = last - blocks(b)%rows + 1
         associate (scratch => self%scratch(:blocks(b)%rows))
            scratch = max(tol/100, rounding)*abs(self%force(first:last)) + self%play(first:last)
            call add_transposed_magnitudes(blocks(b), scratch, self%play(:self%n))
            call multiply_magnitudes(blocks(b), self%leeway(:self%n), scratch)
            self%leeway(first:last) = self%leeway(first:last) + scratch
         end associate
         last = first - 1
      end do
   end subroutine allow_for_rows

   !> The largest multiplier of component j that stays within the play of every variable.
   real(dp) function harmless(self, blocks, j)
      type(ledger_t), intent(in) :: self
      type(matrix_t), intent(in) :: blocks(:)
      integer, intent(in) :: j

      type(row_t) :: row
      integer :: b, i, k, column

      harmless = 0
      i = j - self%n - self%m
      do b = size(blocks), 1, -1
         i = i + blocks(b)%rows
         if (i < 1) cycle
         row = row_of(blocks(b), i)
         harmless = big
         do k = 1, size(row%values)
            if (abs(row%values(k)) <= 0) cycle
            column = k
            if (row%sparse) column = row%indices(k) + 1
            harmless = min(harmless, self%play(column)/abs(row%values(k)))
         end do
         return
      end do
   end function harmless

   elemental real(dp) function ratio(miss, allowance)
      real(dp), intent(in) :: miss, allowance

      ratio = 0
      if (miss > 0) ratio = min(miss/max(allowance, tiny(1.0_dp)), 1.0e100_dp)
   end function ratio

end module stopping
