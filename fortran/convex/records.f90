!> The records that the outer loop shares with the core. Each is mirrored in records.py.
module records
   use, intrinsic :: iso_c_binding, only: c_funptr, c_int, c_int64_t, c_ptr
   use host, only: host_t
   use kinds, only: dp
   use lapack, only: lapack_t
   use line_search, only: wolfe_t
   use matrices, only: matrix_t
   implicit none
   private
   public :: problem_t, settings_t, progress_t
   public :: dense_jacobian, sparse_jacobian, operator_jacobian
   public :: inner_lbfgsb, inner_bfgs, inner_hessian, inner_constant
   public :: accepted, unaccepted, solved, not_finite, out_of_evaluations, out_of_time
   public :: aborted, out_of_memory

   !> Where the Jacobian of the nonlinear rows is.
   enum, bind(c)
      enumerator :: dense_jacobian = 0 !! with the start
      enumerator :: sparse_jacobian    !! in problem%jacobian, set by the host
      enumerator :: operator_jacobian  !! with the host, which gives its products
   end enum

   !> The inner solver, and the Hessian of its model.
   enum, bind(c)
      enumerator :: inner_lbfgsb = 0, inner_bfgs, inner_hessian, inner_constant
   end enum

   !> How a subproblem ended. The outer loop goes on after the first two.
   enum, bind(c)
      enumerator :: accepted = 0, unaccepted, solved, not_finite, out_of_evaluations
      enumerator :: out_of_time, aborted, out_of_memory
   end enum

   !> Minimise f(x) subject to row_lower <= g(x) <= row_upper and lower <= x <= upper.
   !> The nonlinear rows of g come first, then `linear` times x.
   type, bind(c) :: problem_t
      integer(c_int) :: n, m, m_nonlinear, jacobian_form
      integer(c_int) :: bounded
      type(c_funptr) :: objective, constraints !! null: the host evaluates both
      type(c_ptr) :: user_data
      type(c_ptr) :: q                         !! not null: f(x) = q'x + x' hessian x / 2
      type(c_ptr) :: lower, upper, row_lower, row_upper
      type(c_ptr) :: scale                     !! the relative size of each variable
      real(dp) :: length                       !! the expected size of x / scale
      real(dp) :: precision                    !! relative rounding error of the functions
      type(matrix_t) :: linear, jacobian, hessian
      type(host_t) :: host
      type(lapack_t) :: lapack
   end type problem_t

   type, bind(c) :: settings_t
      integer(c_int) :: criterion, inner, memory, threads, max_inner
      integer(c_int) :: proximal      !! phi has the primal proximal term
      integer(c_int) :: restart       !! each subproblem starts at its centre, not at the last point
      integer(c_int) :: unit_step     !! the first step of L-BFGS-B has length 1
      integer(c_int) :: scaled        !! c and gamma are relative to the problem's own units
      integer(c_int) :: sparse        !! the host factorises the Newton systems
      integer(c_int) :: known_optimum !! stop by the paper's test rather than by KKT residuals
      integer(c_int) :: thorough      !! measure every iterate, since a limit may strike at any time
      integer(c_int64_t) :: max_evaluations
      real(dp) :: tol
      real(dp) :: f_star, f_tolerance !! the paper's test; tol is then its bound on g
      type(wolfe_t) :: wolfe
   end type settings_t

   !> The scalars of one start.
   type, bind(c) :: progress_t
      real(dp) :: f                 !! at the trial point
      real(dp) :: gradient_noise    !! error of a gradient by differences; set by the host
      real(dp) :: c, gamma          !! the proximal parameters, before scaling
      real(dp) :: kappa             !! the unit of curvature in the metric
      real(dp) :: curvature         !! of f, along a recent step
      real(dp) :: sensitivity       !! change in the gradient per relative change in x, nearby
      real(dp) :: largest_gradient, largest_x
      real(dp) :: first_x, home_gradient !! the size of the start, and of gradients not far from it
      real(dp) :: residual, primal, dual, gap !! relative, at the trial point
      real(dp) :: slackness         !! the part of the residual that a larger c would lower
      real(dp) :: best_f, best_residual, best_primal, best_dual, best_gap
      integer(c_int64_t) :: evaluations, minimizations, inner_iterations, updates, outcome
   end type progress_t

end module records
