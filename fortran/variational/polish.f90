!> A Newton step without smoothing, on the active set that the normal map gives for a point.
module polish
   use kinds, only: dp, eps, is_finite
   use saddle_system, only: multiply_jacobian
   use affine_solver, only: solver_t
   implicit none
   private
   public :: find_active_set, pose_polish, finish_polish

contains

   !> For each variable and row: 1 if z - H(z) is at or above the upper limit, else -1 if it is at
   !> or below the lower, else 0. So an equality is always active.
   pure subroutine find_active_set(n, z, h, lower, upper, active_set)
      integer, intent(in) :: n
      real(dp), intent(in) :: z(:), h(:), lower(:), upper(:)
      integer, intent(out) :: active_set(:)

      active_set(:n) = active_limit(z(:n) - h(:n), lower(:n), upper(:n))
      active_set(n + 1:) = active_limit(z(n + 1:) - h(n + 1:), lower(n + 1:), upper(n + 1:))
   end subroutine find_active_set

   elemental integer function active_limit(t, lower, upper)
      real(dp), intent(in) :: t, lower, upper

      active_limit = merge(1, merge(-1, 0, t <= lower), t >= upper)
   end function active_limit

   !> The step from `base` solves K d = right_side over the free entries. `offset` is the scaled
   !> value from which each row is measured.
   subroutine pose_polish(solver, scale, offset, lower, upper, z, h, base, free, right_side)
      type(solver_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: scale(:), offset(:), lower(:), upper(:), z(:), h(:)
      real(dp), contiguous, intent(out) :: base(:), right_side(:)
      integer, intent(out) :: free(:)

      real(dp) :: limit
      integer :: j, side

      associate (n => solver%solve%engine%problem%n)
         do j = 1, size(z)
            side = active_limit(z(j) - h(j), lower(j), upper(j))
            free(j) = merge(1, 0, (side == 0) .eqv. (j <= n))
            base(j) = z(j)
            if (free(j) == 0) base(j) = merge(merge(upper(j), lower(j), side > 0), 0.0_dp, j <= n)
         end do
         right_side = base - z
         call multiply_jacobian(solver, scale, right_side)
         right_side = -(h + right_side)
         do j = n + 1, size(z)
            if (free(j) == 0) cycle
            limit = merge(upper(j), lower(j), active_limit(z(j) - h(j), lower(j), upper(j)) > 0)
            right_side(j) = right_side(j) - limit
            ! Dependent rows that differ by rounding would call for huge multipliers.
            if (abs(right_side(j)) <= 2*eps*abs(offset(j) + limit)) right_side(j) = 0
         end do
      end associate
   end subroutine pose_polish

   !> base + d, inside the bounds and with a zero multiplier for every infinite limit.
   pure subroutine finish_polish(n, lower, upper, base, d, z)
      integer, intent(in) :: n
      real(dp), intent(in) :: lower(:), upper(:), base(:), d(:)
      real(dp), intent(out) :: z(:)

      z = base + d
      z(:n) = min(max(z(:n), lower(:n)), upper(:n))
      where (.not. is_finite(merge(upper(n + 1:), lower(n + 1:), z(n + 1:) > 0))) z(n + 1:) = 0
   end subroutine finish_polish

end module polish
