!> The elementwise part of a variational inequality in saddle form,
!>
!>     0 in H(z) + N(z),     z = (x, y),     H = (F(x) + J'y, -g(x)).
!>
!> For each of the first n entries, N is the normal cone of [lower, upper]. For a multiplier it is
!> the inverse of that cone: the values that its row may take.
module saddle_form
   use kinds, only: dp
   implicit none
   private
   public :: extragradient

contains

   !> The extragradient step of Solodov and Svaiter from `centre`, with h = H(z), and the left side
   !> of their test: |next - z|^2 + 2 step eps, where the normal at `next` is an eps-normal at z.
   pure subroutine extragradient(size, n, centre, z, h, lower, upper, step, next, error)
      integer, intent(in) :: size, n
      real(dp), intent(in) :: centre(size), z(size), h(size), lower(size), upper(size), step
      real(dp), intent(out) :: next(size), error

      real(dp) :: v, row
      integer :: j

      error = 0
      do j = 1, n
         v = centre(j) - step*h(j)
         next(j) = min(max(v, lower(j)), upper(j))
         error = error + (next(j) - z(j))**2 + 2*(v - next(j))*(next(j) - z(j))
      end do
      do j = n + 1, size
         v = centre(j)/step - h(j)
         row = min(max(v, lower(j)), upper(j))
         next(j) = step*(v - row)
         error = error + (next(j) - z(j))**2
         if (abs(z(j)) > 0) error = error + 2*step*z(j)*(merge(upper(j), lower(j), z(j) > 0) - row)
      end do
   end subroutine extragradient

end module saddle_form
