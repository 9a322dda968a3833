!> f2py passes no pointers, so addresses cross it as 64-bit integers.
module addresses
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int64_t, c_null_ptr, c_ptr
   use host, only: new_watch
   use kinds, only: big
   use affine_solver, only: session_t
   implicit none
   private
   public :: pointer_to, session_at

contains

   pure type(c_ptr) function pointer_to(address)
      integer(c_int64_t), intent(in) :: address

      pointer_to = transfer(address, c_null_ptr)
   end function pointer_to

   !> The session, keeping watch for Ctrl-C from now on, with no time limit.
   function session_at(handle) result(session)
      integer(c_int64_t), intent(in) :: handle
      type(session_t), pointer :: session

      call c_f_pointer(pointer_to(handle), session)
      session%solve%engine%watch = new_watch(session%record%host, big, .true.)
   end function session_at

end module addresses
