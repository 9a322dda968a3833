!> The subproblem that every solver comes down to: a monotone affine problem with a proximal term,
!>
!>     -(M x + q + A'y + rho (x - x^k))    is normal to the bounds at x,
!>     y                                   is normal to the rows' limits at A x - delta (y - y^k).
!>
!> M is symmetric for a QP. Arrays of size n + m hold the variables first and then the rows, so
!> a point is v = (x, y). The data keep the user's units; scaling is a metric.
module affine
   use border, only: add_border_product, border_t
   use kinds, only: dp
   use lapack, only: lapack_t
   use matrices, only: matrix_t, multiply, multiply_both
   implicit none
   private
   public :: affine_t, allocate_affine, multiply_saddle, evaluate, set_metric, scale_of, scaled_size

   type :: affine_t
      integer :: n, m
      type(lapack_t) :: library
      type(matrix_t) :: matrix, rows     !! M and A. If M is sparse, so is A
      type(border_t) :: border           !! a term of low rank that counts as part of M
      logical :: symmetric = .true.
      logical :: monotone = .true.       !! that is known, so a wrong pivot can only be rounding
      logical :: is_zero = .false.       !! M is, or is to be taken as, zero
      real(dp), allocatable :: q(:), lower(:), upper(:)
      real(dp), allocatable :: weight(:) !! rho, then delta
      real(dp), allocatable :: centre(:)
      !> v times this is a scaled point, and a residual over it is a scaled residual.
      real(dp), allocatable :: metric(:)
      !> The root of the probability by which a component is weighted; else 1. Its scaled value
      !> and its scaled residual are expected to be that much smaller than the others'.
      real(dp), allocatable :: root_probability(:)
      real(dp) :: length = 1             !! the expected scaled distance to the solution
   end type affine_t

contains

   subroutine allocate_affine(self, n, m, status)
      type(affine_t), intent(inout) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      self%n = n
      self%m = m
      allocate (self%q(n), self%lower(n + m), self%upper(n + m), self%weight(n + m), &
                self%centre(n + m), self%metric(n + m), self%root_probability(n + m), stat=status)
      if (status == 0) self%root_probability = 1
   end subroutine allocate_affine

   !> From the scaling of each variable and of each row's value.
   pure subroutine set_metric(self, scaling)
      type(affine_t), intent(inout) :: self
      real(dp), intent(in) :: scaling(self%n + self%m)

      self%metric(:self%n) = 1/scaling(:self%n)
      self%metric(self%n + 1:) = scaling(self%n + 1:)
   end subroutine set_metric

   pure real(dp) function scale_of(self, j)
      type(affine_t), intent(in) :: self
      integer, intent(in) :: j

      scale_of = self%metric(j)
      if (j <= self%n) scale_of = 1/scale_of
   end function scale_of

   !> The largest scaled entry of v - origin, from first to last.
   pure real(dp) function scaled_size(self, v, origin, first, last) result(largest)
      type(affine_t), intent(in) :: self
      real(dp), intent(in) :: v(self%n + self%m), origin(self%n + self%m)
      integer, intent(in) :: first, last

      integer :: j

      largest = 0
      do j = first, last
         largest = max(largest, abs(v(j) - origin(j))*self%metric(j))
      end do
   end function scaled_size

   !> product <- (M x + A'y, A x).
   subroutine multiply_saddle(self, v, product)
      type(affine_t), intent(in) :: self
      real(dp), intent(in) :: v(self%n + self%m)
      real(dp), intent(out) :: product(self%n + self%m)

      associate (n => self%n)
         if (self%is_zero) then
            product(:n) = 0
         else
            call multiply(self%library, self%matrix, v(:n), product(:n))
            if (self%border%half > 0) call add_border_product(self%border, n, v, product)
         end if
         call multiply_both(self%library, self%rows, v(:n), v(n + 1:), product(n + 1:), product(:n))
      end associate
   end subroutine multiply_saddle

   !> values <- (M x + q + A'y + rho (x - x^k),  A x - delta (y - y^k)).
   subroutine evaluate(self, v, values)
      type(affine_t), intent(in) :: self
      real(dp), intent(in) :: v(self%n + self%m)
      real(dp), intent(out) :: values(self%n + self%m)

      call multiply_saddle(self, v, values)
      associate (n => self%n)
         values(:n) = (values(:n) + self%q) + self%weight(:n)*(v(:n) - self%centre(:n))
         values(n + 1:) = values(n + 1:) - self%weight(n + 1:)*(v(n + 1:) - self%centre(n + 1:))
      end associate
   end subroutine evaluate

end module affine
