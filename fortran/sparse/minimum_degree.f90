!> A fill-reducing order by approximate minimum degree, after Amestoy, Davis and Duff (1996).
!>
!> An eliminated node becomes an "element", which stands for the clique of its neighbours.
!> The other nodes are "variables". Those with the same neighbours merge, and add their weights.
module minimum_degree
   use graphs, only: graph_t
   use host, only: is_halted, timer_t
   use outcomes, only: interrupted, out_of_memory
   implicit none
   private
   public :: find_order

   type :: quotient_t
      integer :: remaining, placed, lowest, used, created
      !> A variable's list, in the graph's own storage, has its elements first.
      integer, allocatable :: length(:), elements(:)
      integer, allocatable :: weight(:)   !! 0 once merged, eliminated or set aside
      integer, allocatable :: degree(:)   !! of a variable; for an element, its total weight
      !> The variables of element e are pool(first(e):first(e) + members(e) - 1).
      integer, allocatable :: pool(:), first(:), members(:), by_age(:)
      integer, allocatable :: head(:), next(:), previous(:) !! the variables of each degree
      integer, allocatable :: follower(:), last(:)          !! those merged into a variable
      integer, allocatable :: visited(:)  !! by which pivot
      integer, allocatable :: outside(:)  !! an element's weight outside the pivot's
      integer, allocatable :: bucket(:), owner(:), order(:)
   end type quotient_t

contains

   !> order(k) is the node to eliminate k-th. The graph is overwritten.
   subroutine find_order(graph, timer, order, status)
      type(graph_t), intent(inout) :: graph
      type(timer_t), intent(inout) :: timer
      integer, allocatable, intent(out) :: order(:)
      integer, intent(out) :: status

      type(quotient_t) :: q
      integer :: pivot

      associate (n => graph%n, entries => graph%starts(graph%n + 1))
         allocate (q%length(n), q%elements(n), q%weight(n), q%degree(n), q%first(n), q%members(n), &
                   q%by_age(n), q%head(0:n), q%next(n), q%previous(n), q%follower(n), q%last(n), &
                   q%visited(n), q%outside(n), q%bucket(0:n), q%owner(n), q%order(n), &
                   q%pool(entries + entries/4 + 2*n), stat=status)
      end associate
      if (status /= 0) status = out_of_memory
      if (status /= 0) return
      call begin(q, graph)
      do while (q%remaining > 0)
         if (iand(q%created, 255) == 255) then
            if (is_halted(timer)) status = interrupted
            if (status /= 0) return
         end if
         do while (q%head(q%lowest) == 0)
            q%lowest = q%lowest + 1
         end do
         pivot = q%head(q%lowest)
         call unlist(q, pivot)
         call place(q, pivot)
         call form_element(q, graph, pivot)
         call prune_lists(q, graph, pivot)
         call merge_twins(q, graph, pivot)
         call relist(q, pivot)
      end do
      call move_alloc(q%order, order)
   end subroutine find_order

   !> Dense nodes would make every step slow, and would come last anyway, so they are put there.
   pure subroutine begin(q, graph)
      type(quotient_t), intent(inout) :: q
      type(graph_t), intent(in) :: graph

      integer :: i, k, limit, unusual

      associate (n => graph%n, entries => graph%starts(graph%n + 1))
         q%length = graph%starts(2:) - graph%starts(:n)
         limit = max(16, int(10*sqrt(real(n))))
         unusual = 200 + 30*(entries/n)
         if (real(count(q%length > unusual))**2 < entries) limit = min(limit, unusual)
         q%weight = merge(0, 1, q%length > limit)
         q%remaining = n
         q%elements = 0
         q%members = 0
         q%head = 0
         q%follower = 0
         q%visited = 0
         q%bucket = 0
         q%owner = 0
         q%placed = 0
         q%used = 0
         q%created = 0
         q%lowest = 0
         do i = 1, n
            q%last(i) = i
            if (q%weight(i) == 0) then
               q%order(q%remaining) = i
               q%remaining = q%remaining - 1
               cycle
            end if
            q%degree(i) = 0
            do k = graph%starts(i), graph%starts(i + 1) - 1
               q%degree(i) = q%degree(i) + q%weight(graph%adjacent(k))
            end do
            call enlist(q, i)
         end do
      end associate
   end subroutine begin

   !> The pivot's element is the union of its variables and its elements, which it absorbs.
   pure subroutine form_element(q, graph, pivot)
      type(quotient_t), intent(inout) :: q
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: pivot

      integer :: k, p, e

      if (q%used + q%remaining > size(q%pool)) call compact_pool(q)
      q%first(pivot) = q%used + 1
      q%degree(pivot) = 0
      do k = 0, q%length(pivot) - 1
         e = graph%adjacent(graph%starts(pivot) + k)
         if (k >= q%elements(pivot)) then
            call admit(q, pivot, e)
            cycle
         end if
         do p = q%first(e), q%first(e) + q%members(e) - 1
            call admit(q, pivot, q%pool(p))
         end do
         q%members(e) = 0
      end do
      q%members(pivot) = q%used + 1 - q%first(pivot)
      q%created = q%created + 1
      q%by_age(q%created) = pivot
   end subroutine form_element

   pure subroutine admit(q, pivot, v)
      type(quotient_t), intent(inout) :: q
      integer, value, intent(in) :: pivot, v

      if (q%weight(v) == 0 .or. q%visited(v) == pivot) return
      q%visited(v) = pivot
      q%used = q%used + 1
      q%pool(q%used) = v
      q%degree(pivot) = q%degree(pivot) + q%weight(v)
      call unlist(q, v)
   end subroutine admit

   !> Drops from each member's list what the new element covers, and bounds its degree outside
   !> that element. A member with nothing outside goes with the pivot.
   pure subroutine prune_lists(q, graph, pivot)
      type(quotient_t), intent(inout) :: q
      type(graph_t), intent(inout) :: graph
      integer, intent(in) :: pivot

      integer :: p, v, k, e, base, kept, elements, degree, hash

      call weigh_outside(q, graph, pivot)
      do p = q%first(pivot), q%used
         v = q%pool(p)
         base = graph%starts(v)
         kept = base
         degree = 0
         hash = 0
         do k = base, base + q%elements(v) - 1
            e = graph%adjacent(k)
            if (q%members(e) == 0) cycle
            if (q%outside(e) == 0) q%members(e) = 0
            if (q%outside(e) == 0) cycle
            degree = min(degree + q%outside(e), graph%n)
            hash = iand(hash + e, 2**30 - 1)
            graph%adjacent(kept) = e
            kept = kept + 1
         end do
         elements = kept - base
         do k = base + q%elements(v), base + q%length(v) - 1
            e = graph%adjacent(k)
            if (q%weight(e) == 0 .or. q%visited(e) == pivot) cycle
            degree = degree + q%weight(e)
            hash = iand(hash + e, 2**30 - 1)
            graph%adjacent(kept) = e
            kept = kept + 1
         end do
         if (kept == base) then
            q%degree(pivot) = q%degree(pivot) - q%weight(v)
            call place(q, v)
            cycle
         end if
         ! The list has lost the pivot or one of its elements, so there is room.
         graph%adjacent(kept) = graph%adjacent(base + elements)
         graph%adjacent(base + elements) = graph%adjacent(base)
         graph%adjacent(base) = pivot
         q%elements(v) = elements + 1
         q%length(v) = kept - base + 1
         q%degree(v) = min(q%degree(v), degree)
         ! While v is in no list of degrees, its links serve the table of hashes.
         q%previous(v) = mod(hash, graph%n)
         q%next(v) = q%bucket(q%previous(v))
         q%bucket(q%previous(v)) = v
      end do
   end subroutine prune_lists

   pure subroutine weigh_outside(q, graph, pivot)
      type(quotient_t), intent(inout) :: q
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: pivot

      integer :: p, v, k, e

      do p = q%first(pivot), q%used
         v = q%pool(p)
         do k = graph%starts(v), graph%starts(v) + q%elements(v) - 1
            e = graph%adjacent(k)
            if (q%visited(e) /= pivot) q%outside(e) = q%degree(e)
            q%visited(e) = pivot
            q%outside(e) = q%outside(e) - q%weight(v)
         end do
      end do
   end subroutine weigh_outside

   !> Merges members whose lists are equal.
   pure subroutine merge_twins(q, graph, pivot)
      type(quotient_t), intent(inout) :: q
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: pivot

      integer :: p, v, twin, k

      do p = q%first(pivot), q%used
         if (q%weight(q%pool(p)) == 0) cycle
         v = q%bucket(q%previous(q%pool(p)))
         q%bucket(q%previous(q%pool(p))) = 0
         do while (v /= 0)
            twin = merge(q%next(v), 0, q%weight(v) > 0)
            if (twin /= 0) call mark_list(q%owner, v, v)
            do while (twin /= 0)
               if (q%weight(twin) > 0 .and. q%length(twin) == q%length(v)) then
                  do k = graph%starts(twin), graph%starts(twin) + q%length(twin) - 1
                     if (q%owner(graph%adjacent(k)) /= v) exit
                  end do
                  if (k == graph%starts(twin) + q%length(twin)) then
                     q%weight(v) = q%weight(v) + q%weight(twin)
                     q%weight(twin) = 0
                     q%follower(q%last(v)) = twin
                     q%last(v) = q%last(twin)
                  end if
               end if
               twin = q%next(twin)
            end do
            if (q%next(v) /= 0 .and. q%weight(v) > 0) call mark_list(q%owner, v, 0)
            v = q%next(v)
         end do
      end do

   contains

      pure subroutine mark_list(marks, node, mark)
         integer, contiguous, intent(inout) :: marks(:)
         integer, intent(in) :: node, mark

         integer :: i

         do i = graph%starts(node), graph%starts(node) + q%length(node) - 1
            marks(graph%adjacent(i)) = mark
         end do
      end subroutine mark_list

   end subroutine merge_twins

   !> Completes the degrees of the members that are left, and lists them again.
   pure subroutine relist(q, pivot)
      type(quotient_t), intent(inout) :: q
      integer, intent(in) :: pivot

      integer :: p, v

      q%used = q%first(pivot) - 1
      do p = q%first(pivot), q%first(pivot) + q%members(pivot) - 1
         v = q%pool(p)
         if (q%weight(v) == 0) cycle
         q%used = q%used + 1
         q%pool(q%used) = v
         q%degree(v) = min(q%degree(v) + q%degree(pivot), q%remaining) - q%weight(v)
         call enlist(q, v)
      end do
      q%members(pivot) = q%used + 1 - q%first(pivot)
   end subroutine relist

   !> Gives a variable, and those merged into it, the next places in the order.
   pure subroutine place(q, variable)
      type(quotient_t), intent(inout) :: q
      integer, intent(in) :: variable

      integer :: v

      q%remaining = q%remaining - q%weight(variable)
      q%weight(variable) = 0
      v = variable
      do while (v /= 0)
         q%placed = q%placed + 1
         q%order(q%placed) = v
         v = q%follower(v)
      end do
   end subroutine place

   pure subroutine enlist(q, v)
      type(quotient_t), intent(inout) :: q
      integer, intent(in) :: v

      q%previous(v) = 0
      q%next(v) = q%head(q%degree(v))
      if (q%next(v) /= 0) q%previous(q%next(v)) = v
      q%head(q%degree(v)) = v
      q%lowest = min(q%lowest, q%degree(v))
   end subroutine enlist

   pure subroutine unlist(q, v)
      type(quotient_t), intent(inout) :: q
      integer, intent(in) :: v

      if (q%next(v) /= 0) q%previous(q%next(v)) = q%previous(v)
      if (q%previous(v) /= 0) then
         q%next(q%previous(v)) = q%next(v)
      else
         q%head(q%degree(v)) = q%next(v)
      end if
   end subroutine unlist

   !> The living elements never hold more than the graph did.
   pure subroutine compact_pool(q)
      type(quotient_t), intent(inout) :: q

      integer :: age, e, p

      q%used = 0
      do age = 1, q%created
         e = q%by_age(age)
         do p = 1, q%members(e)
            q%pool(q%used + p) = q%pool(q%first(e) + p - 1)
         end do
         q%first(e) = q%used + 1
         q%used = q%used + q%members(e)
      end do
   end subroutine compact_pool

end module minimum_degree
