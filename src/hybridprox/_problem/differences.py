"""Derivatives by differences, with a step for each variable and a measure of their error.

A step is sought, as by Shi, Xie, Xuan and Nocedal, until the third difference is near the noise
in the function, or until the lower ones stand well above that noise. So it needs no knowledge of
the variable's size. The noise comes from a table of differences, after More and Wild.
"""

from collections.abc import Callable
from math import comb
from typing import Any

import numpy as np

from .types import Array, Indices, Matrix

EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS, SINGLE_BITS = float(np.finfo(np.float32).eps), 24
#: A second difference of this many times the noise is well above it, as is a first difference of
#: the square of that.
ABOVE_NOISE = EPS ** (-1 / 3)
#: A third difference between these multiples of the noise balances truncation and noise.
LEAST_THIRD, MOST_THIRD = 10.0, 1000.0
#: A step changes by at most this factor at a time.
LARGEST_CHANGE, MAX_TRIES = 1e3, 9
#: A variable that changes no value gets this many longer steps.
FLAT_TRIES = 2
#: Noise above this part of a value is measured again on every shorter line.
SUSPECT_NOISE = 1e-4
#: The step of a forward difference, as a part of a central one.
FORWARD_SHARE = 1 / 300

#: How far each variable may move from x: below, and above.
StepLimits = Callable[[Array], tuple[Array, Array]]


def precision_of(value: object) -> float:
    """The relative rounding error of a value that a user's function returned."""
    if isinstance(value, float):
        return EPS
    try:
        dtype = np.asarray(value).dtype
    except (TypeError, ValueError):
        return EPS
    return float(np.finfo(dtype).eps) if dtype.kind == "f" and dtype.itemsize < 8 else EPS


class SinglePrecisionCheck:
    """Recognises a function that computes in float32 and casts its results to float64.

    Every result so far must be a float32. Exact arithmetic can do that too, on short data at a
    short point. So the value must also have changed to a number with most of a float32's digits,
    in a step to a point with more digits than that. One longer result withdraws the finding.
    """

    def __init__(self) -> None:
        self.is_possible, self._is_shown = True, False
        self._first: tuple[Array, float] | None = None

    @property
    def precision(self) -> float:
        return SINGLE_EPS if self.is_possible and self._is_shown else EPS

    def observe(self, x: Array, value: float, gradient: Array) -> None:
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return
        self.is_possible = _fits(value, SINGLE_BITS) and _fits(gradient, SINGLE_BITS)
        self._first = start, first_value = self._first or (x.copy(), value)
        if value != first_value and not _fits(value, SINGLE_BITS // 2):
            self._is_shown = self._is_shown or not _fits(x[x != start], SINGLE_BITS)


def _fits(numbers: Array | float, bits: int) -> bool:
    """Whether none has more than this many significant bits."""
    return not (np.frexp(numbers)[0] * 2.0**bits % 1).any()


class Differences:
    """The Jacobian of one function at successive points. A fixed variable gets a column of zeros.

    `function` must return a new array each time. It is called inside the bounds only, and within
    `step_limits` if that is set.
    """

    def __init__(self, function: Callable[[Array], Array], lower: Array, upper: Array) -> None:
        self.function, self.lower, self.upper = function, lower, upper
        self.step_limits: StepLimits | None = None
        self.precision = EPS
        #: The first steps to try, if the user has a view.
        self.first_steps: Callable[[Array], Array] | None = None
        #: Whether forward differences will do, until `calibrate` is called.
        self.forward = False
        self.steps: Array | None = None
        self._calibrated_at: Array = np.empty(0)
        self._calibrated: Array = np.empty(0)
        self._users_state: dict[str, Any] = dict(np.geterr())

    def __call__(self, x: Array, value: Array) -> Array:
        if self.steps is None:
            forward, jacobian = self.forward, self.calibrate(x, value)
            self.forward = forward
            return jacobian
        with np.errstate(all="ignore"):
            self._begin(x, value)
            if self.forward:
                return self._forward()
            self._central()
        return self._jacobian.copy()

    def calibrate(self, x: Array, value: Array) -> Array:
        """The best estimate at x. Renews the steps, and sets `noise` for each value, and `errors`,
        `second_derivatives` and `slope_changes` (their product with the step) by entry."""
        self.forward, is_first = False, self.steps is None
        guess = self.first_steps or (lambda x: self.precision ** (1 / 3) * _sizes(x))
        if is_first:
            self._guess = np.array(guess(x), float)
            self.steps = self._guess.copy()
            self._jacobian, self.errors, self.second_derivatives, self.slope_changes = np.zeros(
                (4, value.size, x.size)
            )
        elif np.array_equal(x, self._calibrated_at):
            return self._calibrated.copy()
        assert self.steps is not None
        # Steps that were found far out would take the function's own variation here for noise.
        np.minimum(self.steps, LARGEST_CHANGE * guess(x), out=self.steps)
        with np.errstate(all="ignore"):
            self._begin(x, value)
            self._measure_noise()
            before, noise = self.steps.copy(), self.noise
            self._search(self._free)
            change = self.steps[self._free] / before[self._free]
            if change.size and (change.max() > 30 or change.min() < 1 / 30):
                self._measure_noise()
                if (self.noise > 10 * noise).any() or (self.noise < noise / 10).any():
                    self._search(self._free)
        self._calibrated_at, self._calibrated = x.copy(), self._jacobian.copy()
        return self._jacobian.copy()

    def forward_errors(self) -> Array:
        """What noise does to the shorter steps of a forward difference."""
        return self.errors / np.where(self._is_above_noise, FORWARD_SHARE, 1)

    def with_steps_of(self, other: "Differences", x: Array, value: Array) -> Array:
        """Central differences with the steps that another function has found, made longer."""
        assert other.steps is not None
        self.steps, self._jacobian = 10 * other.steps, np.zeros((value.size, x.size))
        return self(x, value)

    def _begin(self, x: Array, value: Array) -> None:
        self._x, self._value = x, value[:, None]
        self._below, self._above = x - self.lower, self.upper - x
        self._shortest = np.maximum(8 * EPS * abs(x), 1e-150)
        if self.step_limits is not None:
            self._below, self._above = self.step_limits(x)
        self._free = np.flatnonzero(np.maximum(self._below, self._above) > 3 * self._shortest)

    def _slopes(self, columns: Indices, offsets: Array) -> tuple[Array, Array]:
        """The offsets as rounded, and the slope of the chord to each."""
        x, values = self._x, np.empty((len(columns), len(self._value)))
        targets = np.minimum(
            np.maximum(x[columns] + offsets, self.lower[columns]), self.upper[columns]
        )
        with np.errstate(**self._users_state):
            for k, (j, target) in enumerate(zip(columns.tolist(), targets.tolist(), strict=True)):
                point = x.copy()
                point[j] = target
                values[k] = self.function(point)
        offsets = targets - x[columns]
        return offsets, (values.T - self._value) / offsets

    def _stencil(self, columns: Indices, count: int) -> list[tuple[Array, Array]]:
        """Points at h, -h and 2h where there is room, else at h, 2h and 3h. Where the function is
        not finite on one side, the other is used."""
        assert self.steps is not None
        below, above = self._below[columns], self._above[columns]
        h = np.minimum(
            np.maximum(self.steps[columns], self._shortest[columns]), np.maximum(below, above) / 3
        )
        central, h = np.minimum(below, above) >= h, np.where(above >= below, h, -h)
        multiples = (1, np.where(central, -1, 2), np.where(central, 2, 3))
        points = [self._slopes(columns, k * h) for k in multiples[:count]]
        first, second = (np.isfinite(slopes).all(axis=0) for _, slopes in points[:2])
        if (edge := central & (first != second)).any():
            side = np.where(first, h, -h)[edge]
            for k, (offsets, slopes) in enumerate(points, 1):
                offsets[edge], slopes[:, edge] = self._slopes(columns[edge], k * side / count)
        return points

    def _forward(self) -> Array:
        assert self.steps is not None
        j, jacobian = self._free, np.zeros(self._jacobian.shape)
        below, above = self._below[j], self._above[j]
        # Where noise has forced a long step, a shorter one would be lost in it.
        share = np.where(self._is_above_noise[j], FORWARD_SHARE, 1)
        h = np.minimum(
            np.maximum(share * self.steps[j], self._shortest[j]), np.maximum(below, above)
        )
        offsets, slopes = self._slopes(j, np.where(above >= h, h, -h))
        jacobian[:, j] = slopes - self.second_derivatives[:, j] * offsets / 2
        if not np.isfinite(jacobian).all():
            self._central()
            return self._jacobian.copy()
        return jacobian

    def _central(self) -> None:
        (a, first), (b, second) = self._stencil(self._free, 2)
        self._jacobian[:] = 0
        self._jacobian[:, self._free] = (b * first - a * second) / (b - a)

    def _search(self, columns: Indices) -> None:
        """Keeps for each entry the estimate of least error, and for each variable its step."""
        assert self.steps is not None
        steps, size = self.steps, self._x.size
        self._jacobian[:], self.errors[:] = 0, 0
        self._jacobian[:, columns], self.errors[:, columns] = np.nan, np.inf
        self._is_above_noise = np.zeros(size, bool)
        too_long, too_short, first = np.full(size, np.inf), np.zeros(size), steps.copy()
        for attempt in range(MAX_TRIES):
            if not columns.size:
                break
            h, third, signal_to_noise, is_flat = self._estimate(columns)
            long = ~(third <= MOST_THIRD)
            # A step far longer than the noise requires may skip over what the function does nearby.
            wide = ~long & (signal_to_noise > LARGEST_CHANGE**2)
            short = (third < LEAST_THIRD) & (signal_to_noise < 0.3) & (h >= 0.99 * steps[columns])
            short &= np.logical_not(is_flat) | (
                attempt < FLAT_TRIES + 2 * is_flat.all() * (h.size == size)
            )
            factor = np.where(
                long,
                np.fmax((10 * LEAST_THIRD / third) ** (1 / 3), 1 / LARGEST_CHANGE),
                np.clip(1.5 * signal_to_noise**-0.5, 1 / LARGEST_CHANGE, LARGEST_CHANGE),
            )
            too_long[columns[long]], too_short[columns[short]] = h[long], h[short]
            new = np.clip(h * factor, 2 * too_short[columns], too_long[columns] / 2)
            again = (long | short | wide) & (4 * too_short[columns] < too_long[columns])
            again &= short | (h > 2 * self._shortest[columns])
            self._is_above_noise[columns] = signal_to_noise > 1e-2
            # Steps that were found where the function was far smaller may be lost in it now.
            resumed = np.minimum(self._guess[columns], too_long[columns] / 2)
            new = np.where(np.logical_and(is_flat, short), np.maximum(new, resumed), new)
            # Where it vanishes with its slope, every step is wide, and none is better than another.
            new = np.where(wide & (attempt == MAX_TRIES - 1), first[columns], new)
            steps[columns] = np.where(again, new, np.where(is_flat, first[columns], steps[columns]))
            columns = columns[again]

    def _estimate(self, columns: Indices) -> tuple[Array, Array, Array, Array]:
        """For each variable: its step, the third difference over the noise, the signal-to-noise
        ratio of the lower differences, and whether no value changed."""
        (a, sa), (b, sb), (c, sc) = self._stencil(columns, 3)
        h, quadratic = abs(a), (sb - sa) / (b - a)
        cubic = ((sc - sb) / (c - b) - quadratic) / (c - a)
        slope = sa - a * quadratic + a * b * cubic
        noise = np.maximum(self.noise[:, None], self.precision * abs(sc * c)) + 1e-300
        # A value that cancels to 0 shows no noise, but has the rounding of its terms.
        terms = self.precision * abs(slope * self._x[columns])
        third = abs(cubic) * h**3 * 6 / np.maximum(noise, terms)
        error = (noise * np.where(a * b < 0, 1, 4) + abs(cubic) * h**3) / h
        flat = (sa == 0) & (sb == 0) & (sc == 0)
        # An estimate that contradicts one from a shorter step has skipped over a feature.
        old, old_error = self._jacobian[:, columns], self.errors[:, columns]
        agrees = ~(
            abs(slope - old) > 10 * (error + np.maximum(old_error, self._resolution(columns)))
        )
        better = np.isfinite(error) & np.where(
            agrees, error <= old_error, h < self._lengths[:, columns]
        )
        better |= (old_error == 0) & ~flat & agrees & (error < self._resolution(columns))
        for array, new in (
            (self._jacobian, slope),
            (self.errors, np.where(flat, 0, error)),
            (self.second_derivatives, 2 * quadratic),
            (self.slope_changes, 2 * abs(quadratic) * h),
            (self._lengths, h + 0 * noise),
        ):
            array[:, columns] = np.where(better | (flat & agrees), new, array[:, columns])
        signal_to_noise = (
            np.maximum(2 * abs(quadratic) * h**2 / ABOVE_NOISE, abs(slope) * h / ABOVE_NOISE**2)
            / noise
        )
        return h, third.max(axis=0), signal_to_noise.max(axis=0), flat.all(axis=0)

    def _resolution(self, columns: Indices) -> Array:
        """The slope that the step of the kept estimate could have missed."""
        return np.asarray((self.noise[:, None] + 1e-300) / self._lengths[:, columns])

    def _measure_noise(self) -> None:
        """From fourth differences along a line. They are the function's own if the line is too
        long, and vanish if it is too short, so the least that is not zero counts."""
        assert self.steps is not None
        j, x, value = self._free, self._x, self._value[:, 0]
        self._lengths = np.full(self._jacobian.shape, np.inf)
        rounding, found = self.precision * abs(value) / 2, np.full(value.size, np.inf)
        longest = np.maximum(self._below[j], self._above[j]) / (
            1 if self.step_limits is None else j.size
        )
        line = np.zeros(x.size)
        line[j] = np.minimum(self.steps[j] * (0.3 + j * 0.618 % 0.4), longest / 8)
        line[j] *= np.where(self._above[j] >= self._below[j], 1, -1)
        for share in (1.0, 1e-2, 1e-4, 1e-6) if j.size else ():
            points = np.clip(x + share * np.arange(1, 7)[:, None] * line, self.lower, self.upper)
            with np.errstate(**self._users_state):
                table = np.array([value, *map(self.function, points)])
            level = np.sqrt((np.diff(table, 4, axis=0) ** 2).mean(axis=0) / comb(8, 4))
            level = np.where(level > 0, level, np.where(np.isfinite(level), found, np.inf))
            # Beside a logarithm's pole the level stays high, on any line longer than the distance.
            is_high = level > SUSPECT_NOISE * abs(value)
            falling = ((level < found / 30) | is_high) & (level > 30 * rounding)
            found = np.where(
                level < found / 30, level, np.maximum(found, np.minimum(level, 3 * found))
            )
            if not (falling.any() or (share == 1 and not np.isfinite(table).all())):
                break
        self.noise = np.maximum(2 * np.where(np.isfinite(found), found, 0), rounding)


def _sizes(x: Array) -> Array:
    """A first guess, which errs on the short side, since a long step may leave the domain."""
    return np.where((abs(x) > 1e-3) | (x == 0), np.maximum(abs(x), 1), np.maximum(abs(x), 1e-9))


def check_derivative(name: str, given: Matrix, estimator: Differences, x: Array) -> None:
    """Raises ValueError at the entry of a dense Jacobian that differences contradict most."""
    estimate, share = (
        estimator.calibrate(x, estimator.function(x.copy())),
        estimator.precision**0.25,
    )
    allowed = share * np.maximum(abs(estimate), abs(given)) + 100 * estimator.errors
    with np.errstate(all="ignore"):
        allowed += (
            share * estimator.slope_changes + 100 * estimator.noise[:, None] / estimator.steps
        )
        excess = abs(estimate - given) / allowed
    excess = np.where((estimator.lower < estimator.upper) & (excess > 1), abs(estimate - given), 0)
    if excess.any():
        i, j = np.unravel_index(np.argmax(excess), excess.shape)
        entry = f"component {j}" if len(estimate) == 1 else f"entry ({i}, {j})"
        raise ValueError(
            f"{name} disagrees with finite differences at {entry}: "
            f"it returned {given[i, j]:.8g}, and they give {estimate[i, j]:.8g}"
        )
