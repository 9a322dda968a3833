!> The f2py entry points of the engine. A session and its record arrive as addresses.

!> The handle is 0 if memory ran out.
subroutine session_open(record, handle)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc
   use addresses, only: pointer_to
   use kinds, only: long
   use affine_solver, only: open_session, session_record_t, session_t
   implicit none
   integer(long), intent(in) :: record
   integer(long), intent(out) :: handle

   type(session_record_t), pointer :: given
   type(session_t), pointer :: session
   integer :: status

   handle = 0
   call c_f_pointer(pointer_to(record), given)
   allocate (session, stat=status)
   if (status /= 0) return
   call open_session(session, given, status)
   if (status == 0) handle = transfer(c_loc(session), handle)
   if (status /= 0) deallocate (session)
end subroutine session_open

subroutine session_close(handle)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use kinds, only: long
   use affine_solver, only: session_t
   implicit none
   integer(long), intent(in) :: handle

   type(session_t), pointer :: session

   call c_f_pointer(pointer_to(handle), session)
   deallocate (session)
end subroutine session_close

subroutine session_reload(handle)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use kinds, only: long
   use affine_solver, only: load_matrices, session_t
   implicit none
   integer(long), intent(in) :: handle

   type(session_t), pointer :: session

   call c_f_pointer(pointer_to(handle), session)
   call load_matrices(session)
end subroutine session_reload

!> Reads the last solution and its sides, or if `restore` writes them.
subroutine session_last(handle, state, restore, known, length)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use kinds, only: dp, long
   use affine_solver, only: session_t
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: restore, length
   real(dp), intent(inout) :: state(length/2, 2)
   integer, intent(out) :: known

   type(session_t), pointer :: session

   call c_f_pointer(pointer_to(handle), session)
   if (restore /= 0) then
      session%has_solution = .true.
      session%last(:) = state(:, 1)
      session%sides(:) = nint(state(:, 2))
   else if (session%has_solution) then
      state(:, 1) = session%last
      state(:, 2) = session%sides
   end if
   known = merge(1, 0, session%has_solution)
end subroutine session_last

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

!> Iteration k of the outer loop, counted from 0: the step from the last trial point, and the next
!> trial point. `answer` is the best point so far.
subroutine session_iterate(handle, attempt, is_feasible, keep, k, last, tolerance, seconds, &
                           vectors, start, warm, answer, width, given, length)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use host, only: new_watch
   use kinds, only: dp, long
   use affine_solver, only: iterate, session_t, set_vectors
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: attempt, is_feasible, keep, k, last, warm, width, given, length
   real(dp), intent(in) :: tolerance, seconds, vectors(width), start(given)
   real(dp), intent(out) :: answer(length)

   type(session_t), pointer :: session

   call c_f_pointer(pointer_to(handle), session)
   session%solve%engine%watch = new_watch(session%record%host, seconds, .true.)
   if (k == 0) call set_vectors(session, vectors)
   session%solve%is_feasible = is_feasible /= 0
   call iterate(session, attempt, k, last /= 0, tolerance, start, warm /= 0, keep /= 0, answer)
end subroutine session_iterate

subroutine session_solve_many(handle, own, vectors, tolerances, seconds, threads, answers, status, &
                              width, count, iterations, length)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use kinds, only: dp, long
   use many_solves, only: solve_many
   use affine_solver, only: session_t, set_vectors
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: threads, width, count, iterations, length
   real(dp), intent(in) :: own(width), vectors(width, count), tolerances(iterations), seconds
   real(dp), intent(out) :: answers(length, count)
   integer, intent(out) :: status

   type(session_t), pointer :: session

   call c_f_pointer(pointer_to(handle), session)
   call set_vectors(session, own)
   call solve_many(session, vectors, tolerances, seconds, threads, answers, status)
end subroutine session_solve_many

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
   use host, only: new_watch, watch_t
   use kinds, only: dp, long
   use affine_solver, only: session_record_t
   implicit none
   integer(long), intent(in) :: record
   real(dp), intent(in) :: seconds
   real(dp), intent(out) :: skew
   integer, intent(out) :: semidefinite, status

   type(session_record_t), pointer :: given
   type(watch_t) :: watch
   logical :: holds

   call c_f_pointer(pointer_to(record), given)
   watch = new_watch(given%host, seconds, .true.)
   skew = asymmetry(given%top)
   status = 0
   holds = .false.
   if (skew <= 0) call check_semidefinite(given%lapack, given%top, watch, holds, status)
   semidefinite = merge(1, 0, holds)
end subroutine check_hessian

subroutine session_weigh(handle, probability, unit, length, status, k)
   use addresses, only: session_at
   use kinds, only: dp, long
   use affine_solver, only: weigh
   implicit none
   integer(long), intent(in) :: handle
   integer, intent(in) :: k
   real(dp), intent(in) :: probability(k), unit(k), length
   integer, intent(out) :: status

   call weigh(session_at(handle), probability, unit, length, status)
end subroutine session_weigh
