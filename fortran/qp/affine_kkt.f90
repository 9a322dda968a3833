!> Applies the termination test to points of an affine problem, and keeps the best.
!>
!> The engine works with presolved limits. The test sees the user's, and the user's multipliers.
module affine_kkt
   use affine, only: affine_t
   use incumbent, only: incumbent_t, offer
   use kinds, only: big, dp
   use matrices, only: multiply, multiply_both
   use reductions, only: postsolve_multipliers, reduction_t
   use termination, only: allocate_test, kkt_test_t, measure, residuals_t, set_sizes
   use vectors, only: dot
   implicit none
   private
   public :: kkt_t, allocate_kkt, measure_point, offer_point, natural_residual

   type :: kkt_t
      type(kkt_test_t) :: test
      real(dp), allocatable :: lower(:), upper(:)        !! the user's limits
      real(dp), allocatable :: v(:)                      !! the last point measured, (x, y)
      real(dp), allocatable :: operator(:), jty(:), g(:) !! F, A'y and A x there
      type(residuals_t) :: residuals
      real(dp) :: merit
      type(incumbent_t) :: incumbent
      real(dp), allocatable :: best(:), best_z(:)        !! its (x, y) and z
      real(dp) :: best_value
   end type kkt_t

contains

   subroutine allocate_kkt(self, n, m, status)
      type(kkt_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%lower(n + m), self%upper(n + m), self%v(n + m), self%operator(n), &
                self%jty(n), self%g(m), self%best(n + m), self%best_z(n), stat=status)
      if (status == 0) call allocate_test(self%test, n, m, status)
   end subroutine allocate_kkt

   !> Measures self%v, whose x must be inside the bounds, after undoing the `reductions`.
   subroutine measure_point(self, problem, reductions)
      type(kkt_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(reduction_t), intent(in) :: reductions(:)

      real(dp) :: objective

      associate (n => problem%n, x => self%v(:problem%n), y => self%v(problem%n + 1:))
         self%operator = 0
         if (.not. problem%is_zero) call multiply(problem%library, problem%matrix, x, self%operator)
         self%operator = self%operator + problem%q
         self%jty = 0
         call multiply_both(problem%library, problem%rows, x, y, self%g, self%jty)
         call postsolve_multipliers(reductions, problem%rows, self%operator, y, self%jty, x, &
                                    problem%metric)
         call set_sizes(self%test, x)
         self%test%linear_term = abs(dot(n, x, problem%q))
         objective = max(self%test%linear_term, abs(dot(n, x, self%operator)))
         if (problem%is_zero) then
            self%test%curvature = 0
            call measure(self%test, x, y, self%operator, self%jty, self%g, objective, &
                         [problem%rows], self%lower, self%upper, self%residuals)
         else
            call measure(self%test, x, y, self%operator, self%jty, self%g, objective, &
                         [problem%rows], self%lower, self%upper, self%residuals, problem%matrix)
         end if
      end associate
      self%merit = natural_residual(self, problem)
   end subroutine measure_point

   !> Keeps the point measured last, if it is the best.
   subroutine offer_point(self, problem, tol)
      type(kkt_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in) :: tol

      logical :: improves

      call offer(self%incumbent, self%residuals, self%merit, tol, improves)
      if (.not. improves) return
      self%best = self%v
      self%best_z = self%test%z
      self%best_value = (dot(problem%n, self%v, self%operator) &
                         + dot(problem%n, self%v, problem%q))/2
   end subroutine offer_point

   !> The max norm of the scaled natural residual, at the point measured last.
   pure real(dp) function natural_residual(self, problem) result(largest)
      type(kkt_t), intent(in) :: self
      type(affine_t), intent(in) :: problem

      real(dp) :: r, slack, entry
      integer :: j

      largest = big
      if (self%residuals%primal >= big) return
      largest = 0
      associate (n => problem%n, lower => self%lower, upper => self%upper, metric => problem%metric)
         do j = 1, n
            r = self%operator(j) + self%jty(j)
            slack = merge(upper(j) - self%v(j), self%v(j) - lower(j), r < 0)
            largest = max(largest, min(abs(r)/metric(j), &
                                       slack*metric(j))/problem%root_probability(j))
         end do
         do j = n + 1, n + problem%m
            slack = abs(self%g(j - n) - merge(upper(j), lower(j), self%v(j) > 0))
            entry = max(min(abs(self%v(j))*metric(j), slack/metric(j)), &
                        max(self%g(j - n) - upper(j), lower(j) - self%g(j - n))/metric(j))
            largest = max(largest, entry/problem%root_probability(j))
         end do
      end associate
   end function natural_residual

end module affine_kkt
