!> The graph of a sparse matrix whose pattern is made symmetric.
module graphs
   use kinds, only: dp
   implicit none
   private
   public :: graph_t, build_graph

   !> The neighbours of node i are adjacent(starts(i):starts(i + 1) - 1), each once.
   type :: graph_t
      integer :: n
      integer, allocatable :: starts(:), adjacent(:)
   end type graph_t

contains

   !> From entries off the diagonal, which may repeat and may lie in either triangle.
   !> Node i gets the number label(i).
   subroutine build_graph(self, n, rows, columns, label, status)
      type(graph_t), intent(out) :: self
      integer, intent(in) :: n, label(n)
      integer, contiguous, intent(in) :: rows(:), columns(:)
      integer, intent(out) :: status

      integer, allocatable :: next(:)
      integer :: i, j, k, kept, first

      self%n = n
      status = 1
      if (3*real(size(rows), dp) + 3*real(n, dp) > huge(n)) return
      allocate (self%starts(n + 1), self%adjacent(2*size(rows)), next(n), stat=status)
      if (status /= 0) return
      next = 0
      do k = 1, size(rows)
         next(label(rows(k))) = next(label(rows(k))) + 1
         next(label(columns(k))) = next(label(columns(k))) + 1
      end do
      self%starts(1) = 1
      do i = 1, n
         self%starts(i + 1) = self%starts(i) + next(i)
         next(i) = self%starts(i)
      end do
      do k = 1, size(rows)
         i = label(rows(k))
         j = label(columns(k))
         self%adjacent(next(i)) = j
         self%adjacent(next(j)) = i
         next(i) = next(i) + 1
         next(j) = next(j) + 1
      end do

      next = 0
      kept = 0
      do i = 1, n
         first = self%starts(i)
         self%starts(i) = kept + 1
         do k = first, self%starts(i + 1) - 1
            j = self%adjacent(k)
            if (next(j) == i) cycle
            next(j) = i
            kept = kept + 1
            self%adjacent(kept) = j
         end do
      end do
      self%starts(n + 1) = kept + 1
   end subroutine build_graph

end module graphs
