!> f2py passes no pointers, so addresses cross it as 64-bit integers.
module addresses
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int64_t, c_null_ptr, c_ptr
   use host, only: new_timer
   use kinds, only: big
   use affine_solver, only: solver_t
   implicit none
   private
   public :: pointer_to, solver_at

contains

   pure type(c_ptr) function pointer_to(address)
      integer(c_int64_t), intent(in) :: address

      pointer_to = transfer(address, c_null_ptr)
   end function pointer_to

   !> The solver, with a new timer that polls for Ctrl-C and has no time limit.
   function solver_at(handle) result(solver)
      integer(c_int64_t), intent(in) :: handle
      type(solver_t), pointer :: solver

      call c_f_pointer(pointer_to(handle), solver)
      solver%solve%engine%timer = new_timer(solver%record%host, big, .true.)
   end function solver_at

end module addresses
