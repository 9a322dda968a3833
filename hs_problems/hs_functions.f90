!> The objectives and inequalities g(x) <= 0 of the problems of Table 1, by their numbers
!> in the collections of Hock and Schittkowski. Bounds and equalities are in catalogue.json.
!> The routines have the interface of any compiled problem.
module hs_functions
   use, intrinsic :: iso_c_binding, only: c_funloc, c_funptr, c_int, c_null_funptr, c_ptr
   use kinds, only: dp
   implicit none
   private
   public :: functions_of

   !> The ten ellipsoids of S284.
   real(dp), parameter :: axes(15, 10) = reshape([ &
      100, 100, 10, 5, 10, 0, 0, 25, 0, 10, 55, 5, 45, 20, 0, &
      90, 100, 10, 35, 20, 5, 0, 35, 55, 25, 20, 0, 40, 25, 10, &
      70, 50, 0, 55, 25, 100, 40, 50, 0, 30, 60, 10, 30, 0, 40, &
      50, 0, 0, 65, 35, 100, 35, 60, 0, 15, 0, 75, 35, 30, 65, &
      50, 10, 70, 60, 45, 45, 0, 35, 65, 5, 75, 100, 75, 10, 0, &
      40, 0, 50, 95, 50, 35, 10, 60, 0, 45, 15, 20, 0, 5, 5, &
      30, 60, 30, 90, 0, 30, 5, 25, 0, 70, 20, 25, 70, 15, 15, &
      20, 30, 40, 25, 40, 25, 15, 10, 80, 20, 30, 30, 5, 65, 20, &
      10, 70, 10, 35, 25, 65, 0, 30, 0, 0, 25, 0, 15, 50, 55, &
      5, 10, 100, 5, 20, 5, 10, 35, 95, 70, 20, 10, 35, 10, 30], [15, 10])
   real(dp), parameter :: sizes(10) = [385, 470, 560, 565, 645, 430, 485, 455, 390, 460]

contains

   !> The routines of a problem; null where it has none.
   subroutine functions_of(number, f, g)
      integer, intent(in) :: number
      type(c_funptr), intent(out) :: f, g

      g = c_null_funptr
      select case (number)
      case (21)
         f = c_funloc(s21_f)
         g = c_funloc(s21_g)
      case (215, 218)
         f = c_funloc(s215_f)
         g = c_funloc(s215_g)
      case (224)
         f = c_funloc(s224_f)
         g = c_funloc(s224_g)
      case (262)
         f = c_funloc(s262_f)
         g = c_funloc(s262_g)
      case (268)
         f = c_funloc(s268_f)
         g = c_funloc(s268_g)
      case (28)
         f = c_funloc(s28_f)
      case (284)
         f = c_funloc(s284_f)
         g = c_funloc(s284_g)
      case (315)
         f = c_funloc(s315_f)
         g = c_funloc(s315_g)
      case (35)
         f = c_funloc(s35_f)
         g = c_funloc(s35_g)
      case (384)
         f = c_funloc(s384_f)
         g = c_funloc(s384_g)
      case (51)
         f = c_funloc(s51_f)
      case (76)
         f = c_funloc(s76_f)
         g = c_funloc(s76_g)
      case (22)
         f = c_funloc(hs22_f)
         g = c_funloc(hs22_g)
      case (43)
         f = c_funloc(hs43_f)
         g = c_funloc(hs43_g)
      case default
         f = c_null_funptr
      end select
   end subroutine functions_of

   pure subroutine add_linear_terms(n, m, x, a, g)
      integer, intent(in) :: n, m
      real(dp), intent(in) :: x(n), a(n, m)
      real(dp), intent(inout) :: g(m)

      integer :: i

      do i = 1, m
         g(i) = g(i) + dot_product(a(:, i), x)
      end do
   end subroutine add_linear_terms

   subroutine s21_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = x(1)**2/100 + x(2)**2 - 100
      df = [x(1)/50, 2*x(2)]
   end subroutine s21_f

   subroutine s28_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = (x(1) + x(2))**2 + (x(2) + x(3))**2
      df = 2*[x(1) + x(2), x(1) + 2*x(2) + x(3), x(2) + x(3)]
   end subroutine s28_f

   subroutine s35_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = 9 - 8*x(1) - 6*x(2) - 4*x(3) + 2*x(1)*(x(1) + x(2) + x(3)) + 2*x(2)**2 + x(3)**2
      df = [4*x(1) + 2*x(2) + 2*x(3) - 8, 2*x(1) + 4*x(2) - 6, 2*x(1) + 2*x(3) - 4]
   end subroutine s35_f

   subroutine s51_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = (x(1) - x(2))**2 + (x(2) + x(3) - 2)**2 + (x(4) - 1)**2 + (x(5) - 1)**2
      df = 2*[x(1) - x(2), 2*x(2) - x(1) + x(3) - 2, x(2) + x(3) - 2, x(4) - 1, x(5) - 1]
   end subroutine s51_f

   subroutine s76_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = x(1)**2 + x(2)**2/2 + x(3)**2 + x(4)**2/2 - x(1)*x(3) + x(3)*x(4) &
          - x(1) - 3*x(2) + x(3) - x(4)
      df = [2*x(1) - x(3) - 1, x(2) - 3, 2*x(3) - x(1) + x(4) + 1, x(3) + x(4) - 1]
   end subroutine s76_f

   subroutine s215_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = x(2)
      df = [0, 1]
   end subroutine s215_f

   subroutine s224_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = 2*x(1)**2 + x(2)**2 - 48*x(1) - 40*x(2)
      df = [4*x(1) - 48, 2*x(2) - 40]
   end subroutine s224_f

   subroutine s262_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      df = [-0.5_dp, -1.0_dp, -0.5_dp, -1.0_dp]
      f = dot_product(df, x)
   end subroutine s262_f

   subroutine s268_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      real(dp), parameter :: a(5, 6) = reshape([ &
         -74, 80, 18, -11, -4, &
         14, -69, 21, 28, 0, &
         66, -72, -5, 7, 1, &
         -12, 66, -30, -23, 3, &
         3, 8, -7, -4, 1, &
         4, -12, 4, 4, 0], [5, 6])
      real(dp), parameter :: b(6) = [51, -61, -56, 69, 10, -12]
      real(dp) :: misfit
      integer :: i

      f = 0
      df = 0
      do i = 1, size(b)
         misfit = dot_product(a(:, i), x) - b(i)
         f = f + misfit**2
         df = df + 2*misfit*a(:, i)
      end do
   end subroutine s268_f

   subroutine s284_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      df = -[20, 40, 400, 20, 80, 20, 40, 140, 380, 280, 80, 40, 140, 40, 120]
      f = dot_product(df, x)
   end subroutine s284_f

   subroutine s384_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      df = -[486, 640, 758, 776, 477, 707, 175, 619, 627, 614, 475, 377, 524, 468, 529]
      f = dot_product(df, x)
   end subroutine s384_f

   subroutine s315_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = -x(2)
      df = [0, -1]
   end subroutine s315_f

   subroutine hs22_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = (x(1) - 2)**2 + (x(2) - 1)**2
      df = 2*[x(1) - 2, x(2) - 1]
   end subroutine hs22_f

   subroutine hs43_f(n, x, f, df, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, df(n)
      type(c_ptr), value, intent(in) :: unused

      f = x(1)*(x(1) - 5) + x(2)*(x(2) - 5) + x(3)*(2*x(3) - 21) + x(4)*(x(4) + 7)
      df = [2*x(1) - 5, 2*x(2) - 5, 4*x(3) - 21, 2*x(4) + 7]
   end subroutine hs43_f

   subroutine s21_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      dg(:, 1) = [real(dp) :: -10, 1]
      g = [real(dp) :: 10]
      call add_linear_terms(n, m, x, dg, g)
   end subroutine s21_g

   subroutine s35_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      dg(:, 1) = [real(dp) :: 1, 1, 2]
      g = [real(dp) :: -3]
      call add_linear_terms(n, m, x, dg, g)
   end subroutine s35_g

   subroutine s76_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      dg(:, 1) = [real(dp) :: 1, 2, 1, 1]
      dg(:, 2) = [real(dp) :: 3, 1, 2, -1]
      dg(:, 3) = [real(dp) :: 0, -1, -4, 0]
      g = [real(dp) :: -5, -4, 1.5_dp]
      call add_linear_terms(n, m, x, dg, g)
   end subroutine s76_g

   subroutine s215_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      g(1) = x(1)**2 - x(2)
      dg(:, 1) = [2*x(1), -1.0_dp]
   end subroutine s215_g

   subroutine s224_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      dg(:, 1) = [real(dp) :: -1, -3]
      dg(:, 2) = [real(dp) :: 1, 3]
      dg(:, 3) = [real(dp) :: -1, -1]
      dg(:, 4) = [real(dp) :: 1, 1]
      g = [real(dp) :: 0, -18, 0, -8]
      call add_linear_terms(n, m, x, dg, g)
   end subroutine s224_g

   subroutine s262_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      dg(:, 1) = [real(dp) :: 1, 1, 1, 1]
      dg(:, 2) = [real(dp) :: 0.2_dp, 0.5_dp, 1, 2]
      dg(:, 3) = [real(dp) :: 2, 1, 0.5_dp, 0.2_dp]
      g = [real(dp) :: -10, -10, -10]
      call add_linear_terms(n, m, x, dg, g)
   end subroutine s262_g

   subroutine s268_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      dg(:, 1) = [real(dp) :: 1, 1, 1, 1, 1]
      dg(:, 2) = [real(dp) :: -10, -10, 3, -5, -4]
      dg(:, 3) = [real(dp) :: 8, -1, 2, 5, -3]
      dg(:, 4) = [real(dp) :: -8, 1, -2, -5, 3]
      dg(:, 5) = [real(dp) :: 4, 2, -3, 5, -1]
      g = [real(dp) :: -5, 20, -40, 11, -30]
      call add_linear_terms(n, m, x, dg, g)
   end subroutine s268_g

   subroutine s284_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      integer :: i

      do i = 1, m
         g(i) = sum(axes(:, i)*x**2) - sizes(i)
         dg(:, i) = 2*axes(:, i)*x
      end do
   end subroutine s284_g

   subroutine s384_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      ! S284, but for two numbers in the last row.
      call s284_g(n, m, x, g, dg, unused)
      g(10) = g(10) + 400*(x(3)**2 - 1)
      dg(3, 10) = dg(3, 10) + 800*x(3)
   end subroutine s384_g

   subroutine s315_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      g = [2*x(2) - x(1) - 1, -x(1)**2 - x(2)**2, x(1)**2 + x(2)**2 - 1]
      dg(:, 1) = [-1, 2]
      dg(:, 2) = -2*x
      dg(:, 3) = 2*x
   end subroutine s315_g

   subroutine hs22_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      g = [x(1) + x(2) - 2, x(1)**2 - x(2)]
      dg(:, 1) = 1
      dg(:, 2) = [2*x(1), -1.0_dp]
   end subroutine hs22_g

   subroutine hs43_g(n, m, x, g, dg, unused) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: g(m), dg(n, m)
      type(c_ptr), value, intent(in) :: unused

      g(1) = sum(x**2) + x(1) - x(2) + x(3) - x(4) - 8
      g(2) = x(1)**2 + 2*x(2)**2 + x(3)**2 + 2*x(4)**2 - x(1) - x(4) - 10
      g(3) = 2*x(1)**2 + x(2)**2 + x(3)**2 + 2*x(1) - x(2) - x(4) - 5
      dg(:, 1) = 2*x + [1, -1, 1, -1]
      dg(:, 2) = [2*x(1) - 1, 4*x(2), 2*x(3), 4*x(4) - 1]
      dg(:, 3) = [4*x(1) + 2, 2*x(2) - 1, 2*x(3), -1.0_dp]
   end subroutine hs43_g

end module hs_functions
