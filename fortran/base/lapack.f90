!> LAPACK and BLAS, reached through pointers that the caller supplies.
!>
!> The pointers are SciPy's, so nothing is linked. Mirrored by `Lapack` in native.py.
module lapack
   use, intrinsic :: iso_c_binding, only: c_char, c_f_procpointer, c_funptr, c_int
   use kinds, only: dp
   implicit none
   private
   public :: lapack_t, solve_general, cholesky, cholesky_solve, add_gram, add_product

   type, bind(c) :: lapack_t
      type(c_funptr) :: dgesv, dpotrf, dpotf2, dsyrk, dgemv
   end type lapack_t

   abstract interface
      subroutine gesv(n, nrhs, a, lda, pivots, b, ldb, info) bind(c)
         import :: c_int, dp
         implicit none
         integer(c_int), intent(in) :: n, nrhs, lda, ldb
         real(dp), intent(inout) :: a(lda, n), b(ldb, nrhs)
         integer(c_int), intent(out) :: pivots(n), info
      end subroutine gesv

      subroutine potrf(uplo, n, a, lda, info) bind(c)
         import :: c_char, c_int, dp
         implicit none
         character(kind=c_char), intent(in) :: uplo
         integer(c_int), intent(in) :: n, lda
         real(dp), intent(inout) :: a(lda, n)
         integer(c_int), intent(out) :: info
      end subroutine potrf

      subroutine syrk(uplo, trans, n, k, alpha, a, lda, beta, c, ldc) bind(c)
         import :: c_char, c_int, dp
         implicit none
         character(kind=c_char), intent(in) :: uplo, trans
         integer(c_int), intent(in) :: n, k, lda, ldc
         real(dp), intent(in) :: alpha, beta, a(lda, k)
         real(dp), intent(inout) :: c(ldc, n)
      end subroutine syrk

      subroutine gemv(trans, m, n, alpha, a, lda, x, incx, beta, y, incy) bind(c)
         import :: c_char, c_int, dp
         implicit none
         character(kind=c_char), intent(in) :: trans
         integer(c_int), intent(in) :: m, n, lda, incx, incy
         real(dp), intent(in) :: alpha, beta, a(lda, n), x(merge(n, m, trans == "N"))
         real(dp), intent(inout) :: y(merge(m, n, trans == "N"))
      end subroutine gemv
   end interface

contains

   !> Overwrites the leading n rows of b with the solution of a x = b, and a with its factors.
   subroutine solve_general(library, n, columns, leading, a, b, pivots, ok)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n, columns, leading
      real(dp), intent(inout) :: a(leading, n), b(leading, columns)
      integer, intent(out) :: pivots(n)
      logical, intent(out) :: ok

      procedure(gesv), pointer :: dgesv
      integer :: info

      call c_f_procpointer(library%dgesv, dgesv)
      call dgesv(n, columns, a, leading, pivots, b, leading, info)
      ok = info == 0
   end subroutine solve_general

   !> Overwrites the lower triangle of a with L, where a = L L'.
   subroutine cholesky(library, n, a, ok)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n
      real(dp), intent(inout) :: a(n, n)
      logical, intent(out) :: ok

      integer, parameter :: largest_unblocked = 32
      procedure(potrf), pointer :: factorise
      integer :: info

      if (n <= largest_unblocked) then
         call c_f_procpointer(library%dpotf2, factorise)
      else
         call c_f_procpointer(library%dpotrf, factorise)
      end if
      call factorise("L", n, a, n, info)
      ok = info == 0
   end subroutine cholesky

   !> Overwrites b with the solution of L L' x = b. For small n, a call to LAPACK
   !> costs more than these two substitutions.
   pure subroutine cholesky_solve(n, l, b)
      integer, intent(in) :: n
      real(dp), intent(in) :: l(n, n)
      real(dp), intent(inout) :: b(n)

      integer :: j

      do j = 1, n
         b(j) = b(j)/l(j, j)
         b(j + 1:n) = b(j + 1:n) - b(j)*l(j + 1:n, j)
      end do
      do j = n, 1, -1
         b(j) = (b(j) - dot_product(l(j + 1:n, j), b(j + 1:n)))/l(j, j)
      end do
   end subroutine cholesky_solve

   !> Adds a a' to the lower triangle of c.
   subroutine add_gram(library, n, k, a, c)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n, k
      real(dp), intent(in) :: a(n, k)
      real(dp), intent(inout) :: c(n, n)

      integer, parameter :: largest_inline = 24
      procedure(syrk), pointer :: dsyrk
      integer :: i, j

      if (n > largest_inline) then
         call c_f_procpointer(library%dsyrk, dsyrk)
         call dsyrk("L", "N", n, k, 1.0_dp, a, n, 1.0_dp, c, n)
         return
      end if
      do i = 1, k
         do j = 1, n
            c(j:n, j) = c(j:n, j) + a(j, i)*a(j:n, i)
         end do
      end do
   end subroutine add_gram

   !> Adds a x to y, or a' x when trans is "T".
   subroutine add_product(library, trans, m, n, a, x, y)
      type(lapack_t), intent(in) :: library
      character(len=1), intent(in) :: trans
      integer, intent(in) :: m, n
      real(dp), intent(in) :: a(m, n)
      real(dp), contiguous, intent(in) :: x(:)
      real(dp), contiguous, intent(inout) :: y(:)

      procedure(gemv), pointer :: dgemv

      call c_f_procpointer(library%dgemv, dgemv)
      call dgemv(trans, m, n, 1.0_dp, a, m, x, 1, 1.0_dp, y, 1)
   end subroutine add_product

end module lapack
