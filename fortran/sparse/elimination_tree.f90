!> The elimination tree of a graph, and the size of each column of its factor.
module elimination_tree
   use graphs, only: graph_t
   implicit none
   private
   public :: find_parents, find_postorder, count_columns

contains

   !> Liu's algorithm, with path compression. A root has the parent 0.
   pure subroutine find_parents(graph, parent, ancestor)
      type(graph_t), intent(in) :: graph
      integer, intent(out) :: parent(graph%n)
      integer, intent(out) :: ancestor(graph%n) !! scratch

      integer :: i, j, k, above

      do j = 1, graph%n
         parent(j) = 0
         ancestor(j) = 0
         do k = graph%starts(j), graph%starts(j + 1) - 1
            i = graph%adjacent(k)
            do while (i /= 0 .and. i < j)
               above = ancestor(i)
               ancestor(i) = j
               if (above == 0) parent(i) = j
               i = above
            end do
         end do
      end do
   end subroutine find_parents

   !> New numbers in which every subtree is contiguous and children keep their order.
   pure subroutine find_postorder(n, parent, place, room)
      integer, intent(in) :: n, parent(n)
      integer, intent(out) :: place(n)
      integer, intent(out) :: room(0:n) !! scratch: a subtree's size, then its highest free place

      integer :: j

      room = 1
      do j = 1, n
         room(parent(j)) = room(parent(j)) + room(j)
      end do
      room(0) = n
      do j = n, 1, -1
         place(j) = room(parent(j))
         room(parent(j)) = place(j) - room(j)
         room(j) = place(j) - 1
      end do
   end subroutine find_postorder

   !> The entries of each column, with its diagonal, by the method of Gilbert, Ng and Peyton.
   !>
   !> Row i of the factor is a subtree. It adds 1 at each of its leaves, and takes 1 away where
   !> two successive leaves meet and above its root, so sums over subtrees give the counts.
   !> Requires a tree in postorder.
   pure subroutine count_columns(graph, parent, counts, scratch)
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: parent(graph%n)
      integer, intent(out) :: counts(graph%n), scratch(graph%n, 3)

      integer :: i, j, k, meeting

      associate (lowest => scratch(:, 1), last_leaf => scratch(:, 2), set => scratch(:, 3))
         do j = 1, graph%n
            lowest(j) = j
            set(j) = j
         end do
         last_leaf = 0
         counts = 0
         do j = 1, graph%n
            if (lowest(j) == j) counts(j) = counts(j) + 1
            do k = graph%starts(j), graph%starts(j + 1) - 1
               i = graph%adjacent(k)
               if (i < j .or. last_leaf(i) >= lowest(j)) cycle
               counts(j) = counts(j) + 1
               meeting = last_leaf(i)
               last_leaf(i) = j
               if (meeting == 0) cycle
               do while (set(meeting) /= meeting)
                  set(meeting) = set(set(meeting))
                  meeting = set(meeting)
               end do
               counts(meeting) = counts(meeting) - 1
            end do
            if (parent(j) == 0) cycle
            set(j) = parent(j)
            lowest(parent(j)) = min(lowest(parent(j)), lowest(j))
            counts(parent(j)) = counts(parent(j)) - 1
         end do
      end associate
      do j = 1, graph%n
         if (parent(j) /= 0) counts(parent(j)) = counts(parent(j)) + counts(j)
      end do
   end subroutine count_columns

end module elimination_tree
