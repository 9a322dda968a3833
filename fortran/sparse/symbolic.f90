!> Where the entries of L D U go, for any values on a given pattern.
!>
!> Columns are grouped in supernodes, which share their rows and are stored as dense panels.
!> Unless the matrix is symmetric, each panel of L is followed by the same panel of U'.
!> In a thin factor every supernode is a single column.
module symbolic
   use elimination_tree, only: count_columns, find_parents, find_postorder
   use graphs, only: build_graph, graph_t
   use host, only: fits, timer_t
   use kinds, only: dp, long
   use minimum_degree, only: find_order
   use outcomes, only: out_of_memory
   implicit none
   private
   public :: layout_t, find_layout, widest

   type :: layout_t
      integer :: n, supernodes, tallest
      integer :: sides                         !! 1 if U = L', else 2
      logical :: thin
      real(dp) :: entries, work                !! of L; and multiplications to find it
      integer, allocatable :: place(:)         !! of each node in the order of elimination
      integer, allocatable :: first(:)         !! column of each supernode
      integer, allocatable :: row_starts(:), rows(:) !! its rows, ascending, its own first
      integer(long), allocatable :: offset(:)  !! the values before its panel
      !> The supernodes that update each one, and where in `rows` each reaches it.
      integer, allocatable :: update_starts(:), source(:), reaches(:)
      integer(long), allocatable :: slot(:)    !! of each given entry among the values
   end type layout_t

   !> Limits the workspace, and the time between two looks at the clock.
   integer, parameter :: widest = 192
   !> Multiplications for each entry of L from which dense panels pay.
   real(dp), parameter :: thick = 30

contains

   !> `rows` and `columns` list the entries off the diagonal; one triangle if `symmetric`.
   subroutine find_layout(self, n, rows, columns, symmetric, timer, status)
      type(layout_t), intent(out) :: self
      integer, intent(in) :: n
      integer, contiguous, intent(in) :: rows(:), columns(:)
      logical, intent(in) :: symmetric
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      type(graph_t) :: graph
      integer, allocatable :: parent(:), counts(:), owner(:), scratch(:)

      self%n = n
      self%sides = merge(1, 2, symmetric)
      allocate (self%place(n), self%first(n + 1), parent(n), counts(n), owner(n), &
                scratch(3*int(n, long) + 1), stat=status)
      if (status /= 0) status = out_of_memory
      if (status == 0) call order_nodes(self, rows, columns, timer, graph, parent, scratch, status)
      if (status /= 0) return
      call count_columns(graph, parent, counts, scratch)
      self%entries = sum(real(counts, dp))
      self%work = sum(real(counts, dp)**2)
      self%thin = self%work < thick*self%entries
      call group_columns(self, parent, counts, owner)
      call reserve(self, counts, size(rows), timer, status)
      if (status == 0) call list_rows(self, graph, parent, owner, scratch(:n), scratch(n + 1:2*n))
      if (status == 0) call list_updates(self, owner, scratch, status)
      if (status == 0) call find_slots(self, rows, columns, owner)
   end subroutine find_layout

   !> Sets `place`, and leaves the graph and its tree in those numbers.
   subroutine order_nodes(self, rows, columns, timer, graph, parent, scratch, status)
      type(layout_t), intent(inout) :: self
      integer, contiguous, intent(in) :: rows(:), columns(:)
      type(timer_t), intent(inout) :: timer
      type(graph_t), intent(out) :: graph
      integer, intent(out) :: parent(self%n), scratch(0:self%n), status

      integer, allocatable :: order(:)
      integer :: j

      do j = 1, self%n
         self%place(j) = j
      end do
      call relabel()
      if (status == 0) call find_order(graph, timer, order, status)
      if (status /= 0) return
      do j = 1, self%n
         self%place(order(j)) = j
      end do
      call relabel()
      if (status /= 0) return
      call find_parents(graph, parent, scratch)
      call find_postorder(self%n, parent, order, scratch)
      scratch(1:) = parent
      do j = 1, self%n
         self%place(j) = order(self%place(j))
         parent(order(j)) = 0
         if (scratch(j) /= 0) parent(order(j)) = order(scratch(j))
      end do
      call relabel()

   contains

      subroutine relabel()
         call build_graph(graph, self%n, rows, columns, self%place, status)
         if (status /= 0) status = out_of_memory
      end subroutine relabel

   end subroutine order_nodes

   !> A column joins its child's supernode if that stores few zeros.
   pure subroutine group_columns(self, parent, counts, owner)
      type(layout_t), intent(inout) :: self
      integer, intent(in) :: parent(self%n), counts(self%n)
      integer, intent(out) :: owner(self%n)

      real(dp) :: filled, stored, allowed
      integer :: j, width
      logical :: joins

      self%supernodes = 1
      self%first(1) = 1
      owner(1) = 1
      filled = counts(1)
      do j = 2, self%n
         width = j - self%first(self%supernodes) + 1
         joins = .not. self%thin .and. parent(j - 1) == j .and. width <= widest
         if (joins .and. counts(j) >= counts(j - 1)) then
            stored = real(width, dp)*(counts(j) + (width - 1)/2.0_dp)
            allowed = merge(0.3_dp, merge(0.15_dp, 0.05_dp, width <= 32), width <= 8)
            joins = filled + counts(j) >= (1 - allowed)*stored
         end if
         if (.not. joins) then
            self%supernodes = self%supernodes + 1
            self%first(self%supernodes) = j
            filled = 0
         end if
         filled = filled + counts(j)
         owner(j) = self%supernodes
      end do
      self%first(self%supernodes + 1) = self%n + 1
   end subroutine group_columns

   !> Sizes the panels, and refuses a factor that would not fit before any of it is made.
   subroutine reserve(self, counts, given, timer, status)
      type(layout_t), intent(inout) :: self
      integer, intent(in) :: counts(self%n), given
      type(timer_t), intent(inout) :: timer
      integer, intent(out) :: status

      integer(long) :: listed
      integer :: s, width, height

      associate (last => self%supernodes + 1)
         allocate (self%row_starts(last), self%offset(last), self%update_starts(last), &
                   self%slot(given), stat=status)
         if (status /= 0) status = out_of_memory
         if (status /= 0) return
         self%row_starts(1) = 1
         self%offset(1) = 0
         self%tallest = 0
         listed = 1
         do s = 1, self%supernodes
            width = self%first(s + 1) - self%first(s)
            height = width - 1 + counts(self%first(s + 1) - 1)
            listed = listed + height
            self%tallest = max(self%tallest, height)
            self%row_starts(s + 1) = int(min(listed, int(huge(1), long)))
            self%offset(s + 1) = self%offset(s) + int(height, long)*width*self%sides
         end do
         status = 1
         if (fits(timer, 8.0_dp*self%offset(last) + 12.0_dp*listed) .and. listed < huge(1)) then
            allocate (self%rows(listed - 1), stat=status)
         end if
         if (status /= 0) status = out_of_memory
      end associate
   end subroutine reserve

   !> Row i reaches every supernode on the paths from its entries up to its own.
   pure subroutine list_rows(self, graph, parent, owner, tail, seen)
      type(layout_t), intent(inout) :: self
      type(graph_t), intent(in) :: graph
      integer, intent(in) :: parent(self%n), owner(self%n)
      integer, intent(out) :: tail(self%n), seen(self%n)

      integer :: i, k, s

      tail(:self%supernodes) = self%row_starts(:self%supernodes)
      do i = 1, self%n
         s = owner(i)
         self%rows(tail(s)) = i
         tail(s) = tail(s) + 1
         seen(s) = i
         do k = graph%starts(i), graph%starts(i + 1) - 1
            if (graph%adjacent(k) > i) cycle
            s = owner(graph%adjacent(k))
            do while (seen(s) /= i)
               self%rows(tail(s)) = i
               tail(s) = tail(s) + 1
               seen(s) = i
               s = owner(parent(self%first(s + 1) - 1))
            end do
         end do
      end do
   end subroutine list_rows

   subroutine list_updates(self, owner, tail, status)
      type(layout_t), intent(inout) :: self
      integer, intent(in) :: owner(self%n)
      integer, intent(out) :: tail(self%supernodes), status

      integer :: pass, s, p, target, before

      tail = 0
      do pass = 1, 2
         do s = 1, self%supernodes
            before = s
            do p = self%row_starts(s) + 1, self%row_starts(s + 1) - 1
               target = owner(self%rows(p))
               if (target == before) cycle
               before = target
               if (pass == 2) self%source(tail(target)) = s
               if (pass == 2) self%reaches(tail(target)) = p
               tail(target) = tail(target) + 1
            end do
         end do
         if (pass == 2) return
         self%update_starts(1) = 1
         do s = 1, self%supernodes
            self%update_starts(s + 1) = self%update_starts(s) + tail(s)
            tail(s) = self%update_starts(s)
         end do
         p = self%update_starts(self%supernodes + 1) - 1
         allocate (self%source(p), self%reaches(p), stat=status)
         if (status /= 0) status = out_of_memory
         if (status /= 0) return
      end do
   end subroutine list_updates

   pure subroutine find_slots(self, rows, columns, owner)
      type(layout_t), intent(inout) :: self
      integer, contiguous, intent(in) :: rows(:), columns(:)
      integer, intent(in) :: owner(self%n)

      integer :: k, i, j, s, low, span, column, height

      do k = 1, size(rows)
         i = max(self%place(rows(k)), self%place(columns(k)))
         j = min(self%place(rows(k)), self%place(columns(k)))
         s = owner(j)
         height = self%row_starts(s + 1) - self%row_starts(s)
         low = self%row_starts(s)
         span = height
         do while (span > 1)
            low = merge(low + span/2, low, self%rows(low + span/2) <= i)
            span = span - span/2
         end do
         column = j - self%first(s)
         if (self%sides == 2 .and. self%place(rows(k)) == j) then
            column = column + self%first(s + 1) - self%first(s)
         end if
         self%slot(k) = self%offset(s) + int(column, long)*height + low - self%row_starts(s) + 1
      end do
   end subroutine find_slots

end module symbolic
