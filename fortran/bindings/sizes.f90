!> The sizes that a handle or a record implies. The wrappers of _core.pyf check every array against
!> them, before the call.
module sizes
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_int
   use addresses, only: pointer_to
   use affine_solver, only: answer_size, solver_t
   use batch, only: row_slots, variable_slots
   use incumbent, only: no_incumbent
   use kinds, only: dp, long
   use matrices, only: matrix_t
   use records, only: problem_t
   use scenario_batch, only: scenario_batch_t
   use semismooth_newton, only: newton_slots
   use stack, only: stack_t
   use tape, only: tape_record_t
   implicit none
   private
   public :: residuals_size, incumbent_size, newton_arrays, tape_variables
   public :: solver_variables, solver_components, solver_answer_size, program_variables, &
             program_rows, stack_variables, stack_scenarios, batch_variables, batch_scenarios, &
             matrix_rows, matrix_columns, arrays_by_variable, arrays_by_row

contains

   integer(c_int) function solver_variables(address) bind(c)
      integer(long), value, intent(in) :: address

      type(solver_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      solver_variables = given%solve%engine%problem%n
   end function solver_variables

   !> n + m.
   integer(c_int) function solver_components(address) bind(c)
      integer(long), value, intent(in) :: address

      type(solver_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      solver_components = size(given%last)
   end function solver_components

   integer(c_int) function solver_answer_size(address) bind(c)
      integer(long), value, intent(in) :: address

      type(solver_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      solver_answer_size = answer_size(given)
   end function solver_answer_size

   integer(c_int) function program_variables(address) bind(c)
      integer(long), value, intent(in) :: address

      type(problem_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      program_variables = given%n
   end function program_variables

   integer(c_int) function program_rows(address) bind(c)
      integer(long), value, intent(in) :: address

      type(problem_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      program_rows = given%m
   end function program_rows

   !> Of one scenario.
   integer(c_int) function stack_variables(address) bind(c)
      integer(long), value, intent(in) :: address

      type(stack_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      stack_variables = given%n
   end function stack_variables

   integer(c_int) function stack_scenarios(address) bind(c)
      integer(long), value, intent(in) :: address

      type(stack_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      stack_scenarios = given%count
   end function stack_scenarios

   !> Of one scenario.
   integer(c_int) function batch_variables(address) bind(c)
      integer(long), value, intent(in) :: address

      type(scenario_batch_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      batch_variables = given%record%n
   end function batch_variables

   integer(c_int) function batch_scenarios(address) bind(c)
      integer(long), value, intent(in) :: address

      type(scenario_batch_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      batch_scenarios = given%record%count
   end function batch_scenarios

   integer(c_int) function matrix_rows(address) bind(c)
      integer(long), value, intent(in) :: address

      type(matrix_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      matrix_rows = given%rows
   end function matrix_rows

   integer(c_int) function matrix_columns(address) bind(c)
      integer(long), value, intent(in) :: address

      type(matrix_t), pointer :: given

      call c_f_pointer(pointer_to(address), given)
      matrix_columns = given%columns
   end function matrix_columns

   !> The reals in a `residuals_t`, and in an `incumbent_t`.
   integer(c_int) function residuals_size() bind(c)
      residuals_size = storage_size(no_incumbent%residuals)/storage_size(1.0_dp)
   end function residuals_size

   integer(c_int) function incumbent_size() bind(c)
      incumbent_size = storage_size(no_incumbent)/storage_size(1.0_dp)
   end function incumbent_size

   integer(c_int) function arrays_by_variable() bind(c)
      arrays_by_variable = variable_slots
   end function arrays_by_variable

   integer(c_int) function arrays_by_row() bind(c)
      arrays_by_row = row_slots
   end function arrays_by_row

   integer(c_int) function newton_arrays() bind(c)
      newton_arrays = newton_slots
   end function newton_arrays

   integer(c_int) function tape_variables(address) bind(c)
      integer(long), value, intent(in) :: address

      type(tape_record_t), pointer :: record

      call c_f_pointer(pointer_to(address), record)
      tape_variables = record%n
   end function tape_variables

end module sizes
