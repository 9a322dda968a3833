!> f2py passes no pointers, so addresses cross it as 64-bit integers.
module addresses
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int64_t, c_null_ptr, c_ptr
   use host, only: new_timer
   use kinds, only: big, dp
   use affine_solver, only: solver_t
   use tape, only: tape_of, tape_record_t, tape_t
   implicit none
   private
   public :: pointer_to, solver_at, tape_at

contains

   pure type(c_ptr) function pointer_to(address)
      integer(c_int64_t), intent(in) :: address

      pointer_to = transfer(address, c_null_ptr)
   end function pointer_to

   !> The solver, with a new timer that polls for Ctrl-C and has that many seconds, if given.
   function solver_at(handle, seconds) result(solver)
      integer(c_int64_t), intent(in) :: handle
      real(dp), intent(in), optional :: seconds
      type(solver_t), pointer :: solver

      real(dp) :: limit

      limit = big
      if (present(seconds)) limit = seconds
      call c_f_pointer(pointer_to(handle), solver)
      solver%solve%engine%timer = new_timer(solver%record%host, limit, .true.)
   end function solver_at

   type(tape_t) function tape_at(address)
      integer(c_int64_t), intent(in) :: address

      type(tape_record_t), pointer :: record

      call c_f_pointer(pointer_to(address), record)
      tape_at = tape_of(record)
   end function tape_at

end module addresses
