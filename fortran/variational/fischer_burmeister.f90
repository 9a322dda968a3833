!> A variational inequality in saddle form as an equation, by the penalised Fischer-Burmeister
!> function of Chen, Chen and Kanzow (2000),
!>
!>     phi(a, b) = w (a + b - sqrt(a^2 + b^2)) + (1 - w) a+ b+,
!>
!> which vanishes exactly where a >= 0, b >= 0 and a b = 0. Two limits are nested, as by Billups
!> (1995). A variable x is complementary to its entry of G. A row's value -G is complementary to
!> -y, so the two change places.
module fischer_burmeister
   use kinds, only: dp, is_finite
   implicit none
   private
   public :: equation_t, allocate_equation, evaluate_equation, use_natural_residual, project

   !> Phi, and its generalised Jacobian diag(alpha) + diag(beta) G'.
   type :: equation_t
      real(dp), allocatable :: value(:), alpha(:), beta(:)
      !> -1 or 1 for a variable that seems to belong at that bound, 1 for a multiplier that seems to
      !> be zero, and else 0.
      integer, allocatable :: at_limit(:)
   end type equation_t

   !> w. The penalty counts a slack up to the second number, so that a far limit cannot inflate it.
   real(dp), parameter :: weight = 0.8_dp, largest_slack = 10
   !> One of a complementary pair is taken for the zero if it is below this part of the other.
   real(dp), parameter :: identification = 1.0e-2_dp
   !> It is set to zero once a step has left this part of it.
   real(dp), parameter :: nearer = 0.1_dp

contains

   subroutine allocate_equation(self, both, status)
      type(equation_t), intent(out) :: self
      integer, intent(in) :: both
      integer, intent(out) :: status

      allocate (self%value(both), self%alpha(both), self%beta(both), self%at_limit(both), &
                stat=status)
   end subroutine allocate_equation

   !> z and G are measured against their sizes. In the Jacobian alone, 2 mu^2 is added under the
   !> root.
   pure subroutine evaluate_equation(self, n, z, g, lower, upper, z_size, g_size, mu)
      type(equation_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: mu
      real(dp), contiguous, intent(in) :: z(:), g(:), lower(:), upper(:), z_size(:), g_size(:)

      real(dp) :: below, above
      integer :: j

      do j = 1, n
         below = (z(j) - lower(j))/z_size(j)
         above = (upper(j) - z(j))/z_size(j)
         call in_box(below, above, g(j)/g_size(j), mu, self%value(j), self%alpha(j), self%beta(j))
         self%at_limit(j) = 0
         if (below < identification*g(j)/g_size(j)) self%at_limit(j) = -1
         if (above < -identification*g(j)/g_size(j)) self%at_limit(j) = 1
      end do
      do j = n + 1, size(z)
         below = (-g(j) - lower(j))/g_size(j)
         above = (upper(j) + g(j))/g_size(j)
         call in_box(below, above, -z(j)/z_size(j), mu, self%value(j), self%beta(j), self%alpha(j))
         if (lower(j) >= upper(j)) then
            self%value(j) = below
            self%alpha(j) = 0
            self%beta(j) = 1
         end if
         self%value(j) = -self%value(j)
         self%at_limit(j) = merge(1, 0, abs(z(j))/z_size(j) < identification*min(below, above))
      end do
      self%alpha = self%alpha/z_size
      self%beta = self%beta/g_size
   end subroutine evaluate_equation

   !> Makes Phi the natural residual, with min(a, b) in place of phi(a, b). Its Newton steps are
   !> those of the primal-dual active-set method.
   pure subroutine use_natural_residual(self, n, z, g, lower, upper, z_size, g_size)
      type(equation_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), contiguous, intent(in) :: z(:), g(:), lower(:), upper(:), z_size(:), g_size(:)

      real(dp) :: scaled_z, scaled_g
      integer :: j

      self%at_limit = 0
      do j = 1, size(z)
         scaled_z = z(j)/z_size(j)
         scaled_g = g(j)/g_size(j)
         if (j <= n) then
            if ((z(j) - lower(j))/z_size(j) < scaled_g) self%at_limit(j) = -1
            if ((upper(j) - z(j))/z_size(j) < -scaled_g) self%at_limit(j) = 1
            scaled_z = (z(j) - merge(upper(j), lower(j), self%at_limit(j) > 0))/z_size(j)
         else if ((-g(j) - lower(j))/g_size(j) <= -scaled_z) then
            scaled_g = (g(j) + lower(j))/g_size(j)
         else if ((upper(j) + g(j))/g_size(j) <= scaled_z) then
            scaled_g = (g(j) + upper(j))/g_size(j)
         else
            self%at_limit(j) = 1
         end if
         self%value(j) = merge(scaled_g, scaled_z, self%at_limit(j) == 0)
      end do
      self%alpha = merge(0.0_dp, 1/z_size, self%at_limit == 0)
      self%beta = merge(1/g_size, 0.0_dp, self%at_limit == 0)
   end subroutine use_natural_residual

   !> phi(below, -phi(above, -f)), and its slopes in the point between the limits and in f.
   pure subroutine in_box(below, above, f, mu, value, point_slope, f_slope)
      real(dp), intent(in) :: below, above, f, mu
      real(dp), intent(out) :: value, point_slope, f_slope

      real(dp) :: inner, a_slope, b_slope

      value = f
      point_slope = 0
      f_slope = 1
      if (is_finite(above)) then
         call penalised(above, -f, mu, inner, point_slope, f_slope)
         value = -inner
      end if
      if (.not. is_finite(below)) return
      inner = value
      call penalised(below, inner, mu, value, a_slope, b_slope)
      point_slope = a_slope + b_slope*point_slope
      f_slope = b_slope*f_slope
   end subroutine in_box

   !> The forms that do not cancel are used where a or b is positive.
   pure subroutine penalised(a, b, mu, value, a_slope, b_slope)
      real(dp), intent(in) :: a, b, mu
      real(dp), intent(out) :: value, a_slope, b_slope

      real(dp) :: root

      root = hypot(a, b)
      value = a + b - root
      if (a + b > 0) value = 2*a*(b/(a + b + root))
      root = hypot(root, sqrt(2.0_dp)*mu)
      a_slope = 1 - sqrt(0.5_dp)
      b_slope = a_slope
      if (root > 0) then
         a_slope = merge((b**2 + 2*mu**2)/(root*(root + abs(a))), 1 - a/root, a > 0)
         b_slope = merge((a**2 + 2*mu**2)/(root*(root + abs(b))), 1 - b/root, b > 0)
      end if
      value = weight*value
      a_slope = weight*a_slope
      b_slope = weight*b_slope
      if (.not. (a > 0 .and. b > 0)) return
      value = value + (1 - weight)*min(a, largest_slack)*b
      if (a < largest_slack) a_slope = a_slope + (1 - weight)*b
      b_slope = b_slope + (1 - weight)*min(a, largest_slack)
   end subroutine penalised

   !> z <- old + length step, with the variables inside their bounds and no multiplier for an
   !> infinite limit. What seemed to belong at its limit, and has come much nearer, is put on it:
   !> that changes a Newton step only in the second order, and lets the solve end exactly on the
   !> active set.
   pure subroutine project(self, n, old, length, step, lower, upper, z)
      type(equation_t), intent(in) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: length
      real(dp), contiguous, intent(in) :: old(:), step(:), lower(:), upper(:)
      real(dp), contiguous, intent(out) :: z(:)

      real(dp) :: limit
      integer :: j

      z = old + length*step
      z(:n) = min(max(z(:n), lower(:n)), upper(:n))
      do j = 1, size(z)
         if (j > n .and. .not. is_finite(merge(upper(j), lower(j), z(j) > 0))) z(j) = 0
         if (self%at_limit(j) == 0) cycle
         limit = merge(merge(upper(j), lower(j), self%at_limit(j) > 0), 0.0_dp, j <= n)
         if (abs(z(j) - limit) <= nearer*abs(old(j) - limit)) z(j) = limit
      end do
   end subroutine project

end module fischer_burmeister
