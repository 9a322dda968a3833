!> The adaptive choice of mu, after Nocedal, Waechter and Waltz (2009): by Mehrotra's probing while
!> the KKT error falls, and else by the monotone rule of Fiacco and McCormick.
module barrier_parameter
   use barrier_point, only: barrier_error, point_t
   use kinds, only: big, dp
   use path_point, only: mean_product, path_t
   implicit none
   private
   public :: mu_rule_t, choose_mu, probe_mu

   type :: mu_rule_t
      logical :: probes = .false.
      real(dp) :: errors(4) = big !! of the last iterates at which it probed, the newest first
      real(dp) :: least           !! mu, at this iterate
   end type mu_rule_t

   real(dp), parameter :: largest_mu = 1.0e2_dp

contains

   !> Decides whether to probe, and otherwise lowers mu if its barrier problem is solved.
   subroutine choose_mu(self, point, path, n, tol, gap, may_probe)
      type(mu_rule_t), intent(inout) :: self
      type(point_t), intent(inout) :: point
      type(path_t), intent(in) :: path
      integer, intent(in) :: n
      real(dp), intent(in) :: tol
      real(dp), intent(in) :: gap !! by the termination test, which may ask for a far smaller mu
      logical, intent(in) :: may_probe

      real(dp) :: error
      integer :: k

      error = barrier_error(point, path, n, 0.0_dp)
      ! A mu far below the residuals would trap the iterates at the limits.
      if (error <= tol .and. gap > tol .and. point%mu <= self%least) self%least = self%least/100
      self%least = min(self%least, 1.0e-3_dp*min(tol, error))
      if (may_probe .and. path%inequalities > 0) then
         if (error < 0.9_dp*maxval(self%errors)) then
            self%probes = .true.
            do k = size(self%errors), 2, -1
               self%errors(k) = self%errors(k - 1)
            end do
            self%errors(1) = error
            return
         end if
         if (self%probes) point%mu = min(max(0.8_dp*mean_product(path)/point%f_scale, self%least), &
                                         largest_mu)
      end if
      self%probes = .false.
      do while (point%mu > self%least .and. barrier_error(point, path, n, point%mu) <= 10*point%mu)
         point%mu = max(min(point%mu/5, point%mu**1.5_dp), self%least, tiny(tol))
         if (self%least <= 0) exit
      end do
   end subroutine choose_mu

   !> Sets mu from the affine-scaling step in the path. Steps with a quasi-Newton or a
   !> regularised Hessian converge more slowly, and mu must not outrun them.
   subroutine probe_mu(self, point, path, is_quasi_newton, is_regularised)
      type(mu_rule_t), intent(in) :: self
      type(point_t), intent(inout) :: point
      type(path_t), intent(in) :: path
      logical, intent(in) :: is_quasi_newton, is_regularised

      real(dp) :: centring

      associate (step => path%step)
         centring = min((sum((path%t + step%primal*step%t)*(path%z + step%dual*step%z)) &
                         /sum(path%t*path%z))**3, 1.0_dp)
      end associate
      if (is_quasi_newton) centring = max(centring, 0.1_dp*min(self%errors(1), 1.0_dp))
      if (is_regularised) centring = max(centring, 0.2_dp)
      point%mu = min(max(centring*mean_product(path)/point%f_scale, self%least), largest_mu)
   end subroutine probe_mu

end module barrier_parameter
