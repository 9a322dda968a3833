!> The f2py entry points of fortran/qp. A solver and its record arrive as addresses.

!> The handle is 0 if memory ran out.
subroutine solver_open(record, handle)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc
   use addresses, only: pointer_to
   use kinds, only: long
   use affine_solver, only: open_solver, solver_record_t, solver_t
   implicit none
   integer(long), intent(in) :: record
   integer(long), intent(out) :: handle

   type(solver_record_t), pointer :: given
   type(solver_t), pointer :: solver
   integer :: status

   handle = 0
   call c_f_pointer(pointer_to(record), given)
   allocate (solver, stat=status)
   if (status /= 0) return
   call open_solver(solver, given, status)
   if (status == 0) handle = transfer(c_loc(solver), handle)
   if (status /= 0) deallocate (solver)
end subroutine solver_open

subroutine solver_close(handle)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use kinds, only: long
   use affine_solver, only: solver_t
   implicit none
   integer(long), intent(in) :: handle

   type(solver_t), pointer :: solver

   call c_f_pointer(pointer_to(handle), solver)
   deallocate (solver)
end subroutine solver_close

subroutine solver_reload(handle)
   use addresses, only: solver_at
   use kinds, only: long
   use affine_solver, only: load_matrices, solver_t
   implicit none
   integer(long), intent(in) :: handle

   type(solver_t), pointer :: solver

   solver => solver_at(handle)
   call load_matrices(solver)
end subroutine solver_reload

!> Reads the last solution and its active set, or if `restore` writes them.
subroutine solver_last_solution(handle, state, restore, known, length)
   use addresses, only: solver_at
   use kinds, only: dp, long
   use affine_solver, only: solver_t
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: restore, length
   real(dp), intent(inout) :: state(length/2, 2)
   integer, intent(out) :: known

   type(solver_t), pointer :: solver

   solver => solver_at(handle)
   if (restore /= 0) then
      solver%has_solution = .true.
      solver%last(:) = state(:, 1)
      solver%active(:) = nint(state(:, 2))
   else if (solver%has_solution) then
      state(:, 1) = solver%last
      state(:, 2) = solver%active
   end if
   known = merge(1, 0, solver%has_solution)
end subroutine solver_last_solution

!> The first of the problems whose vectors are not valid, counted from 0; else -1.
subroutine first_invalid(n, m, vectors, first, width, count)
   use kinds, only: dp
   use affine_solver, only: are_valid
   implicit none
   integer, intent(in) :: n, m, width, count
   real(dp), intent(in) :: vectors(width, count)
   integer, intent(out) :: first

   do first = 0, count - 1
      if (.not. are_valid(n, m, vectors(:, first + 1))) return
   end do
   first = -1
end subroutine first_invalid

subroutine solver_find_trial(handle, attempt, vectors, start, warm, keep, is_feasible, k, last, &
                             tolerance, seconds, answer, width, given, length)
   use addresses, only: solver_at
   use affine_solver, only: next_trial, set_vectors, solver_t
   use kinds, only: dp, long
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: attempt, is_feasible, keep, k, last, warm, width, given, length
   real(dp), intent(in) :: tolerance, seconds, vectors(width), start(given)
   real(dp), intent(out) :: answer(length)

   type(solver_t), pointer :: solver
   integer :: outcome

   solver => solver_at(handle, seconds)
   if (k == 0) call set_vectors(solver, vectors)
   solver%solve%is_feasible = is_feasible /= 0
   call next_trial(solver, attempt, k, last /= 0, tolerance, start, warm /= 0, keep /= 0, answer, &
                   outcome)
end subroutine solver_find_trial

subroutine solver_move_centre(handle)
   use addresses, only: solver_at
   use affine_solve, only: take_step
   use affine_solver, only: solver_t
   use kinds, only: long
   implicit none
   integer(long), intent(in) :: handle

   type(solver_t), pointer :: solver

   solver => solver_at(handle)
   call take_step(solver%solve)
end subroutine solver_move_centre

subroutine solver_solve_many(handle, own, vectors, tolerances, seconds, threads, answers, status, &
                             width, count, iterations, length)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use kinds, only: dp, long
   use many_solves, only: solve_many
   use affine_solver, only: set_vectors, solver_t
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: threads, width, count, iterations, length
   real(dp), intent(in) :: own(width), vectors(width, count), tolerances(iterations), seconds
   real(dp), intent(out) :: answers(length, count)
   integer, intent(out) :: status

   type(solver_t), pointer :: solver

   call c_f_pointer(pointer_to(handle), solver)
   call set_vectors(solver, own)
   call solve_many(solver, vectors, tolerances, seconds, threads, answers, status)
end subroutine solver_solve_many

subroutine asymmetry_of(matrix, skew)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use hessian_check, only: asymmetry
   use kinds, only: dp, long
   use matrices, only: matrix_t
   implicit none
   integer(long), intent(in) :: matrix
   real(dp), intent(out) :: skew

   type(matrix_t), pointer :: given

   call c_f_pointer(pointer_to(matrix), given)
   skew = asymmetry(given)
end subroutine asymmetry_of

!> Of the record's first matrix. Its definiteness is examined only if it is exactly symmetric.
subroutine check_hessian(record, seconds, skew, semidefinite, status)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use hessian_check, only: asymmetry, check_semidefinite
   use host, only: new_timer, timer_t
   use kinds, only: dp, long
   use affine_solver, only: solver_record_t
   implicit none
   integer(long), intent(in) :: record
   real(dp), intent(in) :: seconds
   real(dp), intent(out) :: skew
   integer, intent(out) :: semidefinite, status

   type(solver_record_t), pointer :: given
   type(timer_t) :: timer
   logical :: holds

   call c_f_pointer(pointer_to(record), given)
   timer = new_timer(given%host, seconds, .true.)
   skew = asymmetry(given%matrix)
   status = 0
   holds = .false.
   if (skew <= 0) call check_semidefinite(given%lapack, given%matrix, timer, holds, status)
   semidefinite = merge(1, 0, holds)
end subroutine check_hessian

subroutine solver_set_probabilities(handle, probability, scaling, length, status, k)
   use addresses, only: solver_at
   use kinds, only: dp, long
   use affine_solver, only: set_probabilities
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: k
   real(dp), intent(in) :: probability(k), scaling(k), length
   integer, intent(out) :: status

   call set_probabilities(solver_at(handle), probability, scaling, length, status)
end subroutine solver_set_probabilities
