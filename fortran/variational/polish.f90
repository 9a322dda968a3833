!> A Newton step without smoothing, on the piece of the normal map to which a point is nearest.
module polish
   use kinds, only: dp, eps, is_finite
   use saddle_system, only: multiply_jacobian
   use affine_solver, only: solver_t
   implicit none
   private
   public :: find_sides, pose_polish, finish_polish

contains

   !> For each variable and row: 1 or -1 if it is nearer to the limit that its force points to than
   !> that force is to zero, or is an equality; else 0.
   pure subroutine find_sides(n, z, h, lower, upper, sides)
      integer, intent(in) :: n
      real(dp), intent(in) :: z(:), h(:), lower(:), upper(:)
      integer, intent(out) :: sides(:)

      sides(:n) = side_of(z(:n) - h(:n), lower(:n), upper(:n))
      sides(n + 1:) = side_of(z(n + 1:) - h(n + 1:), lower(n + 1:), upper(n + 1:))
   end subroutine find_sides

   elemental integer function side_of(t, lower, upper)
      real(dp), intent(in) :: t, lower, upper

      side_of = merge(1, merge(-1, 0, t <= lower), t >= upper)
   end function side_of

   !> The step from `base` solves K d = right_side over the free entries. `offset` is the scaled
   !> value from which each row is measured.
   subroutine pose_polish(solver, one, offset, lower, upper, z, h, base, free, right_side)
      type(solver_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: one(:), offset(:), lower(:), upper(:), z(:), h(:)
      real(dp), contiguous, intent(out) :: base(:), right_side(:)
      integer, intent(out) :: free(:)

      real(dp) :: limit
      integer :: j, side

      associate (n => solver%solve%engine%problem%n, move => solver%solve%engine%error)
         do j = 1, size(z)
            side = side_of(z(j) - h(j), lower(j), upper(j))
            free(j) = merge(1, 0, (side == 0) .eqv. (j <= n))
            base(j) = z(j)
            if (free(j) == 0) base(j) = merge(merge(upper(j), lower(j), side > 0), 0.0_dp, j <= n)
         end do
         move = base - z
         call multiply_jacobian(solver, one, move, right_side)
         right_side = -(h + right_side)
         do j = n + 1, size(z)
            if (free(j) == 0) cycle
            limit = merge(upper(j), lower(j), side_of(z(j) - h(j), lower(j), upper(j)) > 0)
            right_side(j) = right_side(j) - limit
            ! Dependent rows that differ by rounding would call for huge multipliers.
            if (abs(right_side(j)) <= 2*eps*abs(offset(j) + limit)) right_side(j) = 0
         end do
      end associate
   end subroutine pose_polish

   !> base + d, inside the bounds and with no multiplier that points to an infinite limit.
   pure subroutine finish_polish(n, lower, upper, base, d, z)
      integer, intent(in) :: n
      real(dp), intent(in) :: lower(:), upper(:), base(:), d(:)
      real(dp), intent(out) :: z(:)

      z = base + d
      z(:n) = min(max(z(:n), lower(:n)), upper(:n))
      where (.not. is_finite(merge(upper(n + 1:), lower(n + 1:), z(n + 1:) > 0))) z(n + 1:) = 0
   end subroutine finish_polish

end module polish
