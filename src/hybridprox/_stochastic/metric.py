"""The penalties r, one for each scenario and variable, and the inner product that they define.

With every r equal this is the paper's setting. Otherwise it is the same method in the metric
sum p r x^2, in which P_N is a weighted mean and w = r (P_N z - z) still has mean zero.
"""

import numpy as np

from .. import _core
from .._problem import checks
from .._problem.types import Array
from .options import HedgingOptions
from .subproblems import Subproblems
from .tree import Tree

#: The first r is this part of the diagonal of F', which overstates the curvature in most
#: directions.
FIRST_SHARE = 0.05
#: The last stage is not shared, so its proximal term only slows it down. It gets this part
#: of the penalty: less would cost Newton's method more steps than it saves iterations.
LAST_STAGE_SHARE = 0.2
#: Unless told otherwise, the fixed-point algorithm keeps r above this multiple of the Lipschitz
#: constant, where its map contracts.
CONTRACTION = 1.1
#: A penalty changes by at most this factor at a time, and stays in this range of its estimate.
LARGEST_CHANGE, RANGE = 3.0, (1e-6, 1e8)
#: Rounding grows with the width of that range, so it narrows in step with a tolerance below this.
FULL_RANGE_TOL = 1e-7
#: Its upper end falls no lower than this.
LEAST_UPPER_END = 1e3
#: Changes below this part of the typical one are too small to estimate a curvature from.
NEGLIGIBLE = 1e-3
#: Curvature estimates are kept within this factor of 1, so that their ratios are finite.
WIDEST = 1e140


class Metric:
    def __init__(
        self, tree: Tree, first: Array, estimate: Array, limits: tuple[Array, Array], threads: int
    ) -> None:
        self.tree, self.threads = tree, threads
        #: The relative sizes of the variables.
        self.scale = estimate**-0.5
        #: For each variable: the first penalty, its estimate from the curvature, and its limits.
        self.first, self.estimate, (self._least, self._most) = first, estimate, limits
        self._ones = np.ones((tree.p.size, tree.n))
        self._set(first * self._ones)

    def _set(self, r: Array) -> None:
        self.r, self._weights = r, self.tree.p[:, None] * r
        (self._node_weights,) = self.tree.sums(self._weights, self._ones)

    def average(self, *arrays: Array) -> list[Array]:
        """P_N, on the shared variables of each array."""
        sums = self.tree.sums(self._weights, *arrays)
        return [self.tree.spread(map(np.divide, totals, self._node_weights)) for totals in sums]

    def split(self, d: Array, e: Array) -> tuple[Array, Array, Array]:
        """P_N d and u; and the inner products of `split_pairs` for each scenario."""
        mean_d, mean_e = self.average(d, e)
        if not d.size:
            return mean_d, d, np.zeros((0, 4))
        means = self.tree.shared, mean_d.ravel(), mean_e.ravel()
        u, products = _core.hedging_split(self._weights, d, e, *means, self.threads)
        return mean_d, u, products

    def products(self, arrays: Array, b: Array) -> Array:
        """This rank's part of the inner products of b, which may hold only the shared variables."""
        if not b.size:
            return np.zeros(len(arrays))
        return np.asarray(
            np.ones(len(b)) @ _core.scenario_products(self._weights, arrays, b, self.threads)
        )

    def inner(self, a: Array, b: Array) -> float:
        return float(self.products(a[None], b)[0])

    def subtract(self, b: Array, arrays: Array, coefficients: Array | list[float]) -> Array:
        """b minus a combination of the arrays."""
        return (
            np.asarray(_core.subtract_combinations(b, arrays, coefficients, self.threads))
            if b.size
            else b
        )

    def join(self, x: Array, w: Array) -> Array:
        """z = P_N x - P_M (w / r)."""
        z, shared = np.array(x, order="C"), self.tree.shared
        shift = w / self.r
        mean_x, mean_shift = self.average(z, shift)
        z[:, :shared] = mean_x - (shift[:, :shared] - mean_shift)
        return z

    def change(self, z: Array, r: Array) -> Array:
        """Takes new penalties, and returns the z that holds the same x_k and w_k under them."""
        (x_k,), shared, z = self.average(z), self.tree.shared, z.copy()
        z[:, :shared] = x_k + (z[:, :shared] - x_k) * (self.r[:, :shared] / r[:, :shared])
        self._set(r)
        return z

    def adapted(
        self, dx: Array, dw: Array, last_stage_lags: bool, is_nonanticipative: bool
    ) -> Array:
        """Penalties nearer to each scenario's curvature |dw| / |dx| in each shared variable.

        Where a constraint fixes x, only w changes, and a large r lets it change faster. Where F is
        nearly constant, a small r lets x reach the mean sooner. Once x is nonanticipative to within
        tol, the largest r are reduced, since they magnify rounding in the dual residual.
        """
        tree, r = self.tree, self.r.copy()
        shared, own = tree.shared, r[:, : tree.shared]
        dx, dw = abs(dx), abs(dw) / own
        squares = tree.communicator.sum(tree.p @ (dx**2 + dw**2)) * self.estimate[:shared]
        floor = NEGLIGIBLE * np.sqrt(squares.max(initial=0) / self.estimate[:shared]) + 1e-300
        own *= np.clip((dw + floor) / (dx + floor), 1 / LARGEST_CHANGE, LARGEST_CHANGE)
        if is_nonanticipative:
            highest = float(tree.communicator.max((own / self.estimate[:shared]).max(initial=0)))
            np.minimum(own, max(highest / LARGEST_CHANGE**4, 1) * self.estimate[:shared], out=own)
        if last_stage_lags:
            r[:, shared:] /= LARGEST_CHANGE
        return np.asarray(np.clip(r, self._least, np.maximum(self._most, self._least), out=r))

    def increased(self) -> Array:
        """Larger penalties, which make every subproblem easier. Also raises their lower limit."""
        lowest = -self.tree.communicator.max(-self.r.min(axis=0, initial=np.inf))
        self._least = LARGEST_CHANGE**2 * lowest
        return np.maximum(self.r, self._least)


def first_metric(
    solver: Subproblems,
    curvature: Array,
    tree: Tree,
    options: HedgingOptions,
    newton: bool,
    tol: float,
    threads: int,
) -> Metric:
    logs, leading = np.log(np.clip(curvature, 1 / WIDEST, WIDEST)), slice(tree.shared or None)
    estimate = FIRST_SHARE * np.exp(
        tree.communicator.sum(tree.p.sum() * logs[0] if len(logs) == 1 else tree.p @ logs)
    )
    preferred = estimate.copy()
    if newton:
        preferred[tree.shared :] *= LAST_STAGE_SHARE
    if np.ndim(options.scale):
        shape = checks.as_vector("options['scale']", options.scale, tree.n) ** -2.0
    else:
        shape = (
            preferred / _geometric_mean(preferred[leading]) if options.scale else np.ones(tree.n)
        )
    r = (options.r or _geometric_mean((preferred / shape)[leading])) * shape
    lipschitz = float(tree.communicator.max(solver.prepare(r)))
    narrowing = min(tol / FULL_RANGE_TOL, 1)
    least = min(RANGE[0] / narrowing, 1) * preferred
    if not newton:
        least = np.maximum(CONTRACTION * lipschitz * r, least)
        r = r if options.r else np.maximum(r, least)
    most = np.maximum(max(RANGE[1] * narrowing, LEAST_UPPER_END) * estimate, np.maximum(r, least))
    return Metric(tree, r, estimate, (least, most), threads)


def _geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))
