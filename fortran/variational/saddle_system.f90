!> What the engine does for a saddle operator that is not affine: it holds the last Jacobian,
!>
!>     K = [M, A'; -A, 0],
!>
!> in the user's units, solves with it, and judges points. Vectors here are scaled: the user's
!> (x, y) is `one` z, and H is `one` times the user's.
module saddle_system
   use affine, only: multiply_saddle
   use kinds, only: dp, eps
   use matrices, only: add_transposed_magnitudes, multiply_magnitudes
   use newton_system, only: factorise, first_boost, load_system, solve_system, true_error
   use sessions, only: session_t
   use verdict, only: judge_values
   implicit none
   private
   public :: multiply_jacobian, sum_terms, solve_jacobian, judge_point

contains

   !> product <- K z.
   subroutine multiply_jacobian(session, one, z, product)
      type(session_t), intent(inout) :: session
      real(dp), contiguous, intent(in) :: one(:), z(:)
      real(dp), contiguous, intent(out) :: product(:)

      associate (e => session%solve%engine, n => session%solve%engine%problem%n)
         e%scratch = one*z
         call multiply_saddle(e%problem, e%scratch, product)
         product = one*product
         product(n + 1:) = -product(n + 1:)
      end associate
   end subroutine multiply_jacobian

   !> terms <- |K| |z|.
   subroutine sum_terms(session, one, z, terms)
      type(session_t), intent(inout) :: session
      real(dp), contiguous, intent(in) :: one(:), z(:)
      real(dp), contiguous, intent(out) :: terms(:)

      associate (v => session%solve%engine%scratch, problem => session%solve%engine%problem, &
                 n => session%solve%engine%problem%n)
         v = one*z
         call multiply_magnitudes(problem%top, v(:n), terms(:n))
         call add_transposed_magnitudes(problem%rows, v(n + 1:), terms(:n))
         call multiply_magnitudes(problem%rows, v(:n), terms(n + 1:))
         terms = one*terms
      end associate
   end subroutine sum_terms

   !> Solves with K + diag(d) over the live components. `error` is the relative residual.
   subroutine solve_jacobian(session, one, d, live, u, error, status)
      type(session_t), intent(inout) :: session
      real(dp), contiguous, intent(in) :: one(:), d(:)
      integer, contiguous, intent(in) :: live(:)
      real(dp), contiguous, intent(inout) :: u(:)
      real(dp), intent(out) :: error
      integer, intent(out) :: status

      real(dp), parameter :: accuracy = 1.0e-10_dp

      error = 1
      status = 0
      associate (e => session%solve%engine, n => session%solve%engine%problem%n)
         e%problem%metric = 1/one
         e%problem%monotone = .false.
         if (.not. e%scaled) call load_system(e%system, e%problem, status)
         e%scaled = status == 0
         e%system%next_boost = first_boost/100
         e%system%d = d*e%problem%metric**2
         e%system%live = live /= 0
         u = u*e%problem%metric
         u(n + 1:) = -u(n + 1:)
         if (status == 0) call factorise(e%system, e%problem, e%watch, status)
         if (status == 0) then
            e%scratch = u
            call solve_system(e%system, e%problem, e%watch, u, accuracy, error, status)
            error = true_error(e%system, e%problem, e%scratch, u)
         end if
         u = u*e%problem%metric
      end associate
   end subroutine solve_jacobian

   !> The stopping test at z, for a Jacobian from nearby. F, J'y and `noise` are in the user's
   !> units; `noise` is the error of each force beyond the `precision` of F.
   subroutine judge_point(session, one, lower, upper, start, first_f, z, h, f, pull, noise, &
                          precision, length, tol, settled, residuals, miss)
      type(session_t), intent(inout) :: session
      real(dp), contiguous, intent(in) :: one(:), lower(:), upper(:), start(:), first_f(:)
      real(dp), contiguous, intent(in) :: z(:), h(:), f(:), pull(:), noise(:)
      real(dp), intent(in) :: precision, length, tol
      integer, intent(in) :: settled
      real(dp), intent(out) :: residuals(3), miss

      !> Noise excuses a force only up to this part of its size, now or at the start.
      real(dp), parameter :: most_noise = 1.0e-4_dp
      real(dp) :: coarse
      logical :: passes

      associate (verdict => session%solve%engine%verdict, problem => session%solve%engine%problem, &
                 n => session%solve%engine%problem%n, v => session%solve%engine%trial, &
                 origin => session%solve%engine%scratch, &
                 errors => session%solve%engine%system%directions)
         problem%metric = 1/one
         problem%length = length
         problem%q = 0
         problem%lower(:n) = lower(:n)*one(:n)
         problem%upper(:n) = upper(:n)*one(:n)
         problem%lower(n + 1:) = lower(n + 1:)/one(n + 1:)
         problem%upper(n + 1:) = upper(n + 1:)/one(n + 1:)
         v = z*one
         origin(:n) = start(:n)*one(:n)
         origin(n + 1:) = 0
         verdict%tol = tol
         verdict%best_miss = 0
         verdict%operator = f
         verdict%pull = pull
         verdict%g = -h(n + 1:)/one(n + 1:)
         coarse = merge(4*precision, 0.0_dp, precision > eps)
         errors(:n, 1) = coarse*(abs(v(:n)) + abs(v(:n) - origin(:n)))
         errors(:n, 2) = coarse*abs(f) &
                         + min(noise, max(most_noise, tol)*max(abs(f), abs(pull), abs(first_f)))
         passes = judge_values(verdict, problem, v, origin, first_f, settled /= 0, errors(:, :2))
         residuals = verdict%residuals
         miss = verdict%miss
      end associate
   end subroutine judge_point

end module saddle_system
