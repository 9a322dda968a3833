"""The result of a run, and why it failed: there is no solution, or F is not monotone."""

import copy

import numpy as np
from scipy import sparse

from .._methods import affine, certificates
from .._methods.monitor import quiet_monitor
from .._problem import matrices
from .._problem.options import ProximalOptions
from .._problem.region import Region
from .._problem.types import Array
from .._result import MESSAGES, Result, Status, make_result, stall_message
from .equations import natural_residuals
from .forms import is_indefinite
from .hybrid import HybridMethod
from .iteration import Run
from .operators import AffineOperator
from .saddle import Point, Saddle

NO_SOLUTION = (
    "There is no solution: F(x + t d)'d stays negative along the feasible ray from `x` in the "
    "direction d = `certificate`. Look for a missing bound or constraint."
)
NOT_MONOTONE = (
    " F was seen not to be monotone. The default method then has no guarantee, so try another "
    "start; 'interior' and 'generalized' require a monotone F."
)
#: A ray is a certificate once it rules out solutions up to this many times the expected distance.
EXCLUDED = 1e7
#: F is sampled along a ray at these multiples of the last iterate's distance from the start.
RAY_STEPS = (1.0, 1e2, 1e4, 1e6, 1e8, 1e10, 1e12)
#: `solve_vi` samples only once solutions are ruled out, so it needs no more than these. Far beyond
#: the excluded range, rounding would hide a slight slope.
NEAR_RAY_STEPS = RAY_STEPS[:3]
#: A step of this many times the expected distance is extrapolated to the end of that range.
LONG_STEP = EXCLUDED / NEAR_RAY_STEPS[-1]


def seek_certificate(run: Run, before: Point, last: Point) -> bool:
    """A `CertificateSearch`. If there is no solution, the steps of the proximal point method tend
    to a certificate of that."""
    saddle, region = run.saddle, run.saddle.region
    y, step = saddle.multipliers(last), last.z - before.z
    scale = saddle.scale[: saddle.n]
    if saddle.measure(last, run.tol).residuals.primal > run.tol:
        extent = np.maximum(abs(last.x - saddle.start.x), saddle.length * scale)
        candidates = [(step * saddle.scale)[saddle.n :], y]
        weights = certificates.infeasibility(region, last.x, extent, candidates)
        if weights is not None:
            run.status, run.certificate = Status.INFEASIBLE, weights
            if region.nonlinear:  # the certificate rests on their tangents here
                run.take(last)
            return True
    if saddle.matching is not None:  # F is not monotone, so a ray would prove nothing
        return False
    size = _rules_out_solutions(saddle, last)
    if size is None and abs(step).max() > LONG_STEP * saddle.length:
        # The iterates may take too long to leave the excluded range, so the step is extrapolated.
        z = (last.z + NEAR_RAY_STEPS[-1] * step) * saddle.scale
        x, y = region.clip(z[: saddle.n]), region.with_valid_signs(z[saddle.n :])
        with np.errstate(all="ignore"):
            size = _rules_out_solutions(saddle, saddle.evaluate(saddle.scaled(x, y)))
    if size is None:
        return False

    def slope_stays_negative(d: Array, steps: list[float]) -> bool:
        d = d / np.linalg.norm(d / scale)
        distance = np.linalg.norm(last.z - saddle.start.z)
        distances = np.minimum(np.multiply(NEAR_RAY_STEPS, distance), 10 * _radius(saddle))
        far = (saddle.operator.value(last.x + t * d) for t in np.unique(distances))
        return all(f @ d <= -size / 100 for f in far) and not _turns_further_out(saddle, last.x, d)

    with np.errstate(all="ignore"):
        candidates = [last.x - before.x, last.x - saddle.start.x]
        ray = certificates.recession(
            region, saddle.start.x, saddle.length * scale, candidates, slope_stays_negative
        )
    if ray is not None:
        run.status, run.certificate = Status.UNBOUNDED, ray
    return ray is not None


def _turns_further_out(saddle: Saddle, x: Array, d: Array) -> bool:
    """Whether the slope along the ray becomes positive beyond the excluded range, by more than
    rounding or an error in d would explain. Those depend on the Jacobian out there, where F may
    have flattened."""
    operator = saddle.operator
    for t in np.multiply(RAY_STEPS[1:5], _radius(saddle)):
        f = operator.value(far := x + t * d)
        if (slope := f @ d) > 0:
            terms = abs(d) @ (abs(f) + t * (abs(operator.jacobian(far, f)) @ abs(d)))
            if not np.isfinite(terms) or slope > operator.precision**0.75 * terms:
                return True
    return False


def _radius(saddle: Saddle) -> float:
    """Within which a certificate must rule out solutions. It grows with the start, since where F
    is constant the data suggest no distance."""
    return EXCLUDED * max(saddle.length, float(abs(saddle.start.z).max()))


def _rules_out_solutions(saddle: Saddle, point: Point) -> float | None:
    """|v|, if that leaves no solution near the start. v lies in the saddle operator at z, so every
    solution z* has <v, z - z*> >= 0."""
    v = saddle.least_element(point.z, point.h)
    size = float(np.linalg.norm(v))
    return size if -v @ (point.z - saddle.start.z) > _radius(saddle) * size else None


def find_feasible_point(region: Region, x0: Array, tol: float, seconds: float) -> Result:
    """The feasibility phase."""
    if not region.nonlinear:
        return affine.find_feasible_point(region, tol, seconds)
    region, options = copy.copy(region), ProximalOptions(maxiter=100)
    region.restart(x0.copy())
    zero = AffineOperator(sparse.csr_array((region.n, region.n)), np.zeros(region.n))
    saddle, monitor = Saddle(zero, region, np.zeros(region.m)), quiet_monitor(seconds)
    run = HybridMethod(saddle, options, tol).solve(options.maxiter, monitor, seek_certificate)
    return result_of(run)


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
        fun=saddle.users_f(run.point),
        y=saddle.region.to_user(saddle.multipliers(run.point)),
        z=run.measured.z,
        nit=run.nit,
        algorithm=run.algorithm,
        residuals=run.measured.residuals.for_user(),
        equation_residuals=natural_residuals(
            saddle.region, run.point.x, saddle.users_f(run.point) + run.point.jty
        ),
    )
    if certificate is not None:
        is_ray = status == Status.UNBOUNDED
        result.certificate = certificate if is_ray else saddle.region.to_user(certificate)
    return result


def has_negative_secant(run: Run) -> bool:
    """Whether (F(a) - F(b))'(a - b) < 0 beyond rounding, for the start and the best point."""
    a, b, margin = run.saddle.reference, run.point, run.saddle.operator.precision ** (1 / 3)
    slack = margin * (abs(a.f) + abs(b.f)) @ abs(a.x - b.x) + 4 * (a.eps + b.eps)
    return bool((a.f - b.f) @ (a.x - b.x) < -slack)


def is_seen_not_monotone(run: Run) -> bool:
    """By that secant, or by an indefinite last Jacobian."""
    saddle, scale = run.saddle, run.saddle.scale[: run.saddle.n]
    jacobian = matrices.scaled(saddle.jacobian, scale, scale)
    return has_negative_secant(run) or is_indefinite(jacobian, saddle.operator.precision ** (1 / 3))
