!> Calls back into the program that started a solve, and watches the clock for it.
module host
   use, intrinsic :: iso_c_binding, only: c_associated, c_f_procpointer, c_funptr, c_int, c_ptr
   use omp_lib, only: omp_get_wtime
   use kinds, only: dp
   implicit none
   private
   public :: host_t, watch_t, ask, is_aborted, new_watch, look_up, is_halted, fits
   public :: request_evaluate, request_transposed, request_row_norms, request_hessian
   public :: request_product, request_sharpen

   !> Mirrored by `Request` in host.py.
   enum, bind(c)
      enumerator :: request_poll = 0   !! give signal handlers a turn
      enumerator :: request_evaluate   !! fill in the values and derivatives at the trial point
      enumerator :: request_transposed !! output <- J' input
      enumerator :: request_row_norms  !! output <- the norms of the rows of J
      enumerator :: request_hessian    !! the Lagrangian's Hessian for the multipliers in input
      enumerator :: request_product    !! output <- J input
      !> the best differences, and their noise for these multipliers
      enumerator :: request_sharpen
      enumerator :: request_memory     !! `available` <- the bytes that are free
   end enum

   !> Mirrored by `HostRecord` in native.py.
   type, bind(c) :: host_t
      type(c_funptr) :: callback
      integer(c_int) :: failed  !! set before a request; the host clears it on success
      integer(c_int) :: aborted !! set for good after a failure, for all threads to see
      type(c_ptr) :: input, output
      real(dp) :: needed, available !! bytes, when a factor was last sized
   end type host_t

   !> One thread's view of the clock.
   type :: watch_t
      real(dp) :: deadline, last_look, last_poll
      integer :: stride, countdown
      logical :: polls   !! only the thread that entered from the host calls back
      logical :: expired
      type(host_t), pointer :: host
   end type watch_t

   real(dp), parameter :: poll_interval = 0.1_dp
   !> The clock is read about this often, in seconds, however cheap the work in between.
   real(dp), parameter :: look_interval = 1.0e-4_dp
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
   subroutine ask(self, request)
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
   end subroutine ask

   logical function is_aborted(self)
      type(host_t), intent(in) :: self

      integer :: aborted

      !$omp atomic read
      aborted = self%aborted
      is_aborted = aborted /= 0
   end function is_aborted

   type(watch_t) function new_watch(caller, seconds, polls)
      type(host_t), target, intent(in) :: caller
      real(dp), intent(in) :: seconds !! until the deadline
      logical, intent(in) :: polls

      real(dp) :: now

      now = omp_get_wtime()
      new_watch = watch_t(now + seconds, now, now, 1, 1, polls, seconds <= 0, caller)
   end function new_watch

   !> To be called once per unit of work: notices the deadline, and lets the host see Ctrl-C.
   subroutine look_up(watch)
      type(watch_t), intent(inout) :: watch

      real(dp) :: now

      watch%countdown = watch%countdown - 1
      if (watch%countdown > 0) return
      now = omp_get_wtime()
      if (now - watch%last_look < look_interval) then
         watch%stride = min(2*watch%stride, longest_stride)
      else
         watch%stride = 1
      end if
      watch%countdown = watch%stride
      watch%last_look = now
      watch%expired = now >= watch%deadline
      if (watch%polls .and. now - watch%last_poll >= poll_interval) then
         watch%last_poll = now
         call ask(watch%host, request_poll)
      end if
   end subroutine look_up

   !> Reads the clock now, and tells whether the time is up or the host has failed.
   logical function is_halted(watch)
      type(watch_t), intent(inout) :: watch

      watch%countdown = 0
      call look_up(watch)
      is_halted = is_aborted(watch%host)
      is_halted = is_halted .or. watch%expired
   end function is_halted

   !> Whether this many bytes are free. The system may grant more, and end the process later.
   logical function fits(watch, bytes)
      type(watch_t), intent(inout) :: watch
      real(dp), intent(in) :: bytes

      fits = .true.
      if (bytes < modest .or. .not. watch%polls) return
      watch%host%needed = bytes
      watch%host%available = bytes
      call ask(watch%host, request_memory)
      fits = bytes <= watch%host%available
   end function fits

end module host
