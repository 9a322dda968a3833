!> The quasi-definite system that every Newton step solves, over the free variables and the
!> active rows:
!>
!>     [ M + diag(d)    A'       ] [ dx ]
!>     [ A              -diag(d) ] [ dy ] = right side.
!>
!> The factors belong to a matrix with a slightly larger d, so that they need no pivoting.
!> Refinement against the true matrix takes that static regularisation out again.
module newton_system
   use affine, only: affine_t, multiply_saddle
   use border, only: column_of_border, complement_t, correct_for_border, factorise_complement, &
                     reserve_complement
   use dense_system, only: dense_system_t, factorise_dense, solve_dense
   use host, only: timer_t
   use kinds, only: dp, eps, is_finite
   use matrices, only: diagonal_entry, is_sparse
   use outcomes, only: out_of_memory
   use panels, only: pivots_t
   use sparse_factor, only: solve_sparse
   use sparse_system, only: factorise_entries, load_entries, sparse_system_t
   use vectors, only: dot
   implicit none
   private
   public :: system_t, allocate_system, load_system, factorise, solve_system, cost_in_solves
   public :: first_regularisation, true_error

   !> In the scaled problem. It grows by `regularisation_growth` whenever rounding defeats the
   !> factors.
   real(dp), parameter :: first_regularisation = 1.0e-11_dp, max_regularisation = 1.0e-6_dp, &
      regularisation_growth = 30
   real(dp), parameter :: min_regularisation = 1.0e-13_dp
   integer, parameter :: max_refinements = 6

   type :: system_t
      logical, allocatable :: in_system(:) !! set by the caller, as is d
      real(dp), allocatable :: d(:)
      !> the part of the regularisation that each component gets
      real(dp), allocatable :: regularisation_factor(:)
      real(dp) :: regularisation = first_regularisation, next_regularisation = first_regularisation
      !> The inertia is wrong: there are more negative pivots than rows, so M + A' diag(1/d) A is
      !> not positive definite.
      logical :: indefinite
      integer :: factorisations = 0
      logical :: sparse, current = .false. !! the factors are those of `regularised`
      real(dp), allocatable :: diagonal(:) !! the diagonal of M
      real(dp), allocatable :: floors(:), regularised(:), residual(:)
      real(dp), allocatable :: directions(:, :), images(:, :)
      type(dense_system_t) :: dense
      type(sparse_system_t) :: entries
      type(complement_t) :: complement
   end type system_t

contains

   subroutine allocate_system(self, n, m, status)
      type(system_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%in_system(n + m), self%d(n + m), self%regularisation_factor(n + m), &
                self%diagonal(n), self%floors(n + m), self%regularised(n + m), self%residual(n &
            + m), self%directions(n + m, max_refinements), self%images(n + m, max_refinements), &
                stat=status)
      if (status /= 0) status = out_of_memory
      if (status == 0) self%regularisation_factor = 1
   end subroutine allocate_system

   !> To be called whenever M or A has changed.
   subroutine load_system(self, problem, status)
      type(system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      integer, intent(out) :: status

      integer :: j

      do j = 1, problem%n
         self%diagonal(j) = diagonal_entry(problem%matrix, j)
      end do
      self%current = .false.
      self%sparse = is_sparse(problem%matrix)
      status = 0
      if (self%sparse) call load_entries(self%entries, problem, status)
   end subroutine load_system

   !> Does nothing if the factors are already those of this matrix.
   subroutine factorise(self, problem, timer, status)
      type(system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      type(pivots_t) :: rule
      real(dp) :: entry
      integer :: j

      status = 0
      self%regularisation = self%next_regularisation
      do j = 1, problem%n + problem%m
         self%floors(j) = self%regularisation*self%regularisation_factor(j)*problem%metric(j)**2
         if (j <= problem%n) self%floors(j) = self%floors(j) + 8*eps*abs(self%diagonal(j))
         ! The sign marks a component that is not in the system.
         entry = merge(self%d(j) + self%floors(j), -1.0_dp, self%in_system(j))
         if (self%current) self%current = abs(entry - self%regularised(j)) <= 0
         self%regularised(j) = entry
      end do
      if (self%current) return
      self%factorisations = self%factorisations + 1
      self%residual = merge(self%regularised, self%floors, self%in_system)
      rule = pivots_t(problem%monotone)
      if (self%sparse) then
         call factorise_entries(self%entries, problem, self%in_system, self%diagonal, &
                                self%residual, self%floors, rule, timer, status)
         if (status == 0) self%indefinite = count(self%entries%factor%d < 0) > problem%m
      else
         call factorise_dense(self%dense, problem, self%in_system, self%residual, self%floors, &
                              rule, timer, status)
         self%indefinite = self%dense%negative > 0
      end if
      if (status == 0 .and. has_border(problem)) call eliminate_border(self, problem, status)
      self%current = status == 0
   end subroutine factorise

   pure logical function has_border(problem)
      type(affine_t), intent(in) :: problem

      has_border = problem%border%half > 0 .and. .not. problem%is_zero
   end function has_border

   !> Solves with each column of the border, unless the inertia is already wrong.
   subroutine eliminate_border(self, problem, status)
      type(system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      integer, intent(out) :: status

      logical :: keeps_inertia
      integer :: i

      call reserve_complement(self%complement, problem%border, problem%n + problem%m, status)
      if (status /= 0 .or. self%indefinite) return
      do i = 1, 2*problem%border%half
         associate (v => self%residual, n => problem%n)
            v(:n) = merge(problem%border%u(:, column_of_border(problem%border, i)), 0.0_dp, &
                          self%in_system(:n))
            v(n + 1:) = 0
            call substitute_factors(self%entries, self%dense, self%sparse, problem, v)
            self%complement%solved(:, i) = v
         end associate
      end do
      call factorise_complement(self%complement, problem%border, problem%library, problem%n, &
                                keeps_inertia)
      self%indefinite = .not. keeps_inertia
   end subroutine eliminate_border

   !> Overwrites the right side u with the solution. That is refined until its scaled residual is
   !> at most `goal` of the right side's and at most `bound`, or stops falling. `error` is the
   !> ratio reached, or NaN. A goal of 1 or more asks for no check at all.
   subroutine solve_system(self, problem, timer, u, goal, error, status, bound)
      type(system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      type(timer_t), intent(inout) :: timer
      real(dp), intent(inout) :: u(problem%n + problem%m)
      real(dp), intent(in) :: goal
      real(dp), intent(out) :: error
      integer, intent(out) :: status
      real(dp), intent(in), optional :: bound

      real(dp) :: right_norm, wanted, bias, rounding

      status = 0
      error = 0
      u = merge(u, 0.0_dp, self%in_system)
      if (goal >= 1) then
         call substitute(self, problem, u)
         return
      end if
      associate (r => self%residual, first => self%directions(:, 1), image => self%images(:, 1), &
                 n => problem%n, both => problem%n + problem%m)
         do
            r = u/problem%metric
            right_norm = sqrt(dot(both, r, r))
            if (right_norm <= 0) return
            wanted = goal
            if (present(bound)) wanted = max(min(goal, bound/right_norm), 1.0e-14_dp)
            first = u
            call substitute(self, problem, first)
            call multiply_scaled(self, problem, first, image)
            r = r - image
            error = sqrt(dot(both, r, r))/right_norm
            if (error <= wanted) exit
            ! The residual comes from the regularisation, and from rounding, which more of it would
            ! lessen.
            image(:n) = self%floors(:n)*first(:n)/problem%metric(:n)
            image(n + 1:) = -self%floors(n + 1:)*first(n + 1:)/problem%metric(n + 1:)
            bias = sqrt(dot(both, image, image))/right_norm
            image = r - image
            rounding = sqrt(dot(both, image, image))/right_norm
            self%next_regularisation = self%regularisation
            if (bias > 30*rounding) then
               self%next_regularisation = max(self%regularisation/5, min_regularisation)
            end if
            if (.not. rounding <= max(3*bias, 1.0e-13_dp)) then
               self%next_regularisation = min(5*self%regularisation, max_regularisation)
            end if
            if (rounding <= max(1.0e-2_dp, bias)) exit
            if (self%regularisation >= max_regularisation) exit
            self%next_regularisation = min(self%regularisation*regularisation_growth, &
                                           max_regularisation)
            call factorise(self, problem, timer, status)
            if (status /= 0) return
         end do
         u = first
      end associate
      if (error > wanted .and. is_finite(error)) call refine(self, problem, wanted, right_norm, &
            u, error)
   end subroutine solve_system

   !> Conjugate residuals with the factors as preconditioner. Unlike plain refinement, that is not
   !> held up by the few directions in which the regularisation outweighs the matrix.
   subroutine refine(self, problem, goal, right_norm, u, error)
      type(system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in) :: goal, right_norm
      real(dp), intent(inout) :: u(problem%n + problem%m), error

      real(dp) :: along, norm, before
      integer :: k, i

      associate (r => self%residual, p => self%directions, image => self%images, &
                 both => problem%n + problem%m)
         do k = 1, max_refinements
            p(:, k) = r*problem%metric
            call substitute(self, problem, p(:, k))
            call multiply_scaled(self, problem, p(:, k), image(:, k))
            do i = 1, k - 1
               along = dot(both, image(:, i), image(:, k))
               image(:, k) = image(:, k) - along*image(:, i)
               p(:, k) = p(:, k) - along*p(:, i)
            end do
            norm = sqrt(dot(both, image(:, k), image(:, k)))
            if (.not. (norm > 0 .and. is_finite(norm))) return
            image(:, k) = image(:, k)*(1/norm)
            p(:, k) = p(:, k)*(1/norm)
            along = dot(both, image(:, k), r)
            u = u + along*p(:, k)
            r = r - along*image(:, k)
            before = error
            error = sqrt(dot(both, r, r))/right_norm
            if (error <= goal .or. (k > 1 .and. error > 0.7_dp*before)) return
         end do
      end associate
   end subroutine refine

   !> The relative residual of u, measured afresh. That of the refinement is a recurrence, which
   !> drifts from it when the factors are poor.
   real(dp) function true_error(self, problem, right_side, u)
      type(system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in), dimension(problem%n + problem%m) :: right_side, u

      associate (r => self%residual, image => self%images(:, 1))
         call multiply_scaled(self, problem, u, image)
         r = merge(right_side/problem%metric, 0.0_dp, self%in_system)
         image = r - image
         true_error = sqrt(dot(size(r), image, image)/max(dot(size(r), r, r), tiny(true_error)))
      end associate
   end function true_error

   subroutine substitute(self, problem, u)
      type(system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(inout) :: u(problem%n + problem%m)

      call substitute_factors(self%entries, self%dense, self%sparse, problem, u)
      if (.not. has_border(problem) .or. self%indefinite) return
      call correct_for_border(self%complement, problem%border, problem%n, u)
   end subroutine substitute

   subroutine substitute_factors(entries, dense, sparse, problem, u)
      type(sparse_system_t), intent(inout) :: entries
      type(dense_system_t), intent(inout) :: dense
      logical, intent(in) :: sparse
      type(affine_t), intent(in) :: problem
      real(dp), intent(inout) :: u(problem%n + problem%m)

      if (sparse) then
         call solve_sparse(entries%factor, problem%library, u)
      else
         call solve_dense(dense, problem, u)
      end if
   end subroutine substitute_factors

   !> image <- the matrix times u, as a scaled residual.
   subroutine multiply_scaled(self, problem, u, image)
      type(system_t), intent(in) :: self
      type(affine_t), intent(in) :: problem
      real(dp), intent(in) :: u(problem%n + problem%m)
      real(dp), intent(out) :: image(problem%n + problem%m)

      call multiply_saddle(problem, u, image)
      associate (n => problem%n)
         image(:n) = image(:n) + self%d(:n)*u(:n)
         image(n + 1:) = image(n + 1:) - self%d(n + 1:)*u(n + 1:)
      end associate
      image = merge(image/problem%metric, 0.0_dp, self%in_system)
   end subroutine multiply_scaled

   !> About how many solves take as long as the last factorisation.
   pure real(dp) function cost_in_solves(self)
      type(system_t), intent(in) :: self

      if (self%sparse) then
         associate (layout => self%entries%factor%layout)
            cost_in_solves = 1 + layout%work/(layout%entries + 3*self%entries%count + 6*layout%n) &
                             /merge(8, 30, layout%thin)
         end associate
      else
         cost_in_solves = 1 + self%dense%size/60.0_dp
      end if
   end function cost_in_solves

end module newton_system
