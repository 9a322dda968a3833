!> All that the solves of one affine problem keep: its scaling, factors, active set and path.
module engine
   use active_sets, only: active_set_t, allocate_active_set
   use affine, only: affine_t, allocate_affine, multiply_saddle, set_metric
   use path_point, only: path_t
   use equilibration, only: balance_scaling, find_scaling
   use host, only: timer_t
   use kinds, only: dp
   use newton_system, only: allocate_system, load_system, system_t
   use outcomes, only: out_of_memory
   implicit none
   private
   public :: engine_t, allocate_engine, set_origin, scale_engine, rebalance

   type :: engine_t
      type(affine_t) :: problem
      type(system_t), allocatable :: system !! a scenario may bring its own
      type(active_set_t) :: active_set
      type(path_t) :: path
      type(timer_t) :: timer
      logical :: scaled = .false.        !! `scaling` belongs to the present matrices
      real(dp), allocatable :: scaling(:)
      real(dp) :: length
      real(dp), allocatable :: trial(:), error(:) !! a trial point, and its residual (r_x, r_y)
      !> The point of the box nearest to 0, with y = 0; and F and A x there. Scaling and cold starts
      !> work from it, so they depend on the data alone.
      real(dp), allocatable :: origin(:), origin_values(:)
      real(dp), allocatable :: scratch(:), second_scratch(:)
   end type engine_t

contains

   subroutine allocate_engine(self, n, m, status)
      type(engine_t), intent(out) :: self
      integer, intent(in) :: n, m
      integer, intent(out) :: status

      allocate (self%scaling(n + m), self%trial(n + m), self%error(n + m), self%scratch(n + m), &
                self%second_scratch(n + m), self%origin(n + m), self%origin_values(n + m), &
                self%system, stat=status)
      if (status == 0) call allocate_affine(self%problem, n, m, status)
      if (status == 0) call allocate_system(self%system, n, m, status)
      if (status == 0) call allocate_active_set(self%active_set, n, m, status)
      if (status /= 0) status = out_of_memory
   end subroutine allocate_engine

   subroutine set_origin(self)
      type(engine_t), intent(inout) :: self

      associate (problem => self%problem, n => self%problem%n)
         self%origin(:n) = min(max(0.0_dp, problem%lower(:n)), problem%upper(:n))
         self%origin(n + 1:) = 0
         call multiply_saddle(problem, self%origin, self%origin_values)
         self%origin_values(:n) = self%origin_values(:n) + problem%q
      end associate
   end subroutine set_origin

   !> Takes in new matrices. Requires `set_origin`.
   subroutine scale_engine(self, status)
      type(engine_t), intent(inout) :: self
      integer, intent(out) :: status

      associate (problem => self%problem, n => self%problem%n)
         call load_system(self%system, problem, status)
         if (status /= 0) return
         self%scratch(:n) = self%origin(:n)
         self%scratch(n + 1:) = self%origin_values(n + 1:)
         call find_scaling(problem%matrix, problem%symmetric, problem%rows, self%origin_values, &
                           self%scratch, problem%lower, problem%upper, self%scaling, self%length, &
                           self%system%directions)
      end associate
      self%scaled = .true.
   end subroutine scale_engine

   !> Sets the metric from the scaling, with F and the distances balanced for the present data.
   subroutine rebalance(self, equilibrated)
      type(engine_t), intent(inout) :: self
      logical, intent(in) :: equilibrated !! else from the user's units and limits as they stand

      associate (problem => self%problem, n => self%problem%n, position => self%scratch, &
                 balanced => self%second_scratch)
         position(:n) = self%origin(:n)
         position(n + 1:) = self%origin_values(n + 1:)
         balanced = merge(self%scaling, 1/problem%root_probability, equilibrated)
         call balance_scaling(problem%matrix, self%origin_values, position, problem%lower, &
                              problem%upper, balanced, problem%length, &
                              counts_far_limits=.not. equilibrated)
         call set_metric(problem, balanced)
         if (equilibrated .and. any(problem%root_probability < 1)) then
            problem%length = self%length*self%scaling(1)/balanced(1)
         end if
      end associate
   end subroutine rebalance

end module engine
