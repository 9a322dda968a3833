!> The Newton matrix of a sparse problem. Its pattern stays, whatever the active set.
module sparse_system
   use affine, only: affine_t
   use host, only: timer_t
   use kinds, only: dp, long
   use matrices, only: matrix_t, sparse_entries
   use outcomes, only: out_of_memory
   use panels, only: pivots_t
   use sparse_factor, only: analyse_pattern, factorise_sparse, sparse_factor_t
   implicit none
   private
   public :: sparse_system_t, load_entries, factorise_entries

   type :: sparse_system_t
      logical :: analysed = .false.
      integer :: count = 0                    !! of the entries off the diagonal
      integer :: of_top                       !! the first ones, which are those of M
      integer, allocatable :: rows(:), columns(:)
      real(dp), allocatable :: entries(:), masked(:), diagonal(:), floors(:)
      type(sparse_factor_t) :: factor
   end type sparse_system_t

contains

   !> Takes the values of M and A, and notes whether their pattern is new.
   subroutine load_entries(self, problem, status)
      type(sparse_system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      integer, intent(out) :: status

      integer(long) :: most
      integer :: used

      most = stored(problem%matrix) + stored(problem%rows)*merge(1, 2, problem%symmetric)
      status = 0
      if (allocated(self%masked)) then
         if (size(self%masked) < most) call discard(self)
      end if
      if (.not. allocated(self%masked)) then
         call discard(self) ! what a failure left
         status = 1
         if (most < huge(1)) then
            allocate (self%rows(most), self%columns(most), self%entries(most), &
                      self%diagonal(problem%n + problem%m), self%floors(problem%n + problem%m), &
                      self%masked(most), stat=status)
         end if
         if (status /= 0) status = out_of_memory
         if (status /= 0) return
      end if
      used = 0
      call take(problem%matrix, 0)
      self%of_top = used
      call take(problem%rows, problem%n)
      if (used /= self%count) self%analysed = .false.
      self%count = used

   contains

      subroutine take(a, offset)
         type(matrix_t), intent(in) :: a
         integer, intent(in) :: offset

         integer, pointer, contiguous :: starts(:), indices(:)
         real(dp), pointer, contiguous :: values(:)
         integer :: i, j, k

         if (a%rows == 0) return
         call sparse_entries(a, starts, indices, values)
         do i = offset + 1, offset + a%rows
            do k = starts(i - offset) + 1, starts(i - offset + 1)
               j = indices(k) + 1
               if (j == i .or. (j > i .and. problem%symmetric)) cycle
               call put(i, j, values(k))
               if (offset > 0 .and. .not. problem%symmetric) call put(j, i, values(k))
            end do
         end do
      end subroutine take

      subroutine put(i, j, value)
         integer, intent(in) :: i, j
         real(dp), intent(in) :: value

         used = used + 1
         if (self%analysed) self%analysed = used <= self%count
         if (self%analysed) self%analysed = self%rows(used) == i .and. self%columns(used) == j
         self%rows(used) = i
         self%columns(used) = j
         self%entries(used) = value
      end subroutine put

   end subroutine load_entries

   !> Arguments that are intent(out) lose all that they held.
   subroutine discard(self)
      type(sparse_system_t), intent(out) :: self

      self%of_top = 0
   end subroutine discard

   integer(long) function stored(a)
      type(matrix_t), intent(in) :: a

      integer, pointer, contiguous :: starts(:), indices(:)
      real(dp), pointer, contiguous :: values(:)

      stored = 0
      if (a%rows == 0) return
      call sparse_entries(a, starts, indices, values)
      stored = size(values)
   end function stored

   !> `diagonal` includes `floors`; both are positive. `own` is the diagonal of M.
   subroutine factorise_entries(self, problem, in_system, own, diagonal, floors, rule, timer, &
                                status)
      type(sparse_system_t), intent(inout) :: self
      type(affine_t), intent(in) :: problem
      logical, intent(in) :: in_system(problem%n + problem%m)
      real(dp), intent(in) :: own(problem%n)
      real(dp), intent(in), dimension(problem%n + problem%m) :: diagonal, floors
      type(pivots_t), intent(inout) :: rule
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      integer :: k

      associate (n => problem%n, count => self%count)
         if (.not. self%analysed) then
            call analyse_pattern(self%factor, n + problem%m, self%rows(:count), &
                                 self%columns(:count), problem%symmetric, timer, status)
            self%analysed = status == 0
            if (status /= 0) return
         end if
         do k = 1, count
            self%masked(k) = merge(self%entries(k), 0.0_dp, in_system(self%rows(k)) .and. &
                                   in_system(self%columns(k)))
         end do
         self%diagonal(:n) = diagonal(:n)
         if (problem%is_zero) self%masked(:self%of_top) = 0
         if (.not. problem%is_zero) self%diagonal(:n) = diagonal(:n) + merge(own, 0.0_dp, &
               in_system(:n))
         self%diagonal(n + 1:) = -diagonal(n + 1:)
         self%floors(:n) = floors(:n)
         self%floors(n + 1:) = -floors(n + 1:)
         call factorise_sparse(self%factor, problem%library, self%masked(:count), self%diagonal, &
                               self%floors, rule, timer, status)
      end associate
   end subroutine factorise_entries

end module sparse_system
