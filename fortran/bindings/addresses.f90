!> f2py passes no pointers, so addresses cross it as 64-bit integers.
module addresses
   use, intrinsic :: iso_c_binding, only: c_int64_t, c_null_ptr, c_ptr
   implicit none
   private
   public :: pointer_to

contains

   pure type(c_ptr) function pointer_to(address)
      integer(c_int64_t), intent(in) :: address

      pointer_to = transfer(address, c_null_ptr)
   end function pointer_to

end module addresses
