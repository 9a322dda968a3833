!> Tries a step (d, u) of an affine problem as a certificate that it has no solution.
!>
!> It is one if x can go on for ever along d, d'M d = 0, and for every x inside the bounds
!>
!>     (M x + q)'d + u'(limit - A x) < 0.
!>
!> With d = 0 that shows the rows to be infeasible. Otherwise F'd < 0 at every feasible point.
module affine_certificates
   use affine, only: affine_t, multiply_saddle
   use certificates, only: cancellation, check_farkas, check_recession, prune, pruning_levels
   use kinds, only: dp, is_finite
   use matrices, only: add_transposed_magnitudes, multiply_magnitudes
   use vectors, only: dot, magnitude_dot
   implicit none
   private
   public :: certificate_t, allocate_certificate, is_certificate

   type :: certificate_t
      real(dp), allocatable :: v(:) !! (d, u)
      real(dp), allocatable :: product(:), terms(:), distance(:), zeros(:)
   end type certificate_t

   !> d'M d may keep this part of its terms.
   real(dp), parameter :: zero_curvature = 1.0e-14_dp
   !> No pruning mends a candidate whose defect is this part of its size.
   real(dp), parameter :: most_defect = 1.0e-4_dp

contains

   subroutine allocate_certificate(self, n, m, status)
      type(certificate_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%v(n + m), self%product(n + m), self%terms(n + m), self%distance(n), &
                self%zeros(n), stat=status)
      if (status == 0) self%zeros = 0
   end subroutine allocate_certificate

   !> Whether entries first to last of the candidate make a certificate, which is then in self%v.
   logical function is_certificate(self, problem, origin, values, candidate, first, last, &
                                   distance) result(holds)
      type(certificate_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      !> A point inside the bounds, and F and A x there.
      real(dp), intent(in), dimension(problem%n + problem%m) :: origin, values
      real(dp), intent(in) :: candidate(problem%n + problem%m)
      integer, intent(in) :: first, last
      real(dp), intent(in) :: distance !! scaled, within which solutions were sought

      real(dp) :: largest, defect
      integer :: j, level, kept, before

      holds = .false.
      self%v = 0
      do j = first, last
         ! x must have no bound ahead, and a multiplier must have a limit.
         if (is_finite(merge(problem%upper(j), problem%lower(j), candidate(j) > 0)) &
             .neqv. j <= problem%n) self%v(j) = candidate(j)
      end do
      largest = maxval(abs(self%v)*problem%metric)
      if (.not. (largest > 0 .and. is_finite(largest))) return
      self%v = self%v/largest
      before = 0
      do level = 1, pruning_levels
         call prune(self%v, problem%metric, 1.0_dp, level)
         kept = count(abs(self%v) > 0)
         if (kept == before) cycle
         before = kept
         call check(self, problem, origin, values, first <= problem%n, distance, holds, defect)
         if (holds .or. defect > most_defect) return
      end do
   end function is_certificate

   subroutine check(self, problem, origin, values, has_ray, distance, holds, defect)
      type(certificate_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in), dimension(problem%n + problem%m) :: origin, values
      logical, intent(in) :: has_ray
      real(dp), intent(in) :: distance
      logical, intent(out) :: holds
      real(dp), intent(out) :: defect !! the largest scaled sum that should vanish and does not

      real(dp) :: margin, over_box, dual_defect

      associate (n => problem%n, v => self%v, terms => self%terms, product => self%product, &
                 lower => problem%lower, upper => problem%upper)
         call multiply_saddle(problem, v, product)
         terms = 0
         defect = 0
         margin = 0
         holds = .true.
         if (has_ray) then
            call multiply_magnitudes(problem%rows, v(:n), terms(n + 1:))
            call check_recession(product(n + 1:), terms(n + 1:), problem%metric(n + 1:), &
                                 lower(n + 1:), upper(n + 1:), defect)
            if (.not. problem%is_zero) call multiply_magnitudes(problem%matrix, v(:n), terms(:n))
            holds = abs(dot(n, v, product) - dot(problem%m, v(n + 1:), product(n + 1:))) &
                    <= zero_curvature*magnitude_dot(n + problem%m, terms, v)
            margin = -dot(n, values, v) - cancellation*magnitude_dot(n, values, v)
         end if
         call add_transposed_magnitudes(problem%rows, v(n + 1:), terms(:n))
         self%distance = distance/problem%metric(:n)
         call check_farkas(origin(:n), lower(:n), upper(:n), self%distance, product(:n), &
                           terms(:n), self%zeros, v(n + 1:), values(n + 1:), lower(n + 1:), &
                           upper(n + 1:), over_box, dual_defect)
         margin = margin + over_box
         defect = max(defect, dual_defect/distance)
         holds = holds .and. max(defect, dual_defect) <= 0 .and. margin > 0
      end associate
   end subroutine check

end module affine_certificates
