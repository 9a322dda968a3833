!> Reductions over vectors that vectorise without fast-math.
!>
!> Each sum runs in a fixed number of lanes. The compiler may then use SIMD
!> without reordering anything, so that a result depends on the data alone.
module vectors
   use kinds, only: dp
   implicit none
   private
   public :: dot, magnitude_dot, update_and_dot, one_norm

   integer, parameter :: lanes = 8

contains

   pure real(dp) function dot(n, a, b)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: a(n), b(n)

      real(dp) :: partial(lanes)
      integer :: i, bulk

      dot = 0
      bulk = n - mod(n, lanes)
      if (bulk > 0) then
         partial = 0
         do i = 1, bulk, lanes
            partial = partial + a(i:i + lanes - 1)*b(i:i + lanes - 1)
         end do
         dot = sum(partial)
      end if
      do i = bulk + 1, n
         dot = dot + a(i)*b(i)
      end do
   end function dot

   !> |a|'|b|.
   pure real(dp) function magnitude_dot(n, a, b) result(total)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: a(n), b(n)

      real(dp) :: partial(lanes)
      integer :: i, bulk

      bulk = n - mod(n, lanes)
      partial = 0
      do i = 1, bulk, lanes
         partial = partial + abs(a(i:i + lanes - 1)*b(i:i + lanes - 1))
      end do
      total = sum(partial) + sum(abs(a(bulk + 1:)*b(bulk + 1:)))
   end function magnitude_dot

   !> q <- scale (q + alpha a), and inner <- b'q, in one pass.
   pure subroutine update_and_dot(n, q, alpha, a, scale, b, inner)
      integer, value, intent(in) :: n
      real(dp), intent(inout) :: q(n)
      real(dp), value, intent(in) :: alpha, scale
      real(dp), intent(in) :: a(n), b(n)
      real(dp), intent(out) :: inner

      real(dp) :: partial(lanes)
      integer :: i, k, bulk

      inner = 0
      bulk = n - mod(n, lanes)
      if (bulk > 0) then
         partial = 0
         do i = 0, bulk - 1, lanes
            do k = 1, lanes
               q(i + k) = scale*(q(i + k) + alpha*a(i + k))
               partial(k) = partial(k) + b(i + k)*q(i + k)
            end do
         end do
         inner = sum(partial)
      end if
      do i = bulk + 1, n
         q(i) = scale*(q(i) + alpha*a(i))
         inner = inner + b(i)*q(i)
      end do
   end subroutine update_and_dot

   !> The sum of magnitudes. It is finite only if every entry is.
   pure real(dp) function one_norm(n, a)
      integer, value, intent(in) :: n
      real(dp), intent(in) :: a(n)

      real(dp) :: partial(lanes)
      integer :: i, bulk

      one_norm = 0
      bulk = n - mod(n, lanes)
      if (bulk > 0) then
         partial = 0
         do i = 1, bulk, lanes
            partial = partial + abs(a(i:i + lanes - 1))
         end do
         one_norm = sum(partial)
      end if
      do i = bulk + 1, n
         one_norm = one_norm + abs(a(i))
      end do
   end function one_norm

end module vectors
