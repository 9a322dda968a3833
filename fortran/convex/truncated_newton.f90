!> Corrects a step for the difference between the limited-memory estimate B and the true part H of
!> the Hessian that it stands for, which the host knows by products.
!>
!> That is the conjugate gradient method with the factorised system as a constraint preconditioner
!> (Gould, Hribar and Nocedal), so every iterate satisfies the linearised rows.
module truncated_newton
   use, intrinsic :: iso_c_binding, only: c_loc
   use border, only: add_border_product
   use host, only: request_from_host, request_hessian_product
   use kinds, only: dp
   use model, only: model_t
   use newton_system, only: solve_system
   use outcomes, only: out_of_memory
   use subproblem, only: check_limits, halt, subproblem_t
   use vectors, only: dot
   implicit none
   private
   public :: find_correction

   !> The iteration ends when its error is this part of the step, in norms that estimate H's.
   real(dp), parameter :: forcing = 0.1_dp
   integer, parameter :: max_iterations = 100

contains

   !> Leaves in qp%change what to add to the right side that gave the step dx. That is zero if
   !> negative curvature was met, since only the step with B is then sure to descend.
   subroutine find_correction(qp, phi, dx)
      type(model_t), intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: dx(phi%start%n)

      real(dp) :: rz, before, curvature, squared_norm, alpha, error
      integer :: iteration, status

      associate (n => phi%start%n, e => qp%engine, r => qp%krylov(:, 1), p => qp%krylov(:, 2), &
                 q => qp%krylov(:, 3), image => qp%krylov(:, 4), x => qp%krylov(:, 5), &
                 z => qp%engine%scratch, total => qp%change)
         total = 0
         x = dx
         call multiply_difference(qp, phi, dx, r)
         r = -r
         p = 0
         q = 0
         rz = 1
         do iteration = 1, max_iterations
            z(:n) = r
            z(n + 1:) = 0
            call solve_system(e%system, e%problem, phi%timer, z, 1.0_dp, error, status)
            if (status == out_of_memory) call halt(phi, out_of_memory)
            if (status /= 0) return
            before = rz
            rz = dot(n, r, z)
            squared_norm = qp%memory%sigma*sum((x/phi%start%scale)**2)
            if (phi%halted .or. .not. rz > forcing**2*squared_norm) return
            ! The system with B takes p to q.
            p = z(:n) + (rz/before)*p
            q = r + (rz/before)*q
            call multiply_difference(qp, phi, p, image)
            image = image + q
            curvature = dot(n, p, image)
            if (.not. curvature > 0) total = 0
            if (.not. curvature > 0) return
            alpha = rz/curvature
            x = x + alpha*p
            total = total + alpha*q
            r = r - alpha*image
         end do
      end associate
   end subroutine find_correction

   !> product <- (H - B) p.
   subroutine multiply_difference(qp, phi, p, product)
      type(model_t), target, intent(inout) :: qp
      type(subproblem_t), intent(inout) :: phi
      real(dp), intent(in) :: p(phi%start%n)
      real(dp), target, intent(out) :: product(phi%start%n)

      associate (s => phi%start, input => qp%engine%second_scratch, n => phi%start%n)
         input(:n) = p
         input(n + 1:) = qp%y
         product = 0
         s%problem%host%input = c_loc(qp%engine%second_scratch)
         s%problem%host%output = c_loc(product)
         call request_from_host(s%problem%host, request_hessian_product)
         call check_limits(phi)
         input(:n) = -p
         product = product + qp%memory%sigma*input(:n)/s%scale**2
         if (qp%engine%problem%border%half == 0) return
         call add_border_product(qp%engine%problem%border, n, input, product)
      end associate
   end subroutine multiply_difference

end module truncated_newton
