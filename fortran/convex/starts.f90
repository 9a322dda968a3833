!> One start of a batch: its arrays, and the evaluation of the problem at its trial point.
module starts
   use, intrinsic :: iso_c_binding, only: c_associated, c_f_pointer, c_f_procpointer, c_int, &
      c_loc, c_ptr
   use host, only: request_derivatives, request_evaluate, request_from_host, request_row_norms, &
                   request_transposed, request_values
   use kinds, only: dp, infinity
   use matrices, only: add_transposed, dense_matrix, matrix_t, multiply, row_norms
   use records, only: operator_jacobian, problem_t, progress_t, settings_t, sparse_jacobian
   implicit none
   private
   public :: start_t, attach_problem, evaluate_functions, jacobian_of, transposed_product
   public :: evaluate_values, evaluate_derivatives
   public :: jacobian_norms, objective_interface, constraints_interface

   !> Views of memory that the caller owns.
   type :: start_t
      integer :: n, m, m_nonlinear
      type(problem_t), pointer :: problem
      type(settings_t), pointer :: settings
      type(progress_t), pointer :: progress
      real(dp), pointer, contiguous :: low(:), high(:)        !! the next four, joined
      real(dp), pointer, contiguous :: lower(:), upper(:), row_lower(:), row_upper(:)
      real(dp), pointer, contiguous :: x(:), y(:)             !! proximal centre
      real(dp), pointer, contiguous :: gamma(:), c(:)         !! the metric
      real(dp), pointer, contiguous :: scale(:), row_scale(:)
      real(dp), pointer, contiguous :: hard(:) !! 1 for a linear row that steps satisfy
      real(dp), pointer, contiguous :: x_trial(:)             !! the point evaluated last
      real(dp), pointer, contiguous :: gradient(:), g(:), jacobian(:) !! of f and the rows there
      real(dp), pointer, contiguous :: y_trial(:), r(:)
      real(dp), pointer, contiguous :: hessian(:)             !! dense; or the pairs of L-BFGS-B
      real(dp), pointer, contiguous :: x_best(:), y_best(:), z_best(:), gradient_best(:), g_best(:)
      !> The first point of this attempt, and the largest distance from it in each variable.
      real(dp), pointer, contiguous :: origin(:), max_distance(:)
      !> The user's start, and the magnitudes of the gradient there.
      real(dp), pointer, contiguous :: reference(:), reference_gradient(:)
      !> For each entry of the Lagrangian's gradient: an estimate of |H| s for the sizes s of the
      !> termination test, its noise, and its change over a finite-difference step.
      real(dp), pointer, contiguous :: hessian_terms(:), noise(:), fd_change(:)
      real(dp), pointer, contiguous :: hessian_diagonal(:)    !! of the Lagrangian, in magnitude
      !> For scaling L-BFGS-B: the sums of the absolute changes in x and in phi's gradient, and the
      !> least magnitude of its projected gradient.
      real(dp), pointer, contiguous :: sum_dx(:), sum_dgradient(:), least_gradient(:)
   end type start_t

   !> The interface of compiled problems.
   abstract interface
      subroutine objective_interface(n, x, f, gradient, user_data) bind(c)
         import :: c_int, c_ptr, dp
         implicit none
         integer(c_int), value, intent(in) :: n
         real(dp), intent(in) :: x(n)
         real(dp), intent(inout) :: f, gradient(n)
         type(c_ptr), value, intent(in) :: user_data
      end subroutine objective_interface

      subroutine constraints_interface(n, m, x, g, jacobian, user_data) bind(c)
         import :: c_int, c_ptr, dp
         implicit none
         integer(c_int), value, intent(in) :: n, m
         real(dp), intent(in) :: x(n)
         real(dp), intent(inout) :: g(m), jacobian(n, m)
         type(c_ptr), value, intent(in) :: user_data
      end subroutine constraints_interface
   end interface

contains

   subroutine attach_problem(start, problem, settings)
      type(start_t), intent(inout) :: start
      type(problem_t), pointer, intent(in) :: problem
      type(settings_t), pointer, intent(in) :: settings

      start%problem => problem
      start%settings => settings
      start%n = problem%n
      start%m = problem%m
      start%m_nonlinear = problem%m_nonlinear
      call c_f_pointer(problem%lower, start%low, [start%n + start%m])
      call c_f_pointer(problem%upper, start%high, [start%n + start%m])
      start%lower => start%low(:start%n)
      start%upper => start%high(:start%n)
      start%row_lower => start%low(start%n + 1:)
      start%row_upper => start%high(start%n + 1:)
   end subroutine attach_problem

   !> Fills in f, g and their derivatives at x_trial.
   subroutine evaluate_functions(start)
      type(start_t), intent(inout) :: start

      call evaluate(start, request_evaluate)
   end subroutine evaluate_functions

   !> Fills in f and g at x_trial. Compiled functions give their derivatives too.
   subroutine evaluate_values(start)
      type(start_t), intent(inout) :: start

      call evaluate(start, request_values)
   end subroutine evaluate_values

   !> Completes `evaluate_values`.
   subroutine evaluate_derivatives(start)
      type(start_t), intent(inout) :: start

      if (c_associated(start%problem%objective)) return
      call request_from_host(start%problem%host, request_derivatives)
   end subroutine evaluate_derivatives

   subroutine evaluate(start, request)
      type(start_t), intent(inout) :: start
      integer, intent(in) :: request

      procedure(objective_interface), pointer :: objective
      procedure(constraints_interface), pointer :: constraints

      associate (problem => start%problem, n => start%n, k => start%m_nonlinear)
         if (c_associated(problem%objective)) then
            ! A function that gives up early, as numba's do on an exception, reads as not finite.
            start%progress%f = infinity()
            call c_f_procpointer(problem%objective, objective)
            call objective(n, start%x_trial, start%progress%f, start%gradient, problem%user_data)
            if (k > 0) then
               start%g(:k) = infinity()
               call c_f_procpointer(problem%constraints, constraints)
               call constraints(n, k, start%x_trial, start%g, start%jacobian, problem%user_data)
            end if
         else
            call request_from_host(problem%host, request)
         end if
         if (start%m > k) then
            call multiply(problem%lapack, problem%linear, start%x_trial, start%g(k + 1:))
         end if
      end associate
      start%progress%evaluations = start%progress%evaluations + 1
   end subroutine evaluate

   !> The Jacobian of the nonlinear rows. Requires that it is not an operator.
   type(matrix_t) function jacobian_of(start)
      type(start_t), intent(in) :: start

      if (start%problem%jacobian_form == sparse_jacobian .or. start%m_nonlinear == 0) then
         jacobian_of = start%problem%jacobian
      else
         jacobian_of = dense_matrix(start%m_nonlinear, start%n, c_loc(start%jacobian(1)))
      end if
   end function jacobian_of

   !> jty <- J'y, over all rows or the nonlinear ones.
   subroutine transposed_product(start, y, jty, nonlinear_only)
      type(start_t), intent(inout) :: start
      real(dp), target, intent(in) :: y(start%m)
      real(dp), target, intent(out) :: jty(start%n)
      logical, intent(in), optional :: nonlinear_only

      associate (problem => start%problem, k => start%m_nonlinear)
         jty = 0
         if (problem%jacobian_form == operator_jacobian) then
            problem%host%input = c_loc(y)
            problem%host%output = c_loc(jty)
            call request_from_host(problem%host, request_transposed)
         else if (k > 0) then
            call add_transposed(problem%lapack, jacobian_of(start), y, jty)
         end if
         if (present(nonlinear_only)) return
         if (start%m > k) call add_transposed(problem%lapack, problem%linear, y(k + 1:), jty)
      end associate
   end subroutine transposed_product

   !> The norms of the rows of J diag(scale). The linear rows' only on request.
   subroutine jacobian_norms(start, with_linear, norms)
      type(start_t), intent(inout) :: start
      logical, intent(in) :: with_linear
      real(dp), target, intent(inout) :: norms(start%m)

      associate (problem => start%problem, k => start%m_nonlinear)
         if (problem%jacobian_form == operator_jacobian) then
            problem%host%input = c_loc(start%scale(1))
            problem%host%output = c_loc(norms)
            call request_from_host(problem%host, request_row_norms)
         else
            call row_norms(jacobian_of(start), start%scale, norms)
         end if
         if (with_linear) call row_norms(problem%linear, start%scale, norms(k + 1:))
      end associate
   end subroutine jacobian_norms

end module starts
