"""The result of a run, and why it failed: there is no solution, or F is not monotone."""

import copy

import numpy as np
from scipy import sparse

from .._methods import affine as engine
from .._methods import certificates
from .._methods.monitor import quiet_monitor
from .._problem import matrices
from .._problem.options import ProximalOptions
from .._problem.region import Region
from .._problem.types import Array
from .._result import MESSAGES, Result, Status, make_result, stall_message
from .forms import is_indefinite
from .hybrid import hybrid
from .iteration import Run, run_method
from .operators import AffineOperator
from .saddle import Point, Saddle

NO_SOLUTION = (
    "There is no solution: F keeps pulling along the feasible ray from `x` in the direction "
    "`certificate`. Look for a missing bound or constraint."
)
NOT_MONOTONE = " The likely cause: F was seen not to be monotone, which these methods require."
#: A ray counts once solutions are ruled out up to this many times the expected length.
EXCLUDED = 1e7
#: F is sampled along it at these multiples of the last iterate's distance, but not far beyond that
#: range, where rounding would hide a slight slope.
RAY_STEPS = (1.0, 1e2, 1e4)
#: A step of this many times the expected length is extended as far.
LONG_STEP = EXCLUDED / RAY_STEPS[-1]


def seek_certificate(run: Run, before: Point, last: Point) -> bool:
    """A `Review`. The steps of the proximal point method tend to a certificate of no solution."""
    saddle, region = run.saddle, run.saddle.region
    y, step = saddle.multipliers(last), last.z - before.z
    scale = saddle.one[: saddle.n]
    if saddle.measure(last, run.tol).residuals.primal > run.tol:
        extent = np.maximum(abs(last.x - saddle.start.x), saddle.length * scale)
        candidates = [(step * saddle.one)[saddle.n :], y]
        weights = certificates.infeasibility(region, last.x, extent, candidates)
        if weights is not None:
            run.status, run.certificate = Status.INFEASIBLE, weights
            if region.nonlinear:  # the certificate rests on their tangents here
                run.take(last)
            return True
    size = _rules_out_solutions(saddle, last)
    if size is None and abs(step).max() > LONG_STEP * saddle.length:
        # The steps need not be long enough to go that far by themselves.
        z = (last.z + RAY_STEPS[-1] * step) * saddle.one
        x, y = region.clip(z[: saddle.n]), region.with_valid_signs(z[saddle.n :])
        with np.errstate(all="ignore"):
            size = _rules_out_solutions(saddle, saddle.evaluate(saddle.scaled(x, y)))
    if size is None:
        return False

    def keeps_pulling(d: Array, steps: list[float]) -> bool:
        d = d / np.linalg.norm(d / scale)
        way = np.linalg.norm(last.z - saddle.start.z)
        distances = np.minimum(np.multiply(RAY_STEPS, way), 10 * _radius(saddle))
        far = (saddle.operator.value(last.x + t * d) for t in np.unique(distances))
        return all(f @ d <= -size / 100 for f in far)

    with np.errstate(all="ignore"):
        candidates = [last.x - before.x, last.x - saddle.start.x]
        ray = certificates.recession(
            region, saddle.start.x, saddle.length * scale, candidates, keeps_pulling
        )
    if ray is not None:
        run.status, run.certificate = Status.UNBOUNDED, ray
    return ray is not None


def _radius(saddle: Saddle) -> float:
    """Where F is flat the data suggest no length, and a far start may be all that is far."""
    return EXCLUDED * max(saddle.length, float(abs(saddle.start.z).max()))


def _rules_out_solutions(saddle: Saddle, point: Point) -> float | None:
    """|v|, if that leaves no solution near the start. v lies in the saddle operator at z, so every
    solution z* has <v, z - z*> >= 0."""
    v = _least_element(saddle, point, saddle.sides(point))
    size = float(np.linalg.norm(v))
    return size if -v @ (point.z - saddle.start.z) > _radius(saddle) * size else None


def _least_element(saddle: Saddle, point: Point, held: Array) -> Array:
    n, limit = saddle.n, np.where(held > 0, saddle.upper, saddle.lower)
    v = point.h + np.where(held == 0, np.clip(-point.h, saddle.lower, saddle.upper), limit)
    v[:n] = np.where(held == 0, point.h, 0)[:n]
    return v


def find_feasible_point(region: Region, x0: Array, tol: float, seconds: float) -> Result:
    """The feasibility phase."""
    if not region.nonlinear:
        return engine.find_feasible_point(region, tol, seconds)
    region, options = copy.copy(region), ProximalOptions(maxiter=100)
    region.restart(x0.copy())
    nothing = AffineOperator(sparse.csr_array((region.n, region.n)), np.zeros(region.n))
    saddle, monitor = Saddle(nothing, region, np.zeros(region.m)), quiet_monitor(seconds)
    steps = hybrid(saddle, options, tol)
    return result_of(run_method(steps, saddle, tol, options.maxiter, monitor, seek_certificate))


def result_of(run: Run) -> Result:
    saddle, status, certificate = run.saddle, run.status, run.certificate
    failed = status not in (Status.SOLVED, Status.STOPPED, Status.INFEASIBLE) and run.nit > 0
    not_monotone = failed and is_seen_not_monotone(run)
    if not_monotone and status == Status.UNBOUNDED:  # the certificate assumes monotonicity
        status, certificate = Status.STALLED, None
    message = NO_SOLUTION if status == Status.UNBOUNDED else MESSAGES[status]
    if status == Status.STALLED:
        message = stall_message(run.measured.residuals.attainable)
    result = make_result(
        status,
        message + NOT_MONOTONE * not_monotone,
        x=run.point.x,
        fun=run.point.f,
        y=saddle.region.to_user(saddle.multipliers(run.point)),
        z=run.measured.z,
        nit=run.nit,
        residuals=run.measured.residuals.for_user(),
    )
    if certificate is not None:
        is_ray = status == Status.UNBOUNDED
        result.certificate = certificate if is_ray else saddle.region.to_user(certificate)
    return result


def has_falling_secant(run: Run) -> bool:
    """From the start to the best point."""
    a, b, margin = run.saddle.reference, run.point, run.saddle.operator.precision ** (1 / 3)
    slack = margin * (abs(a.f) + abs(b.f)) @ abs(a.x - b.x) + 4 * (a.eps + b.eps)
    return bool((a.f - b.f) @ (a.x - b.x) < -slack)


def is_seen_not_monotone(run: Run) -> bool:
    """By that secant, or by the last Jacobian."""
    saddle, scale = run.saddle, run.saddle.one[: run.saddle.n]
    jacobian = matrices.scaled(saddle.jacobian, scale, scale)
    return has_falling_secant(run) or is_indefinite(jacobian, saddle.operator.precision ** (1 / 3))
