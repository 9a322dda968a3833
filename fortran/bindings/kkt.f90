!> The f2py entry points of the termination test and of the certificates. Python passes a
!> record of reals as an array.

subroutine empty_incumbent(state)
   use incumbent, only: incumbent_t, no_incumbent
   implicit none
   type(incumbent_t), intent(out) :: state

   state = no_incumbent
end subroutine empty_incumbent

subroutine offer_to_incumbent(state, residuals, merit, tol, improves, ends)
   use incumbent, only: incumbent_t, is_final, offer
   use kinds, only: dp
   use termination, only: residuals_t
   implicit none
   type(incumbent_t), intent(inout) :: state
   type(residuals_t), intent(in) :: residuals
   real(dp), intent(in) :: merit, tol
   integer, intent(out) :: improves, ends

   logical :: is_better

   call offer(state, residuals, merit, tol, is_better)
   improves = merge(1, 0, is_better)
   ends = merge(1, 0, is_final(state, tol))
end subroutine offer_to_incumbent

subroutine prune_candidate(v, weight, largest, level, is_last, k)
   use certificates, only: prune, pruning_levels
   use kinds, only: dp
   implicit none
   integer, intent(in) :: level, k
   real(dp), intent(inout) :: v(k)
   real(dp), intent(in) :: weight(k), largest
   integer, intent(out) :: is_last

   call prune(v, weight, largest, min(max(level, 1), pruning_levels))
   is_last = merge(1, 0, level >= pruning_levels)
end subroutine prune_candidate

!> The columns are the arguments of `check_farkas`, in its order.
subroutine farkas_margin(by_variable, by_row, margin, defect, n, m)
   use certificates, only: check_farkas
   use kinds, only: dp
   implicit none
   integer, intent(in) :: n, m
   real(dp), intent(in) :: by_variable(n, 7), by_row(m, 4)
   real(dp), intent(out) :: margin, defect

   associate (v => by_variable, r => by_row)
      call check_farkas(v(:, 1), v(:, 2), v(:, 3), v(:, 4), v(:, 5), v(:, 6), v(:, 7), r(:, 1), &
                        r(:, 2), r(:, 3), r(:, 4), margin, defect)
   end associate
end subroutine farkas_margin

subroutine recession_defect(change, terms, row_lower, row_upper, defect, m)
   use certificates, only: check_recession
   use kinds, only: dp
   implicit none
   integer, intent(in) :: m
   real(dp), intent(in) :: change(m), terms(m), row_lower(m), row_upper(m)
   real(dp), intent(out) :: defect

   call check_recession(change, terms, terms, row_lower, row_upper, defect)
end subroutine recession_defect

!> The planes of `by_variable` and the columns of `by_row` are the arguments of `measure_tree`.
subroutine measure_scenarios(rows, starts, by_variable, by_row, mean, typical, curvature, &
                             reference, precision, residuals, status, n, count, m, shared)
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use addresses, only: pointer_to
   use kinds, only: dp, long
   use matrices, only: matrix_t
   use scenario_kkt, only: measure_tree
   use termination, only: residuals_t
   implicit none
   integer(long), intent(in) :: rows
   integer, intent(in) :: n, count, m, shared, starts(count + 1)
   real(dp), intent(in) :: by_variable(n, count, 5), by_row(m, 3), mean(shared, count)
   real(dp), intent(in) :: typical(n), curvature(n), reference(n, 2), precision
   type(residuals_t), intent(out) :: residuals
   integer, intent(out) :: status

   type(matrix_t), pointer :: matrix

   call c_f_pointer(pointer_to(rows), matrix)
   associate (v => by_variable, r => by_row)
      call measure_tree(matrix, starts, v(:, :, 1), v(:, :, 2), v(:, :, 3), v(:, :, 4), &
                        v(:, :, 5), r(:, 1), r(:, 2), r(:, 3), mean, typical, &
                        curvature, reference, precision, residuals, status)
   end associate
end subroutine measure_scenarios
