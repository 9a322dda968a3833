!> A point near the central path, and its residuals.
!>
!> Each finite limit, other than an equality, is an inequality with a slack t > 0 and a multiplier z
!> > 0.
module path_point
   use affine, only: affine_t, evaluate, scale_of
   use kinds, only: dp, is_finite
   use outcomes, only: out_of_memory
   implicit none
   private
   public :: direction_t, path_t, list_inequalities, gather_multipliers, position, &
             find_residuals, mean_product

   type :: direction_t
      real(dp), allocatable :: v(:), t(:), z(:)
      real(dp) :: primal, dual !! the lengths, up to 1, at which t and z reach zero
      real(dp) :: error        !! the relative residual of its solve
   end type direction_t

   type :: path_t
      integer :: inequalities
      integer, allocatable :: component(:)       !! the component that each one limits
      real(dp), allocatable :: sign(:), limit(:) !! each reads sign (position - limit) + t = 0
      real(dp), allocatable :: t(:), z(:), v(:)
      real(dp), allocatable :: weight(:)         !! on the path, t z = mu times this
      real(dp), allocatable :: values(:)         !! from `evaluate`
      real(dp), allocatable :: residual(:)       !! of stationarity, and of equalities
      real(dp), allocatable :: slack_residual(:), target(:), theta(:), work(:)
      real(dp) :: mu, first_mu
      real(dp) :: predicted                      !! mu after the predictor
      real(dp) :: primal_error, dual_error       !! the largest scaled residuals
      real(dp) :: extent                         !! the scaled distance from the centre
      type(direction_t) :: step, candidate
   end type path_t

contains

   subroutine list_inequalities(self, problem, status)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      integer, intent(out) :: status

      integer :: j, w

      w = count(is_finite(problem%lower) .and. problem%lower < problem%upper) &
          + count(is_finite(problem%upper) .and. problem%lower < problem%upper)
      status = 0
      if (.not. allocated(self%weight)) then
         call allocate_path(self, problem%n + problem%m, w, status)
      else if (size(self%component) /= w) then
         call allocate_path(self, problem%n + problem%m, w, status)
      end if
      if (status /= 0) return
      self%inequalities = 0
      do j = 1, problem%n + problem%m
         if (problem%lower(j) >= problem%upper(j)) cycle
         if (is_finite(problem%lower(j))) call add_inequality(-1.0_dp, problem%lower(j))
         if (is_finite(problem%upper(j))) call add_inequality(1.0_dp, problem%upper(j))
      end do

   contains

      subroutine add_inequality(direction, limit)
         real(dp), intent(in) :: direction, limit

         self%inequalities = self%inequalities + 1
         self%component(self%inequalities) = j
         self%sign(self%inequalities) = direction
         self%limit(self%inequalities) = limit
         self%weight(self%inequalities) = problem%root_probability(j)**2
      end subroutine add_inequality

   end subroutine list_inequalities

   subroutine allocate_path(self, both, w, status)
      type(path_t), intent(out) :: self
      integer, intent(in) :: both, w
      integer, intent(out) :: status

      allocate (self%sign(w), self%limit(w), self%t(w), self%z(w), self%slack_residual(w), &
                self%target(w), self%v(both), self%values(both), self%residual(both), &
                self%theta(both), self%work(both), self%step%v(both), self%step%t(w), &
                self%step%z(w), self%candidate%v(both), self%candidate%t(w), self%candidate%z(w), &
                self%component(w), self%weight(w), stat=status)
      if (status /= 0) status = out_of_memory
   end subroutine allocate_path

   pure subroutine gather_multipliers(self, problem)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem

      integer :: j, k

      associate (n => problem%n)
         where (problem%lower(n + 1:) < problem%upper(n + 1:)) self%v(n + 1:) = 0
         do k = 1, self%inequalities
            j = self%component(k)
            if (j > n) self%v(j) = self%v(j) + self%sign(k)*self%z(k)
         end do
      end associate
   end subroutine gather_multipliers

   pure real(dp) function mean_product(self)
      type(path_t), intent(in) :: self

      mean_product = sum(self%t*self%z/self%weight)/max(self%inequalities, 1)
   end function mean_product

   pure real(dp) function position(self, problem, j)
      type(path_t), intent(in) :: self
      type(affine_t), intent(in) :: problem
      integer, intent(in) :: j

      position = merge(self%v(j), self%values(j), j <= problem%n)
   end function position

   !> Finds the residuals at the present point.
   subroutine find_residuals(self, problem)
      type(path_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem

      integer :: j, k

      call evaluate(problem, self%v, self%values)
      associate (n => problem%n, r => self%residual, lower => problem%lower, upper => problem%upper)
         r(:n) = merge(self%values(:n), 0.0_dp, lower(:n) < upper(:n))
         r(n + 1:) = merge(self%values(n + 1:) - lower(n + 1:), 0.0_dp, &
                           lower(n + 1:) >= upper(n + 1:))
         self%primal_error = 0
         do k = 1, self%inequalities
            j = self%component(k)
            if (j <= n) r(j) = r(j) + self%sign(k)*self%z(k)
            self%slack_residual(k) = self%sign(k)*(position(self, problem, j) - self%limit(k)) &
                                     + self%t(k)
            ! The slack of a distant limit is mostly rounding.
            if (abs(self%slack_residual(k)) <= 1.0e-15_dp*self%t(k)) self%slack_residual(k) = 0
            self%primal_error = max(self%primal_error, &
                                    abs(self%slack_residual(k))/scale_of(problem, j))
         end do
         self%extent = max(maxval(abs(self%v - problem%centre)*problem%metric), problem%length)
         self%dual_error = maxval(abs(r(:n))/problem%metric(:n))
         self%primal_error = max(self%primal_error, maxval(abs(r(n + 1:))/problem%metric(n + 1:)))
      end associate
   end subroutine find_residuals

end module path_point
