!> The test of a trial point, and the step of the centre, for each of the five methods.
!>
!> Numbers are those of Humes, Silva and Svaiter. An interior point is an exact point of an
!> enlargement of the normal cone, so its gap enters the test as the epsilon of Solodov and Svaiter.
module proximal_step
   use acceptance, only: trial_t
   use affine, only: affine_t
   use path_point, only: path_t
   use kinds, only: big, dp
   implicit none
   private
   public :: measure_trial, path_error, move_centre

   enum, bind(c)
      enumerator :: extragradient = 0 !! (8)
      enumerator :: projection        !! (7)
      enumerator :: take_trial
      enumerator :: auxiliary         !! x is the vector w of Eckstein and Silva
   end enum

contains

   !> The residual at the path's point, and its epsilon. That is infinite outside the bounds.
   pure subroutine path_error(path, problem, error, epsilon)
      type(path_t), intent(in) :: path
      type(affine_t), intent(in) :: problem
      real(dp), intent(out) :: error(problem%n + problem%m), epsilon

      real(dp) :: position
      integer :: j, k

      associate (n => problem%n, lower => problem%lower, upper => problem%upper)
         error(:n) = path%residual(:n)
         error(n + 1:) = min(max(path%values(n + 1:), lower(n + 1:)), upper(n + 1:)) &
                         - path%values(n + 1:)
         epsilon = 0
         do k = 1, path%inequalities
            j = path%component(k)
            position = merge(path%v(j), path%values(j) + error(j), j <= n)
            if (path%sign(k)*(position - path%limit(k)) > path%t(k)) epsilon = big/4
            epsilon = epsilon + path%z(k)*abs(position - path%limit(k))
         end do
      end associate
   end subroutine path_error

   !> `proximal_weight` is 1/c of the paper, in the scaled problem.
   pure type(trial_t) function measure_trial(problem, proximal_weight, v, error, epsilon) result(t)
      type(affine_t), intent(in) :: problem
      real(dp), intent(in) :: proximal_weight, epsilon
      real(dp), intent(in), dimension(problem%n + problem%m) :: v, error

      associate (n => problem%n, metric => problem%metric, centre => problem%centre)
         t%error = sum((error/metric)**2)/proximal_weight + 2*epsilon
         t%primal_step = proximal_weight*sum(((v(:n) - centre(:n))*metric(:n))**2)
         t%dual_step = proximal_weight*sum(((v(n + 1:) - centre(n + 1:))*metric(n + 1:))**2)
         t%inner = sum(error*(v - centre))
         t%absolute_scale = proximal_weight*problem%length**2
      end associate
   end function measure_trial

   !> After the trial point v was accepted.
   pure subroutine move_centre(problem, step, proximal_weight, v, error, epsilon)
      type(affine_t), intent(inout) :: problem
      integer, intent(in) :: step
      real(dp), intent(in) :: proximal_weight, epsilon
      real(dp), intent(in), dimension(problem%n + problem%m) :: v, error

      real(dp) :: normal, separation

      associate (n => problem%n, metric => problem%metric, centre => problem%centre)
         select case (step)
         case (extragradient)
            centre = v - error/(proximal_weight*metric**2)
         case (projection)
            ! The extragradient step, times the length that reaches the separating hyperplane.
            ! For a point of an enlargement, that is nearer by epsilon.
            normal = sum((metric*(centre - v) + error/(proximal_weight*metric))**2)
            if (.not. normal > 0) return
            separation = sum((metric**2*(centre - v) + error/proximal_weight)*(centre - v)) &
                         - epsilon/proximal_weight
            normal = max(separation, 0.0_dp)/normal
            centre = centre - normal*(centre - v + error/(proximal_weight*metric**2))
         case (auxiliary)
            centre(:n) = centre(:n) - error(:n)/(proximal_weight*metric(:n)**2)
            centre(n + 1:) = v(n + 1:)
         case default
            centre = v
         end select
      end associate
   end subroutine move_centre

end module proximal_step
