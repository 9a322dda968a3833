!> A compiled problem with its objective and rows divided by a number.
module divided
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_f_procpointer, c_funptr, c_int, &
      c_null_ptr, c_ptr
   use kinds, only: dp
   use starts, only: constraints_interface, objective_interface
   implicit none
   private
   public :: divided_objective, divided_rows

   !> The data of both routines. Mirrored by `_Division` in table1.py.
   type, bind(c) :: division_t
      type(c_funptr) :: objective, rows
      real(dp) :: divisor
   end type division_t

contains

   subroutine divided_objective(n, x, f, gradient, address) bind(c, name="")
      integer(c_int), value, intent(in) :: n
      real(dp), intent(in) :: x(n)
      real(dp), intent(inout) :: f, gradient(n)
      type(c_ptr), value, intent(in) :: address

      type(division_t), pointer :: division
      procedure(objective_interface), pointer :: objective

      call c_f_pointer(address, division)
      call c_f_procpointer(division%objective, objective)
      call objective(n, x, f, gradient, c_null_ptr)
      f = f/division%divisor
      gradient = gradient*(1/division%divisor)
   end subroutine divided_objective

   subroutine divided_rows(n, m, x, g, jacobian, address) bind(c, name="")
      integer(c_int), value, intent(in) :: n, m
      real(dp), intent(in) :: x(n)
      real(dp), intent(inout) :: g(m), jacobian(n, m)
      type(c_ptr), value, intent(in) :: address

      type(division_t), pointer :: division
      procedure(constraints_interface), pointer :: rows

      call c_f_pointer(address, division)
      call c_f_procpointer(division%rows, rows)
      jacobian = 0
      call rows(n, m, x, g, jacobian, c_null_ptr)
      g = g/division%divisor
      jacobian = jacobian*(1/division%divisor)
   end subroutine divided_rows

end module divided
