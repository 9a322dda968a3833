!> The loop of the interior-point method. Its caller says when to stop, as a `path_goal_t`.
module interior_point
   use central_path, only: correct, predict
   use engine, only: engine_t
   use host, only: is_halted
   use outcomes, only: interrupted, unaccepted
   use path_point, only: find_residuals
   implicit none
   private
   public :: path_goal_t, follow_central_path

   !> Each routine may end the loop, by setting `outcome` to anything but `unaccepted`.
   type, abstract :: path_goal_t
      type(engine_t), pointer :: engine
      integer :: outcome = unaccepted
      logical :: refined = .true. !! the predictor gets iterative refinement, for a test
   contains
      procedure(event_interface), deferred :: at_point        !! with its residuals
      procedure(event_interface), deferred :: after_predictor
      procedure(event_interface), deferred :: after_step      !! may change the proximal weights
   end type path_goal_t

   abstract interface
      subroutine event_interface(self)
         import :: path_goal_t
         implicit none
         class(path_goal_t), intent(inout) :: self
      end subroutine event_interface
   end interface

contains

   !> Goes on from the engine's present point of the path; see `start_path`.
   subroutine follow_central_path(goal)
      class(path_goal_t), intent(inout) :: goal

      integer :: status

      associate (e => goal%engine)
         do
            call find_residuals(e%path, e%problem)
            call goal%at_point()
            if (goal%outcome /= unaccepted) return
            call predict(e%path, e%problem, e%system, e%timer, goal%refined, status)
            if (status /= 0) exit
            call goal%after_predictor()
            if (goal%outcome /= unaccepted) return
            call correct(e%path, e%problem, e%system, e%timer, status)
            if (is_halted(e%timer)) status = interrupted
            if (status /= 0) exit
            call goal%after_step()
            if (goal%outcome /= unaccepted) return
         end do
      end associate
      goal%outcome = status
   end subroutine follow_central_path

end module interior_point
