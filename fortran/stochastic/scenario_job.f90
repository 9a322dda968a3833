!> The subproblems of one iteration of hedging, as a job for threads: a column for each scenario.
module scenario_job
   use kinds, only: dp
   use threading, only: job_t
   implicit none
   private
   public :: scenario_job_t

   !> Only the first size(x_k, 1) variables have a w_k; for the rest x_k = z.
   type, abstract, extends(job_t) :: scenario_job_t
      real(dp), pointer, contiguous, dimension(:, :) :: z, x_k, r !! z = x_k - w_k / r
      real(dp) :: sigma
      !> The results: of the pair (7), w_hat, d = x_k - x_hat and e = x_k - w_hat.
      real(dp), pointer, contiguous, dimension(:, :) :: w_hat, d, e
      integer, pointer, contiguous :: outcomes(:)
   end type scenario_job_t

end module scenario_job
