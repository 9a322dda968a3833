"""Units for a problem whose matrices are known, in which its entries are near 1."""

import ctypes
from dataclasses import dataclass

import numpy as np

from .. import _core
from .native import view_of
from .region import Region
from .types import Array, Matrix

SWEEPS = 10
#: A diagonal entry below this part of the largest is more likely a regularization than a unit.
LEAST_DIAGONAL = 1e-8
#: Limits of this size are stand-ins for infinity, and say nothing of the solution's.
HUGE = 1e19


@dataclass(frozen=True)
class Scaling:
    """The scaled problem has the variables x / variables, the rows `rows` g, and the
    operator weight `variables` F. All three are powers of 2, so scaling is exact."""

    variables: Array
    rows: Array
    weight: float
    #: The expected size of the scaled variables.
    length: float


def equilibrate(top: Matrix, rows: Matrix, force: Array, g: Array, region: Region) -> Scaling:
    """Ruiz's method on [weight top, rows'; rows, 0], with the same diagonal on both sides,
    which keeps a monotone operator so. The weight makes multipliers as large as variables.

    `top` is the Jacobian of F or the Hessian of f; `force` and `g` are values at `region.start`.
    """
    n, views = region.n, (view_of(top), view_of(rows))
    entries = np.abs(views[0].arrays[-1])
    weight = 1 / float(entries.max()) if entries.any() else 1.0
    guess, diagonal = np.ones(n + region.m), np.abs(top.diagonal())
    top_view, rows_view = map(ctypes.addressof, views)
    if diagonal.all():
        # Ruiz's result depends on where it starts. This start does not depend on the units,
        # but misleads if a skew part outweighs the diagonal.
        guess[:n] = np.clip(weight * diagonal, LEAST_DIAGONAL, 1) ** -0.5
        if _core.ruiz(top_view, weight, rows_view, 0, guess)[1].max() > 2:
            guess[:n] = 1
    for is_last in (False, True):
        scale, largest = _core.ruiz(top_view, weight, rows_view, SWEEPS, guess)
        scale = _power_of_two(scale)
        curvature = float(largest[largest > 0].mean()) if largest.any() else 0.0
        pull = weight * float(np.abs(scale[:n] * force).max())
        length = _expected_length(region, scale, g)
        if not length:
            length = max(pull / curvature if curvature else 1.0, _size(region.start / scale[:n]))
        length = length or 1.0
        if not is_last:
            weight = float(_power_of_two(weight / (max(curvature, pull / length) or weight)))
    return Scaling(scale[:n], scale[n:], weight, length)


def _expected_length(region: Region, scale: Array, g: Array) -> float:
    """What the limits say of the size of the solution; 0 if nothing."""
    variables, rows = scale[: region.n], scale[region.n :]
    limits = np.abs(
        [np.append(region.lower, region.row_lower), np.append(region.upper, region.row_upper)]
    )
    scaled = (limits * np.append(1 / variables, rows))[(limits > 0) & (limits < HUGE)]
    violation = _size(rows * (g - np.clip(g, region.row_lower, region.row_upper)))
    typical = max(float(np.median(scaled)) if scaled.size else 0.0, violation)
    return typical and max(typical, _size(region.start / variables))


def _size(vector: Array) -> float:
    return float(np.abs(vector).max(initial=0))


def _power_of_two(values: Array | float) -> Array:
    powers: Array = np.exp2(np.clip(np.round(np.log2(values)), -300, 300))
    return powers
