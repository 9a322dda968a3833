!> Proofs that an affine problem has no solution, verified on its own data.
!>
!> Without a solution, the steps (d, u) of a proximal method tend to a proof: x can go on for
!> ever along d, d'M d = 0, and for every x inside the bounds
!>
!>     (M x + q)'d + u'(limit - A x) < 0.
!>
!> With d = 0 that shows the rows to be infeasible. Otherwise F pulls along d at every feasible
!> point. A step is only a candidate: its noise is cut away at several levels, and each is checked.
module certificates
   use affine, only: affine_t, multiply_saddle
   use kinds, only: dp, eps, is_finite
   use matrices, only: add_transposed_magnitudes, multiply_magnitudes
   use vectors, only: dot, magnitude_dot
   implicit none
   private
   public :: proof_t, allocate_proof, set_reference, proves

   type :: proof_t
      real(dp), allocatable :: v(:)                   !! (d, u)
      real(dp), allocatable :: origin(:), values(:)   !! a point inside the bounds; F and A x there
      real(dp), allocatable :: product(:), terms(:)
   end type proof_t

   !> A sum that must vanish may keep this part of its terms, and d'M d this part.
   real(dp), parameter :: cancelled = 1.0e-8_dp, flat = 1.0e-14_dp
   !> The least conflict, as a part of its terms, that rounding cannot explain.
   real(dp), parameter :: least_conflict = 1.0e-11_dp
   !> What is left of such a sum must not matter within this many times the distance travelled.
   real(dp), parameter :: radius = 1.0e2_dp
   real(dp), parameter :: noise_levels(5) = [1.0e-14_dp, 1.0e-11_dp, 1.0e-9_dp, 1.0e-6_dp, &
                                             1.0e-3_dp]
   !> No cleaning mends a candidate that is off by this part of its size.
   real(dp), parameter :: hopeless = 1.0e-4_dp

contains

   subroutine allocate_proof(self, n, m, status)
      type(proof_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%v(n + m), self%origin(n + m), self%values(n + m), self%product(n + m), &
                self%terms(n + m), stat=status)
   end subroutine allocate_proof

   subroutine set_reference(self, problem, x)
      type(proof_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in) :: x(problem%n)

      self%origin(:problem%n) = x
      self%origin(problem%n + 1:) = 0
      call multiply_saddle(problem, self%origin, self%values)
      self%values(:problem%n) = self%values(:problem%n) + problem%q
   end subroutine set_reference

   !> Whether entries first to last of the candidate make a proof, which is then in self%v.
   logical function proves(self, problem, candidate, first, last, travel)
      type(proof_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in) :: candidate(problem%n + problem%m)
      integer, intent(in) :: first, last
      real(dp), intent(in) :: travel !! the scaled distance within which solutions were sought

      real(dp) :: largest, off
      integer :: j, level, kept, before

      proves = .false.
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
      do level = 1, size(noise_levels)
         where (abs(self%v)*problem%metric <= noise_levels(level)) self%v = 0
         kept = count(abs(self%v) > 0)
         if (kept == before) cycle
         before = kept
         call check(self, problem, first <= problem%n, last > problem%n, travel, proves, off)
         if (proves .or. off > hopeless) return
      end do
   end function proves

   subroutine check(self, problem, has_ray, has_weights, travel, holds, off)
      type(proof_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      logical, intent(in) :: has_ray, has_weights
      real(dp), intent(in) :: travel
      logical, intent(out) :: holds
      real(dp), intent(out) :: off !! the largest scaled sum that should vanish and does not

      real(dp) :: total, terms, slope, room
      integer :: j

      associate (n => problem%n, v => self%v, lower => problem%lower, upper => problem%upper)
         call multiply_saddle(problem, v, self%product)
         self%terms = 0
         off = 0
         holds = .true.
         if (has_ray) call check_ray(self, problem, holds, off)
         total = dot(n, self%values, v)
         terms = magnitude_dot(n, self%values, v)/1.0e-3_dp &
                 + (100*eps/least_conflict)*magnitude_dot(n, self%terms, self%origin)
         if (has_weights) then
            call add_transposed_magnitudes(problem%rows, v(n + 1:), self%terms(:n))
            terms = terms + (100*eps/least_conflict)*magnitude_dot(n, self%terms, self%origin)
            do j = 1, n + problem%m
               slope = merge(-self%product(j), v(j), j <= n)
               if (abs(slope) <= 0) cycle
               room = merge(upper(j), lower(j), slope > 0) &
                      - merge(self%origin(j), self%values(j), j <= n)
               if (j <= n .and. abs(slope) <= cancelled*self%terms(j)) then
                  room = sign(min(abs(room), radius*travel/problem%metric(j)), slope)
               else if (.not. is_finite(room)) then
                  off = max(off, abs(slope)/problem%metric(j))
                  holds = .false.
                  cycle
               end if
               total = total + slope*room
               terms = terms + abs(slope*room)
            end do
         end if
         holds = holds .and. total < -least_conflict*terms
      end associate
   end subroutine check

   !> Whether no row blocks d, and d'M d = 0. Leaves |M| |d| in the terms.
   subroutine check_ray(self, problem, holds, off)
      type(proof_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      logical, intent(out) :: holds
      real(dp), intent(inout) :: off

      real(dp) :: bend
      integer :: j

      associate (n => problem%n, v => self%v, change => self%product)
         call multiply_magnitudes(problem%rows, v(:n), self%terms(n + 1:))
         holds = .true.
         do j = n + 1, n + problem%m
            if (.not. is_finite(merge(problem%upper(j), problem%lower(j), change(j) > 0))) cycle
            if (abs(change(j)) <= cancelled*self%terms(j)) cycle
            holds = .false.
            off = max(off, abs(change(j))/problem%metric(j))
         end do
         if (problem%flat) return
         call multiply_magnitudes(problem%top, v(:n), self%terms(:n))
         bend = dot(n, v(:n), change(:n)) - dot(problem%m, v(n + 1:), change(n + 1:))
         holds = holds .and. abs(bend) <= flat*(magnitude_dot(n, self%terms, v) &
                 + magnitude_dot(problem%m, self%terms(n + 1:), v(n + 1:)))
      end associate
   end subroutine check_ray

end module certificates
