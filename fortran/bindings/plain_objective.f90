!> A compiled function with a plain gradient test, to run L-BFGS-B without a subproblem.
module plain_objective
   use, intrinsic :: iso_c_binding, only: c_f_procpointer, c_funptr, c_null_ptr
   use kinds, only: dp, is_finite
   use lapack, only: lapack_t
   use lbfgsb, only: allocate_lbfgsb, lbfgsb_t, least_norm, run_lbfgsb
   use line_search, only: objective_t
   use starts, only: objective_interface
   implicit none
   private
   public :: minimise_plainly

   type, extends(objective_t) :: plain_t
      type(c_funptr) :: address
      real(dp), pointer, contiguous :: x(:), lower(:), upper(:)
      real(dp) :: gtol
      integer :: evaluations
   contains
      procedure :: evaluate => evaluate_plain
      procedure :: accepts => gradient_is_small
   end type plain_t

contains

   subroutine minimise_plainly(library, address, n, lower, upper, capacity, gtol, max_iterations, &
                               x, f, iterations, evaluations, accepted)
      type(lapack_t), intent(in) :: library
      type(c_funptr), intent(in) :: address
      integer, intent(in) :: n, capacity, max_iterations
      real(dp), target, intent(in) :: lower(n), upper(n)
      real(dp), intent(in) :: gtol
      real(dp), target, intent(inout) :: x(n)
      real(dp), intent(out) :: f
      integer, intent(out) :: iterations, evaluations
      logical, intent(out) :: accepted

      type(plain_t) :: plain
      type(lbfgsb_t) :: solver
      real(dp), allocatable :: g(:)
      integer :: status

      plain = plain_t(address=address, x=x, lower=lower, upper=upper, gtol=gtol, evaluations=0)
      accepted = .false.
      iterations = 0
      allocate (g(n), stat=status)
      if (status == 0) then
         call allocate_lbfgsb(solver, n, capacity, any(is_finite(lower) .or. is_finite(upper)), &
                              library, status)
      end if
      if (status == 0) then
         call plain%evaluate(n, x, f, g)
         call run_lbfgsb(solver, plain, n, lower, upper, 0.0_dp, max_iterations, x, f, g, &
                         iterations, accepted)
      end if
      evaluations = plain%evaluations
   end subroutine minimise_plainly

   subroutine evaluate_plain(self, n, x, f, g)
      class(plain_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(out) :: f, g(n)

      procedure(objective_interface), pointer :: objective

      call c_f_procpointer(self%address, objective)
      call objective(n, x, f, g, c_null_ptr)
      self%evaluations = self%evaluations + 1
   end subroutine evaluate_plain

   logical function gradient_is_small(self, n, g)
      class(plain_t), intent(inout) :: self
      integer, intent(in) :: n
      real(dp), intent(in) :: g(n)

      gradient_is_small = all(abs(least_norm(g, self%x, self%lower, self%upper)) <= self%gtol)
   end function gradient_is_small

end module plain_objective
