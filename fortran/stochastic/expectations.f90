!> Sums over scenarios, shared among threads in a way that leaves their order fixed.
!>
!> `weights` holds each scenario's probability times its penalties. The other arrays may cover
!> only the first `width` variables.
module expectations
   use kinds, only: dp
   use threading, only: thread_count
   use vectors, only: dot
   implicit none
   private
   public :: weighted_products, node_sums, subtract_combination, split_pairs

   !> Fewer numbers than this do not repay waking the threads.
   real(dp), parameter :: parallel_size = 2.0e4_dp

contains

   integer function threads_for(threads, width, count)
      integer, intent(in) :: threads, width, count

      threads_for = thread_count(merge(threads, 1, real(width, dp)*count > parallel_size))
   end function threads_for

   !> For each scenario, the weighted inner products of b with k arrays.
   subroutine weighted_products(n, width, count, k, weights, a, b, threads, products)
      integer, intent(in) :: n, width, count, k, threads
      real(dp), intent(in) :: weights(n, count), a(width, count, k), b(width, count)
      real(dp), intent(out) :: products(k, count)

      integer, parameter :: block = 512
      real(dp) :: weighted(block)
      integer :: s, i, first, last

      !$omp parallel do num_threads(threads_for(threads, width, count)) &
      !$omp default(shared) private(weighted, i, first, last)
      do s = 1, count
         products(:, s) = 0
         do first = 1, width, block
            last = min(first + block - 1, width)
            weighted(:last - first + 1) = weights(first:last, s)*b(first:last, s)
            do i = 1, k
               products(i, s) = products(i, s) &
                                + dot(last - first + 1, a(first:last, s, i), weighted)
            end do
         end do
      end do
   end subroutine weighted_products

   !> The weighted sums of the `width` variables after `offset`, over the scenarios of each node.
   subroutine node_sums(n, count, nodes, offset, width, node, weights, a, sums)
      integer, intent(in) :: n, count, nodes, offset, width
      integer, intent(in) :: node(count) !! counted from 0
      real(dp), intent(in) :: weights(n, count), a(n, count)
      real(dp), intent(out) :: sums(width, nodes)

      integer :: s

      sums = 0
      do s = 1, count
         associate (total => sums(:, node(s) + 1), last => offset + width)
            total = total + weights(offset + 1:last, s)*a(offset + 1:last, s)
         end associate
      end do
   end subroutine node_sums

   !> difference <- b less a combination of k arrays.
   subroutine subtract_combination(n, count, k, a, coefficients, b, threads, difference)
      integer, intent(in) :: n, count, k, threads
      real(dp), intent(in) :: a(n, count, k), coefficients(k), b(n, count)
      real(dp), intent(out) :: difference(n, count)

      integer :: s, i

      !$omp parallel do num_threads(threads_for(threads, n, count)) &
      !$omp default(shared) private(i)
      do s = 1, count
         difference(:, s) = b(:, s)
         do i = 1, k
            difference(:, s) = difference(:, s) - coefficients(i)*a(:, s, i)
         end do
      end do
   end subroutine subtract_combination

   !> From the pairs and the means of their shared parts: u = P_N d - P_M e. For each scenario also
   !> <d, e>, |u|^2, its shared part, and |d|^2 + |e|^2.
   subroutine split_pairs(n, shared, count, weights, d, e, mean_d, mean_e, threads, u, products)
      integer, intent(in) :: n, shared, count, threads
      real(dp), intent(in), dimension(n, count) :: weights, d, e
      real(dp), intent(in), dimension(shared, count) :: mean_d, mean_e
      real(dp), intent(out) :: u(n, count), products(4, count)

      integer :: s

      !$omp parallel do num_threads(threads_for(threads, n, count)) default(shared)
      do s = 1, count
         u(:shared, s) = mean_d(:, s) - (e(:shared, s) - mean_e(:, s))
         u(shared + 1:, s) = d(shared + 1:, s)
         products(1, s) = sum(weights(:, s)*d(:, s)*e(:, s))
         products(3, s) = sum(weights(:shared, s)*u(:shared, s)**2)
         products(2, s) = products(3, s) + sum(weights(shared + 1:, s)*u(shared + 1:, s)**2)
         products(4, s) = sum(weights(:, s)*(d(:, s)**2 + e(:, s)**2))
      end do
   end subroutine split_pairs

end module expectations
