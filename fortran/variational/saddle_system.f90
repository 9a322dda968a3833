!> Linear algebra for a saddle operator that is not affine. An affine solver holds its Jacobian,
!>
!>     K = [M, A'; -A, 0],
!>
!> unscaled, for products, linear solves and the termination test. Vectors here are scaled: the
!> user's (x, y) is `scale` z, and H is `scale` times the user's.
module saddle_system
   use affine, only: multiply_saddle
   use affine_kkt, only: natural_residual
   use kinds, only: dp
   use matrices, only: add_transposed_magnitudes, column_of, multiply, multiply_magnitudes, &
                       row_of, row_t
   use newton_system, only: factorise, first_regularisation, load_system, solve_system, true_error
   use affine_solver, only: solver_t
   use termination, only: allow_for_zeros, measure, set_sizes
   use vectors, only: dot
   implicit none
   private
   public :: multiply_jacobian, sum_terms, find_row_sizes, solve_jacobian, measure_kkt

contains

   !> v <- K v.
   subroutine multiply_jacobian(solver, scale, v)
      type(solver_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: scale(:)
      real(dp), contiguous, intent(inout) :: v(:)

      associate (e => solver%solve%engine, n => solver%solve%engine%problem%n)
         e%scratch = scale*v
         call multiply_saddle(e%problem, e%scratch, v)
         v = scale*v
         v(n + 1:) = -v(n + 1:)
      end associate
   end subroutine multiply_jacobian

   !> terms <- |K| |z|.
   subroutine sum_terms(solver, scale, z, terms)
      type(solver_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: scale(:), z(:)
      real(dp), contiguous, intent(out) :: terms(:)

      associate (v => solver%solve%engine%scratch, problem => solver%solve%engine%problem, &
                 n => solver%solve%engine%problem%n)
         v = scale*z
         call multiply_magnitudes(problem%matrix, v(:n), terms(:n))
         call add_transposed_magnitudes(problem%rows, v(n + 1:), terms(:n))
         call multiply_magnitudes(problem%rows, v(:n), terms(n + 1:))
         terms = scale*terms
      end associate
   end subroutine sum_terms

   !> largest <- the largest entry in each row of |K| diag(sizes).
   subroutine find_row_sizes(solver, scale, sizes, largest)
      type(solver_t), intent(in) :: solver
      real(dp), contiguous, intent(in) :: scale(:), sizes(:)
      real(dp), contiguous, intent(out) :: largest(:)

      type(row_t) :: row
      integer :: i, j, k

      largest = 0
      associate (problem => solver%solve%engine%problem, n => solver%solve%engine%problem%n)
         do i = 1, size(scale)
            if (i <= n) row = row_of(problem%matrix, i)
            if (i > n) row = row_of(problem%rows, i - n)
            do k = 1, size(row%values)
               j = column_of(row, k)
               largest(i) = max(largest(i), abs(row%values(k))*scale(j)*sizes(j))
               if (i > n) largest(j) = max(largest(j), abs(row%values(k))*scale(i)*sizes(i))
            end do
         end do
      end associate
      largest = scale*largest
   end subroutine find_row_sizes

   !> Solves with K + diag(d) over the free components. `error` is the relative residual.
   subroutine solve_jacobian(solver, scale, d, free, u, error, status)
      type(solver_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: scale(:), d(:)
      integer, contiguous, intent(in) :: free(:)
      real(dp), contiguous, intent(inout) :: u(:)
      real(dp), intent(out) :: error
      integer, intent(out) :: status

      real(dp), parameter :: accuracy = 1.0e-10_dp

      error = 1
      status = 0
      associate (e => solver%solve%engine, n => solver%solve%engine%problem%n)
         e%problem%metric = 1/scale
         e%problem%monotone = .false.
         if (.not. e%scaled) call load_system(e%system, e%problem, status)
         e%scaled = status == 0
         e%system%next_regularisation = first_regularisation/100
         e%system%d = d*e%problem%metric**2
         e%system%in_system = free /= 0
         u = u*e%problem%metric
         u(n + 1:) = -u(n + 1:)
         if (status == 0) call factorise(e%system, e%problem, e%timer, status)
         if (status == 0) then
            e%scratch = u
            call solve_system(e%system, e%problem, e%timer, u, accuracy, error, status)
            error = true_error(e%system, e%problem, e%scratch, u)
         end if
         u = u*e%problem%metric
      end associate
   end subroutine solve_jacobian

   !> The termination test at z, for a Jacobian from nearby. All but z is in the user's units.
   !> The results are left in the solver's `kkt`.
   subroutine measure_kkt(solver, scale, lower, upper, start, first_f, z, g, f, jty, noise, &
                          length, only_test)
      type(solver_t), intent(inout) :: solver
      real(dp), contiguous, intent(in) :: scale(:), lower(:), upper(:), start(:), first_f(:)
      real(dp), contiguous, intent(in) :: z(:), g(:), f(:), jty(:), noise(:)
      real(dp), intent(in) :: length
      logical, intent(in) :: only_test !! of the start; no step is taken

      real(dp) :: at_zero

      associate (kkt => solver%solve%kkt, test => solver%solve%kkt%test, &
                 problem => solver%solve%engine%problem, n => solver%solve%engine%problem%n, &
                 product => solver%solve%engine%scratch)
         problem%metric = 1/scale
         kkt%lower = lower
         kkt%upper = upper
         kkt%v = z*scale
         kkt%operator = f
         kkt%jty = jty
         kkt%g = g
         test%typical = length*scale(:n)
         if (only_test) call allow_for_zeros(test, kkt%v, lower, upper)
         test%reference_size = abs(start) + test%typical
         ! A far start may have a huge F, so F extrapolated to 0 counts if that is smaller.
         call multiply(problem%library, problem%matrix, kkt%v(:n), product(:n))
         at_zero = maxval(abs(f - product(:n)))
         test%reference_gradient = min(abs(first_f), at_zero)
         test%noise = noise
         call set_sizes(test, kkt%v(:n))
         call measure(test, kkt%v(:n), kkt%v(n + 1:), f, jty, g, abs(dot(n, f, kkt%v)), &
                      [problem%rows], lower, upper, kkt%residuals, problem%matrix)
         kkt%merit = natural_residual(kkt, problem)
      end associate
   end subroutine measure_kkt

end module saddle_system
