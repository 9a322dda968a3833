!> Common subexpressions, which a writer of NL files repeats unless they are defined variables.
!> See tape.f90 for the nodes.
module common_nodes
   use kinds, only: dp, long
   use operations, only: op_identity
   implicit none
   private
   public :: share_nodes

   !> Of the hash. A search gives up after `most_probes`, so the time is linear for every input.
   integer(long), parameter :: modulus = 2_long**31 - 1, multiplier = 48271
   integer, parameter :: most_probes = 32

contains

   !> Makes each column that names a node name the first node with that operation and those
   !> operands. Identities stay apart, since each function needs a node of its own.
   pure subroutine share_nodes(n, op, starts, columns, coefficients, constant, original, table)
      integer, intent(in) :: n, op(:), starts(:)
      integer, intent(inout) :: columns(:)
      real(dp), intent(in) :: coefficients(:), constant(:)
      integer, intent(out) :: original(:) !! of each node
      integer, intent(out) :: table(0:)   !! with more places than there are nodes

      integer :: i, k, place

      table = 0
      do i = 1, size(op)
         do k = starts(2*i - 1) + 1, starts(2*i + 1)
            if (columns(k) >= n) columns(k) = n - 1 + original(columns(k) - n + 1)
         end do
         original(i) = i
         if (op(i) == op_identity) cycle
         place = int(modulo(hash(i), size(table, kind=long)))
         do k = 1, most_probes
            if (table(place) == 0) table(place) = i
            if (table(place) == i) exit
            if (are_equal(i, table(place))) original(i) = table(place)
            if (original(i) /= i) exit
            place = modulo(place + 1, size(table))
         end do
      end do

   contains

      pure integer(long) function hash(i)
         integer, intent(in) :: i

         integer :: k

         hash = mixed(mixed(int(op(i), long), constant(2*i - 1)), constant(2*i))
         do k = starts(2*i - 1) + 1, starts(2*i + 1)
            hash = mixed(hash + columns(k), coefficients(k))
         end do
      end function hash

      pure logical function are_equal(i, j)
         integer, intent(in) :: i, j

         integer :: k, shift

         are_equal = .false.
         if (op(i) /= op(j)) return
         shift = starts(2*j - 1) - starts(2*i - 1)
         do k = 0, 1
            if (starts(2*j + k) - starts(2*i + k) /= shift) return
            if (bits(constant(2*i - k)) /= bits(constant(2*j - k))) return
         end do
         do k = starts(2*i - 1) + 1, starts(2*i + 1)
            if (columns(k) /= columns(k + shift)) return
            if (bits(coefficients(k)) /= bits(coefficients(k + shift))) return
         end do
         are_equal = .true.
      end function are_equal

   end subroutine share_nodes

   pure integer(long) function mixed(hash, number)
      integer(long), intent(in) :: hash
      real(dp), intent(in) :: number

      mixed = modulo(multiplier*(hash + modulo(bits(number), modulus)), modulus)
   end function mixed

   pure integer(long) function bits(number)
      real(dp), intent(in) :: number

      bits = transfer(number, bits)
   end function bits

end module common_nodes
