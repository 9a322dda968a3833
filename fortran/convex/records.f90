!> The records that the outer loop in Python shares with the core.
module records
   use, intrinsic :: iso_c_binding, only: c_funptr, c_int, c_int64_t, c_ptr
   use host, only: host_t
   use incumbent, only: incumbent_t
   use kinds, only: dp
   use lapack, only: lapack_t
   use line_search, only: wolfe_t
   use matrices, only: matrix_t
   use termination, only: residuals_t
   implicit none
   private
   public :: problem_t, settings_t, progress_t
   public :: dense_jacobian, sparse_jacobian, operator_jacobian
   public :: inner_lbfgsb, inner_sqp, inner_interior_point

   !> Where the Jacobian of the nonlinear rows is.
   enum, bind(c)
      enumerator :: dense_jacobian = 0 !! in start%jacobian
      enumerator :: sparse_jacobian    !! in problem%jacobian, set by the host
      enumerator :: operator_jacobian  !! with the host, which gives its products
   end enum

   !> The inner solver.
   enum, bind(c)
      enumerator :: inner_lbfgsb = 0, inner_sqp, inner_interior_point
   end enum

   !> Minimise f(x) subject to row_lower <= g(x) <= row_upper and lower <= x <= upper.
   !> The nonlinear rows of g come first, then `linear` times x.
   type, bind(c) :: problem_t
      integer(c_int) :: n, m, m_nonlinear, jacobian_form
      integer(c_int) :: bounded
      integer(c_int) :: estimated              !! some derivatives are finite differences
      integer(c_int) :: has_diagonal           !! the differences of f also give `hessian_diagonal`
      integer(c_int) :: keep_feasible          !! no evaluation may violate a hard row
      integer(c_int) :: has_hessian            !! the host gives all or part of the Lagrangian's
      integer(c_int) :: has_products           !! and products with the rest
      type(c_funptr) :: objective, constraints !! null: the host evaluates both
      type(c_ptr) :: user_data
      type(c_ptr) :: lower, upper              !! of the variables, then of the rows
      type(c_ptr) :: is_omitted               !! 1 for f and each row whose Hessian it omits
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
      integer(c_int) :: scaled        !! c and gamma refer to the scaled problem
      integer(c_int) :: own_scales    !! the solver finds and revises the variables' scales
      integer(c_int) :: adaptive      !! the solver may change c and gamma
      integer(c_int) :: sparse        !! the Hessian and the Newton systems are sparse
      integer(c_int) :: known_optimum !! stop by the paper's test rather than by KKT residuals
      integer(c_int) :: test_every_iterate !! since a limit on time or evaluations may end the solve
      integer(c_int) :: only_test     !! x0 is tested, and no step is taken
      integer(c_int) :: feasibility   !! what is known of it; see termination.f90
      integer(c_int) :: has_reference !! the caller has set `reference_gradient`
      integer(c_int) :: moving_centre !! the centre moves at every step, which is thus an iteration
      integer(c_int) :: reports_steps !! to the host, which may set the outcome to `stopped`
      integer(c_int64_t) :: max_evaluations, max_steps
      real(dp) :: tol
      real(dp) :: f_star, f_tolerance !! the paper's test; tol is then its bound on g
      type(wolfe_t) :: wolfe
   end type settings_t

   !> The scalars of one start.
   type, bind(c) :: progress_t
      real(dp) :: f                 !! at the trial point
      real(dp) :: f_noise           !! its error, as measured by the host
      real(dp) :: feasible_f        !! at the start if that is feasible, and else huge
      real(dp) :: c, gamma          !! the proximal parameters, before scaling
      real(dp) :: kappa, length     !! typical curvature of f, and size of x / scale
      real(dp) :: curvature         !! of f in x / scale, along a recent step
      real(dp) :: distance_growth   !! the distance from x0, over that after the first step
      type(residuals_t) :: residuals !! of the point measured last
      real(dp) :: kkt_error         !! its largest scaled KKT residual; the merit function
      real(dp) :: least_kkt_error   !! since the metric was revised
      real(dp) :: constraint_error  !! the part of it from violation and complementarity
      real(dp) :: test_threshold    !! the full termination test runs below this kkt_error
      real(dp) :: step_length       !! of the last step, as a part of the full one
      real(dp) :: mu, regularisation !! its barrier parameter and primal proximal weight, scaled
      real(dp) :: best_f
      type(incumbent_t) :: best
      integer(c_int64_t) :: evaluations, minimizations, inner_iterations, updates, outcome
      integer(c_int64_t) :: steps      !! that moved the centre; see `end_step`
      integer(c_int64_t) :: restoring  !! the last step was one of the restoration phase
      integer(c_int64_t) :: revisions  !! of the metric; each changes the scale of kkt_error
      integer(c_int64_t) :: scaled_at  !! the evaluations when the scales were last examined
   end type progress_t

end module records
