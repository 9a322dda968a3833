!> The model of phi that a structured Newton step minimises. The rows are linearised
!> inside the penalty, which leaves a convex piecewise quadratic:
!>
!>     q'd + d'(B + diag(weight)) d / 2 + P(g + J d, y, c),    lower <= d <= upper.
module model
   use host, only: host_t
   use kinds, only: dp
   use lapack, only: lapack_t
   use matrices, only: add_transposed, matrix_t, multiply
   implicit none
   private
   public :: model_t, allocate_model, times_hessian, times_jacobian, add_jacobian_transposed

   !> Arrays of size n + m hold the variables first, then the rows.
   type :: model_t
      integer :: n, m
      type(lapack_t) :: library
      type(host_t), pointer :: host
      type(matrix_t) :: b
      type(matrix_t) :: j(2)                     !! the nonlinear rows, then the linear ones
      real(dp), allocatable :: q(:), weight(:), g(:), y(:), c(:)
      real(dp), allocatable :: lower(:), upper(:) !! n + m: limits of d and of g + J d
      real(dp), allocatable :: unit(:)            !! n + m: the scale of each of those
      real(dp) :: length, kappa                   !! typical size of x / unit, and curvature
      real(dp), allocatable :: d(:), lambda(:)    !! the minimiser, and the multipliers there
   end type model_t

contains

   subroutine allocate_model(self, n, m, status)
      type(model_t), intent(inout) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      self%n = n
      self%m = m
      allocate (self%q(n), self%weight(n), self%g(m), self%y(m), self%c(m), self%lower(n + m), &
                self%upper(n + m), self%unit(n + m), self%d(n), self%lambda(m), stat=status)
   end subroutine allocate_model

   !> product <- (B + diag(weight)) d.
   subroutine times_hessian(self, d, product)
      type(model_t), intent(in) :: self
      real(dp), intent(in) :: d(self%n)
      real(dp), intent(out) :: product(self%n)

      call multiply(self%library, self%b, d, product)
      product = product + self%weight*d
   end subroutine times_hessian

   !> product <- J d.
   subroutine times_jacobian(self, d, product)
      type(model_t), intent(in) :: self
      real(dp), intent(in) :: d(self%n)
      real(dp), intent(out) :: product(self%m)

      associate (k => self%j(1)%rows)
         if (k > 0) call multiply(self%library, self%j(1), d, product)
         if (k < self%m) call multiply(self%library, self%j(2), d, product(k + 1:))
      end associate
   end subroutine times_jacobian

   !> total <- total + J'lambda.
   subroutine add_jacobian_transposed(self, lambda, total)
      type(model_t), intent(in) :: self
      real(dp), intent(in) :: lambda(self%m)
      real(dp), intent(inout) :: total(self%n)

      associate (k => self%j(1)%rows)
         if (k > 0) call add_transposed(self%library, self%j(1), lambda, total)
         if (k < self%m) call add_transposed(self%library, self%j(2), lambda(k + 1:), total)
      end associate
   end subroutine add_jacobian_transposed

end module model
