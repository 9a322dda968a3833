"""Why a variational inequality was not solved: it has no solution, or is not monotone."""

import numpy as np
from scipy import sparse

from .._base import certificates, matrices
from .._base.differences import EPS
from .._base.forms import is_indefinite
from .._base.monitor import Monitor
from .._base.options import ProximalOptions
from .._base.result import Status
from .._base.types import Array
from .hybrid import hybrid
from .iteration import Run, run_method
from .operators import AffineOperator
from .saddle import Point, Saddle

NO_SOLUTION = (
    "There is no solution: F keeps pulling along the feasible ray from `x` in the direction "
    "`certificate`. Look for a missing bound or constraint."
)
#: A ray counts once solutions are ruled out up to this many times the expected length.
EXCLUDED = 1e7
#: F is sampled along it up to this many times the size of the last iterate.
RAY_STEPS = (1.0, 1e2, 1e4)


def seek_certificate(run: Run, before: Point, last: Point) -> bool:
    """A `Review`. The steps of the proximal point method tend to a proof of no solution."""
    saddle, region = run.saddle, run.saddle.region
    y, step = saddle.multipliers(last), last.z - before.z
    scale = saddle.one[: saddle.n]
    if saddle.measure(last, run.tol).residuals[0] > run.tol:
        extent = np.maximum(abs(last.x - saddle.start.x), saddle.length * scale)
        candidates = [(step * saddle.one)[saddle.n :], y]
        weights = certificates.infeasibility(region, last.x, extent, candidates)
        if weights is not None:
            run.status, run.certificate = Status.INFEASIBLE, weights
            run.take(last)
            return True
    # v lies in the saddle operator at z, so every solution z* has <v, z - z*> >= 0.
    v = _least_element(saddle, last, saddle.sides(last))
    size = float(np.linalg.norm(v))
    if not -v @ (last.z - saddle.start.z) > EXCLUDED * saddle.length * size:
        return False

    def keeps_pulling(d: Array, steps: list[float]) -> bool:
        d = d / np.linalg.norm(d / scale)
        way = np.linalg.norm(last.z - saddle.start.z)
        far = (saddle.operator.value(last.x + t * way * d) for t in RAY_STEPS)
        return all((f - last.f) @ d <= size / 2 for f in far)

    with np.errstate(all="ignore"):
        candidates = [last.x - before.x, last.x - saddle.start.x]
        ray = certificates.recession(
            region, saddle.start.x, saddle.length * scale, candidates, keeps_pulling
        )
    if ray is not None:
        run.status, run.certificate = Status.UNBOUNDED, ray
    return ray is not None


def _least_element(saddle: Saddle, point: Point, held: Array) -> Array:
    n, limit = saddle.n, np.where(held > 0, saddle.upper, saddle.lower)
    v = point.h + np.where(held == 0, np.clip(-point.h, saddle.lower, saddle.upper), limit)
    v[:n] = np.where(held == 0, point.h, 0)[:n]
    return v


def diagnose(run: Run, method: str, monitor: Monitor) -> None:
    """Settles the status of a run that did not succeed, by further runs of the default method."""
    saddle, region = run.saddle, run.saddle.region

    def default_run(problem: Saddle) -> Run:
        options = ProximalOptions(maxiter=100, time_limit=max(monitor.seconds_left(), 0.0))
        steps = hybrid(problem, options, run.tol)
        return run_method(
            steps, problem, run.tol, options.maxiter, Monitor(options), seek_certificate
        )

    def adopt(other: Run) -> None:
        run.status, run.certificate = other.status, other.certificate

    if method != "hybrid" and (run.status == Status.STALLED or run.nit >= 100):
        other = default_run(saddle)
        if other.certificate is not None:
            adopt(other)
            run.point, run.verdict = other.point, other.verdict
    if run.status in (Status.STALLED, Status.UNBOUNDED) and run.verdict.residuals[0] > run.tol:
        # Without F, the multipliers show a conflict among the rows clearly.
        nothing = AffineOperator(sparse.csr_array((saddle.n, saddle.n)), np.zeros(saddle.n))
        other = default_run(Saddle(nothing, region, np.zeros(region.m)))
        if other.status == Status.INFEASIBLE or run.status == Status.UNBOUNDED:
            if other.status != Status.SOLVED:
                adopt(other)
            run.take(saddle.evaluate(saddle.scaled(other.point.x, np.zeros(region.m))))


def has_run_off(run: Run) -> bool:
    """Whether the best point is so far out that rounding there could hide F's pull along a ray."""
    way, force = run.point.x - run.saddle.start.x, run.saddle.start.f
    blur = 1e3 * EPS * abs(way) @ (abs(run.saddle.jacobian) @ abs(way))
    return bool(0 < -force @ way < blur)


def has_falling_secant(run: Run) -> bool:
    """From the start to the best point."""
    a, b, margin = run.saddle.start, run.point, run.saddle.operator.precision ** (1 / 3)
    slack = margin * (abs(a.f) + abs(b.f)) @ abs(a.x - b.x) + 4 * (a.eps + b.eps)
    return bool((a.f - b.f) @ (a.x - b.x) < -slack)


def is_seen_not_monotone(run: Run) -> bool:
    """By that secant, or by the last Jacobian."""
    saddle, scale = run.saddle, run.saddle.one[: run.saddle.n]
    jacobian = matrices.scaled(saddle.jacobian, scale, scale)
    return has_falling_secant(run) or is_indefinite(jacobian, saddle.operator.precision ** (1 / 3))
