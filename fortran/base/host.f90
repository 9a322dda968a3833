!> Calls back into the program that started a solve, and keeps its time limit.
module host
   use, intrinsic :: iso_c_binding, only: c_associated, c_f_procpointer, c_funptr, c_int, c_ptr
   use omp_lib, only: omp_get_wtime
   use kinds, only: dp
   implicit none
   private
   public :: host_t, timer_t, request_from_host, is_aborted, new_timer, check_timer, is_halted, fits
   public :: request_evaluate, request_transposed, request_row_norms, request_hessian
   public :: request_product, request_calibrate, request_report, request_values
   public :: request_derivatives, request_hessian_product, request_solve

   enum, bind(c)
      enumerator :: request_poll = 0   !! give signal handlers a turn
      enumerator :: request_evaluate   !! fill in the values and derivatives at the trial point
      enumerator :: request_transposed !! output <- J' input
      enumerator :: request_row_norms  !! output <- the norms of the rows of J
      enumerator :: request_hessian    !! the Lagrangian's Hessian for the multipliers in input
      enumerator :: request_product    !! output <- J input
      !> the best differences, and their noise for these multipliers
      enumerator :: request_calibrate
      enumerator :: request_memory     !! `available` <- the bytes that are free
      enumerator :: request_report     !! a step has ended, with the multipliers in input
      !> the two parts of request_evaluate
      enumerator :: request_values, request_derivatives
      !> output <- the omitted part of the Hessian times p, where input is p and then y
      enumerator :: request_hessian_product
      enumerator :: request_solve      !! a linear system that needs pivoting
   end enum

   type, bind(c) :: host_t
      type(c_funptr) :: callback
      integer(c_int) :: failed  !! set before a request; the host clears it on success
      integer(c_int) :: aborted !! set for good after a failure, for all threads to see
      type(c_ptr) :: input, output
      real(dp) :: needed, available !! bytes, when a factor was last sized
   end type host_t

   !> One thread's view of the clock.
   type :: timer_t
      real(dp) :: deadline, last_reading, last_poll
      integer :: stride, countdown
      logical :: polls   !! only the thread that entered from the host calls back
      logical :: expired
      type(host_t), pointer :: host
   end type timer_t

   real(dp), parameter :: poll_interval = 0.1_dp
   !> The clock is read about this often, in seconds, however cheap the work in between.
   real(dp), parameter :: reading_interval = 1.0e-4_dp
   integer, parameter :: longest_stride = 64
   !> Fewer bytes than this are taken to fit, without asking.
   real(dp), parameter :: modest = 1.0e8_dp

   abstract interface
      subroutine callback_interface(request) bind(c)
         import :: c_int
         implicit none
         integer(c_int), value, intent(in) :: request
      end subroutine callback_interface
   end interface

contains

   !> Makes a request. A host that never gets to clear the flag counts as failed.
   subroutine request_from_host(self, request)
      type(host_t), volatile, intent(inout) :: self
      integer, intent(in) :: request

      procedure(callback_interface), pointer :: callback

      if (self%aborted /= 0 .or. .not. c_associated(self%callback)) return
      self%failed = 1
      call c_f_procpointer(self%callback, callback)
      call callback(request)
      if (self%failed /= 0) then
         !$omp atomic write
         self%aborted = 1
      end if
   end subroutine request_from_host

   logical function is_aborted(self)
      type(host_t), intent(in) :: self

      integer :: aborted

      !$omp atomic read
      aborted = self%aborted
      is_aborted = aborted /= 0
   end function is_aborted

   type(timer_t) function new_timer(caller, seconds, polls)
      type(host_t), target, intent(in) :: caller
      real(dp), intent(in) :: seconds !! until the deadline
      logical, intent(in) :: polls

      real(dp) :: now

      now = omp_get_wtime()
      new_timer = timer_t(now + seconds, now, now, 1, 1, polls, seconds <= 0, caller)
   end function new_timer

   !> To be called once per unit of work: notices the deadline, and lets the host see Ctrl-C.
   subroutine check_timer(timer)
      type(timer_t), intent(inout) :: timer

      real(dp) :: now

      timer%countdown = timer%countdown - 1
      if (timer%countdown > 0) return
      now = omp_get_wtime()
      if (now - timer%last_reading < reading_interval) then
         timer%stride = min(2*timer%stride, longest_stride)
      else
         timer%stride = 1
      end if
      timer%countdown = timer%stride
      timer%last_reading = now
      timer%expired = now >= timer%deadline
      if (timer%polls .and. now - timer%last_poll >= poll_interval) then
         timer%last_poll = now
         call request_from_host(timer%host, request_poll)
      end if
   end subroutine check_timer

   !> Reads the clock now, and tells whether the time is up or the host has failed.
   logical function is_halted(timer)
      type(timer_t), intent(inout) :: timer

      timer%countdown = 0
      call check_timer(timer)
      is_halted = is_aborted(timer%host)
      is_halted = is_halted .or. timer%expired
   end function is_halted

   !> Whether this many bytes are free. The system may grant more, and end the process later.
   logical function fits(timer, bytes)
      type(timer_t), intent(inout) :: timer
      real(dp), intent(in) :: bytes

      fits = .true.
      if (bytes < modest .or. .not. timer%polls) return
      timer%host%needed = bytes
      timer%host%available = bytes
      call request_from_host(timer%host, request_memory)
      fits = bytes <= timer%host%available
   end function fits

end module host
