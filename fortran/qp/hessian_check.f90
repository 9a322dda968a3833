!> Whether a matrix is symmetric and positive semidefinite, as far as its rounding can tell.
module hessian_check
   use affine, only: affine_t, allocate_affine
   use host, only: timer_t
   use kinds, only: dp
   use lapack, only: lapack_t
   use matrices, only: diagonal_entry, matrix_t, multiply_magnitudes, row_of, row_t
   use newton_system, only: allocate_system, factorise, load_system, system_t
   use outcomes, only: out_of_memory
   implicit none
   private
   public :: asymmetry, check_semidefinite

   !> Negative curvature that counts as rounding: that of data with six digits, relative to the
   !> sum of a row, and that of arithmetic, relative to the largest such sum.
   real(dp), parameter :: data_rounding = 1.0e-5_dp, arithmetic_rounding = 1.0e-13_dp

contains

   !> The largest |a_ij - a_ji|, relative to those entries or to their two diagonal entries.
   !> Requires sorted rows. Gives up at the first that is plainly no rounding.
   real(dp) function asymmetry(a)
      type(matrix_t), intent(in) :: a

      type(row_t) :: row
      real(dp) :: mirrored
      integer :: i, j, k

      asymmetry = 0
      do i = 1, a%rows
         row = row_of(a, i)
         do k = 1, size(row%values)
            j = k
            if (row%sparse) j = row%indices(k) + 1
            mirrored = entry(a, j, i)
            if (abs(row%values(k) - mirrored) <= 0) cycle
            asymmetry = max(asymmetry, abs(row%values(k) - mirrored) &
                            /max(abs(row%values(k)), abs(mirrored), &
                                 sqrt(abs(entry(a, i, i)))*sqrt(abs(entry(a, j, j)))))
            if (asymmetry > 1.0e-3_dp) return
         end do
      end do
   end function asymmetry

   real(dp) function entry(a, i, j)
      type(matrix_t), intent(in) :: a
      integer, intent(in) :: i, j

      type(row_t) :: row
      integer :: low, span

      row = row_of(a, i)
      if (.not. row%sparse) then
         entry = row%values(j)
         return
      end if
      low = 1
      span = size(row%values)
      do while (span > 1)
         low = merge(low + span/2, low, row%indices(low + span/2) < j)
         span = span - span/2
      end do
      entry = 0
      if (span == 1) entry = merge(row%values(low), 0.0_dp, row%indices(low) == j - 1)
   end function entry

   !> By Gershgorin's discs if they suffice, else by the signs of the pivots.
   subroutine check_semidefinite(library, a, timer, semidefinite, status)
      type(lapack_t), intent(in) :: library
      type(matrix_t), intent(in) :: a
      type(timer_t), intent(inout) :: timer
      logical, intent(out) :: semidefinite
      integer, intent(out) :: status

      type(affine_t) :: problem
      type(system_t) :: system
      integer :: j

      semidefinite = .true.
      call allocate_affine(problem, a%rows, 0, status)
      if (status /= 0) status = out_of_memory
      if (status /= 0) return
      associate (sums => problem%q, shift => problem%weight)
         problem%metric = 1
         call multiply_magnitudes(a, problem%metric, sums)
         shift = data_rounding*sums + arithmetic_rounding*maxval(sums)
         do j = 1, a%rows
            if (2*diagonal_entry(a, j) + shift(j) < sums(j)) semidefinite = .false.
         end do
         if (semidefinite) return
         problem%library = library
         problem%matrix = a
         problem%rows = a
         problem%rows%rows = 0
         problem%monotone = .false.
         problem%metric = sqrt(shift)
         call allocate_system(system, a%rows, 0, status)
         if (status == 0) call load_system(system, problem, status)
         if (status /= 0) return
         system%in_system = .true.
         system%d = shift
      end associate
      call factorise(system, problem, timer, status)
      if (status == 0) semidefinite = .not. system%indefinite
   end subroutine check_semidefinite

end module hessian_check
