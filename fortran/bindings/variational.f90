!> The f2py entry points for variational inequalities.

subroutine split_normal_map(t, lower, upper, n, width, z, normal, z_slope, normal_slope, k)
   use kinds, only: dp
   use normal_map, only: split
   implicit none
   integer, intent(in) :: n, k
   real(dp), intent(in) :: t(k), lower(k), upper(k), width
   real(dp), intent(out) :: z(k), normal(k), z_slope(k), normal_slope(k)

   call split(k, n, t, lower, upper, width, z, normal, z_slope, normal_slope)
end subroutine split_normal_map

subroutine extragradient_test(centre, z, h, lower, upper, n, step, next, error, k)
   use kinds, only: dp
   use normal_map, only: extragradient
   implicit none
   integer, intent(in) :: n, k
   real(dp), intent(in) :: centre(k), z(k), h(k), lower(k), upper(k), step
   real(dp), intent(out) :: next(k), error

   call extragradient(k, n, centre, z, h, lower, upper, step, next, error)
end subroutine extragradient_test

subroutine interior_slacks(s, last, y, slope, k)
   use kinds, only: dp
   use normal_map, only: log_quadratic
   implicit none
   integer, intent(in) :: k
   real(dp), intent(in) :: s(k), last(k)
   real(dp), intent(out) :: y(k), slope(k)

   call log_quadratic(s, last, y, slope)
end subroutine interior_slacks

subroutine natural_residuals(z, h, terms, lower, upper, one, n, weight, length, noise, residuals, &
                             held, k)
   use kinds, only: dp
   use natural_residual, only: measure_pair
   implicit none
   integer, intent(in) :: n, k
   real(dp), intent(in) :: z(k), h(k), terms(k), lower(k), upper(k), one(k), weight, length, noise
   real(dp), intent(out) :: residuals(3), held(k)

   call measure_pair(k, n, z, h, terms, lower, upper, one, weight, length, noise, residuals, held)
end subroutine natural_residuals
