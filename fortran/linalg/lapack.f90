!> LAPACK and BLAS, reached through pointers that the caller supplies.
!>
!> The pointers are SciPy's, so nothing is linked.
module lapack
   use, intrinsic :: iso_c_binding, only: c_char, c_f_procpointer, c_funptr, c_int
   use kinds, only: dp
   implicit none
   private
   public :: lapack_t, solve_general, factorise_general, multiply_transposed, add_gram
   public :: add_block_product

   type, bind(c) :: lapack_t
      type(c_funptr) :: dgesv, dgetrf, dgemm, dsyrk, dgemv
   end type lapack_t

   abstract interface
      subroutine gesv(n, nrhs, a, lda, pivots, b, ldb, info) bind(c)
         import :: c_int, dp
         implicit none
         integer(c_int), intent(in) :: n, nrhs, lda, ldb
         real(dp), intent(inout) :: a(lda, n), b(ldb, nrhs)
         integer(c_int), intent(out) :: pivots(n), info
      end subroutine gesv

      subroutine getrf(m, n, a, lda, pivots, info) bind(c)
         import :: c_int, dp
         implicit none
         integer(c_int), intent(in) :: m, n, lda
         real(dp), intent(inout) :: a(lda, n)
         integer(c_int), intent(out) :: pivots(n), info
      end subroutine getrf

      subroutine gemm(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc) bind(c)
         import :: c_char, c_int, dp
         implicit none
         character(kind=c_char), intent(in) :: transa, transb
         integer(c_int), intent(in) :: m, n, k, lda, ldb, ldc
         ! allow(assumed-size)
         real(dp), intent(in) :: alpha, beta, a(lda, *), b(ldb, *)
         ! allow(assumed-size)
         real(dp), intent(inout) :: c(ldc, *)
      end subroutine gemm

      subroutine syrk(uplo, trans, n, k, alpha, a, lda, beta, c, ldc) bind(c)
         import :: c_char, c_int, dp
         implicit none
         character(kind=c_char), intent(in) :: uplo, trans
         integer(c_int), intent(in) :: n, k, lda, ldc
         ! allow(assumed-size)
         real(dp), intent(in) :: alpha, beta, a(lda, *)
         ! allow(assumed-size)
         real(dp), intent(inout) :: c(ldc, *)
      end subroutine syrk

      subroutine gemv(trans, m, n, alpha, a, lda, x, incx, beta, y, incy) bind(c)
         import :: c_char, c_int, dp
         implicit none
         character(kind=c_char), intent(in) :: trans
         integer(c_int), intent(in) :: m, n, lda, incx, incy
         ! allow(assumed-size)
         real(dp), intent(in) :: alpha, beta, a(lda, *), x(*)
         ! allow(assumed-size)
         real(dp), intent(inout) :: y(*)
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

   !> Overwrites a with L and U, after the row interchanges in `pivots`.
   subroutine factorise_general(library, n, a, pivots, ok)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n
      real(dp), intent(inout) :: a(n, n)
      integer, intent(out) :: pivots(n)
      logical, intent(out) :: ok

      procedure(getrf), pointer :: dgetrf
      integer :: info

      call c_f_procpointer(library%dgetrf, dgetrf)
      call dgetrf(n, n, a, n, pivots, info)
      ok = info == 0
   end subroutine factorise_general

   !> c <- beta c + alpha a b', for blocks inside larger arrays. c is m by n.
   subroutine multiply_transposed(library, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: m, n, k, lda, ldb, ldc
      ! allow(assumed-size)
      real(dp), intent(in) :: alpha, beta, a(lda, *), b(ldb, *)
      ! allow(assumed-size)
      real(dp), intent(inout) :: c(ldc, *)

      procedure(gemm), pointer :: dgemm

      call c_f_procpointer(library%dgemm, dgemm)
      call dgemm("N", "T", m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
   end subroutine multiply_transposed

   !> Adds a a' to the lower triangle of the leading n by n block of c.
   subroutine add_gram(library, n, k, a, c, ldc)
      type(lapack_t), intent(in) :: library
      integer, intent(in) :: n, k, ldc
      real(dp), intent(in) :: a(n, k)
      real(dp), intent(inout) :: c(ldc, n)

      integer, parameter :: largest_inline = 8
      procedure(syrk), pointer :: dsyrk
      integer :: i, j

      if (n > largest_inline) then
         call c_f_procpointer(library%dsyrk, dsyrk)
         call dsyrk("L", "N", n, k, 1.0_dp, a, n, 1.0_dp, c, ldc)
         return
      end if
      do i = 1, k
         do j = 1, n
            c(j:n, j) = c(j:n, j) + a(j, i)*a(j:n, i)
         end do
      end do
   end subroutine add_gram

   !> Adds alpha a x to y, or alpha a' x when trans is "T". a is m by n.
   subroutine add_block_product(library, trans, m, n, alpha, a, lda, x, y)
      type(lapack_t), intent(in) :: library
      character(len=1), intent(in) :: trans
      integer, intent(in) :: m, n, lda
      ! allow(assumed-size)
      real(dp), intent(in) :: alpha, a(lda, *), x(*)
      ! allow(assumed-size)
      real(dp), intent(inout) :: y(*)

      procedure(gemv), pointer :: dgemv

      call c_f_procpointer(library%dgemv, dgemv)
      call dgemv(trans, m, n, alpha, a, lda, x, 1, 1.0_dp, y, 1)
   end subroutine add_block_product

end module lapack
