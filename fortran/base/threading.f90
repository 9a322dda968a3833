!> How many threads a parallel region may ask for.
module threading
   use, intrinsic :: iso_c_binding, only: c_int8_t
   use kinds, only: long
   implicit none
   private
   public :: thread_count

   !> The address space for a thread's stack and its buffer in the BLAS, with a margin.
   integer(long), parameter :: bytes_of_thread = 2_long**26

contains

   !> OpenMP ends the process if it cannot start a thread, so this is as many of `wanted` as there
   !> is room for. No result depends on the number.
   integer function thread_count(wanted) result(threads)
      integer, intent(in) :: wanted

      integer(c_int8_t), allocatable, volatile :: room(:)
      integer :: status

      threads = max(wanted, 1)
      do while (threads > 1)
         allocate (room((threads - 1)*bytes_of_thread), stat=status)
         if (status == 0) return
         threads = threads/2
      end do
   end function thread_count

end module threading
