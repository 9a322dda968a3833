"""The problems of bench_nlp.py: small ones from CUTEst, and sparse families of any size."""

import os
import pickle
import tempfile
from pathlib import Path
from typing import Any

import casadi
import cutest
import numpy as np
from casadi import MX, dot, sum1, sumsqr, vertcat
from nlp_model import Model
from numpy import inf
from scipy import sparse

from hybridprox._problem.types import Array, Matrix

SMALL = """
    HS6 HS13 HS15 HS21 HS27 HS35 HS38 HS39 HS56 HS71 HS77 HS80 HS93 HS99 HS100 HS104 HS106 HS108
    HS109 HS111 HS114 HS116 HS117 HS118 HS119 BT1 BT7 MARATOS DIPIGRI AIRPORT DUALC1 GOULDQP1 SWOPF
    ACOPP14 HIMMELBK LAUNCH LOOTSMA HS86 ACOPR14 MINPERM JANNSON4 MATRIX2 HIMMELP6 HS50 CVXQP1
    NCVXQP3 EIGENBCO CORKSCRW CHARDIS12 BLOCKQP3 HS21MOD TARGUS HS76I LISWET8 HS18 HS107 LUKVLI14
    S316m322 BT9 LUKVLI9 HIMMELP2 HAGER3 HS24 SCW2 PDE2 LUKVLI4C STNQP1 AVGASB LSQFIT MADSEN
    QPCBLEND PORTFL2 GILBERT AVGASA BT3 LUKVLI18 SOSQP2 LISWET2 JANNSON3 HAGER1 GIGOMEZ2 LSNNODOC
    LUKVLE10 HS53 AVION2 DTOC2
""".split()  # noqa: SIM905
LARGE = [
    *("chain:2000", "camshape:1000", "catmix:1000", "lukvle1:10000", "acopf:30"),
    *("boundary:99", "minsurf:100", "portfolio:10000", "entropy:1000"),
]
HUGE = ["entropy:10000", "portfolio:100000", "lukvle1:100000", "chain:50000", "boundary:315"]

CACHE = Path(tempfile.gettempdir(), f"hybridprox-cutest-{os.getuid()}-{casadi.__version__}")


def load(name: str) -> Model:
    """A CUTEst problem, or FAMILY:SIZE."""
    family, _, size = name.partition(":")
    if size:
        return FAMILIES[family](int(size))
    path = CACHE / f"{name}.pickle"
    if not path.exists():
        CACHE.mkdir(0o700, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(cutest.trace(name)))
        partial.replace(path)
    return pickle.loads(path.read_bytes())


def _variables(*sizes: int) -> tuple[MX, list[MX]]:
    """The whole vector, and its parts."""
    x = MX.sym("x", sum(sizes))
    return x, [x[end - size : end] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def _times(matrix: Matrix, x: MX) -> MX:
    return casadi.DM(sparse.csc_matrix(matrix)) @ x


def _trapezoids(rate: MX) -> MX:
    """The integral over each of the equal intervals of [0, 1]."""
    return (rate[:-1] + rate[1:]) / (2 * (rate.numel() - 1))


def _grid(k: int) -> tuple[Array, Array, Any]:
    """The coordinates of a grid on the unit square, and which k by k nodes are inside."""
    s, t = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, k + 2)] * 2, indexing="ij"))
    return s, t, (np.minimum(s, t) > 0) & (np.maximum(s, t) < 1)


def chain(k: int) -> Model:
    """COPS: a hanging chain of length 4, with ends at heights 1 and 3. About 5.0685."""
    x, (height, slope) = _variables(k + 1, k + 1)
    length, t = casadi.sqrt(1 + slope**2), np.linspace(0, 1, k + 1)
    g = vertcat(casadi.diff(height) - _trapezoids(slope), sum1(_trapezoids(length)) - 4)
    bounds = np.outer([-inf, inf], np.ones(2 * k + 2))
    bounds[:, 0], bounds[:, k] = 1, 3
    x0 = np.r_[4 * t**2 - 2 * t + 1, 8 * t - 2]
    return Model.of(x, sum1(_trapezoids(height * length)), g, x0, bounds)


def camshape(k: int) -> Model:
    """COPS: the radii of a convex cam that open a valve most. About -4.27."""
    x, angle = MX.sym("x", k), 0.4 * np.pi / (k + 1)
    radii = vertcat(1, 1, x, 2, x[-1])
    before, here, after = radii[:-2], radii[1:-1], radii[2:]
    g = vertcat(2 * np.cos(angle) * before * after - here * (before + after), casadi.diff(here))
    limits = np.repeat([[-inf, -1.5 * angle], [0, 1.5 * angle]], [k + 2, k + 1], axis=1)
    return Model.of(x, -np.pi / k * sum1(x), g, 1.5, (1, 2), limits)


def catmix(k: int) -> Model:
    """COPS: the mixing of two catalysts, whose control has a singular arc. About -0.048056."""
    x, (mix, first, second) = _variables(k + 1, k + 1, k + 1)
    exchange = mix * (10 * second - first)
    g = vertcat(
        casadi.diff(first) - _trapezoids(exchange),
        casadi.diff(second) + _trapezoids(exchange + (1 - mix) * second),
    )
    bounds = np.repeat([[0, -inf], [1, inf]], [k + 1, 2 * k + 2], axis=1)
    bounds[:, k + 1], bounds[:, 2 * k + 2] = 1, 0
    return Model.of(x, first[-1] + second[-1] - 1, g, np.repeat([0, 1, 0], k + 1), bounds)


def boundary(k: int) -> Model:
    """Maurer and Mittelmann: boundary control of Poisson's equation. A QP; 0.1965 at k = 99."""
    (s, t, inside), h = _grid(k), 1 / (k + 1)
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k + 2, k + 2))
    kept = ~(np.isin(s, (0, 1)) & np.isin(t, (0, 1)))  # no stencil reaches a corner
    laplacian = sparse.kronsum(line, line, format="csr")[inside][:, kept]
    s, t, inside = s[kept], t[kept], inside[kept]
    x, target = MX.sym("x", s.size), inside * (3 + 5 * s * (s - 1) * t * (t - 1))
    f = dot(np.where(inside, h**2, h / 100), (x - target) ** 2) / 2
    bounds = np.where(inside, [[-inf], [3.5]], [[0], [10]])
    x0 = np.where(inside, target, 5)
    return Model.of(x, f, _times(laplacian, x), x0, bounds, [20 * h**2] * 2)


def minsurf(k: int) -> Model:
    """COPS: a minimal surface above a square obstacle, on triangles. About 2.5."""
    (s, t, inside), h = _grid(k), 1 / (k + 1)
    x = MX.sym("x", s.size)
    height = casadi.reshape(x, k + 2, k + 2)
    along_t, along_s = ((casadi.diff(height, 1, axis) / h) ** 2 for axis in (0, 1))
    areas = casadi.sqrt(1 + along_t[:, :-1] + along_s[:-1, :])
    areas += casadi.sqrt(1 + along_t[:, 1:] + along_s[1:, :])
    x0, obstacle = 4 * s * (1 - s), (abs(s - 0.5) <= 0.25) & (abs(t - 0.5) <= 0.25)
    bounds = np.where(inside, obstacle, x0), np.where(inside, inf, x0)
    return Model.of(x, h**2 / 2 * sum1(casadi.vec(areas)), MX(0, 1), x0, bounds)


def entropy(k: int) -> Model:
    """Entropic transport along ten arcs from each of k sources. The rows are dependent."""
    random, sources = np.random.default_rng(0), np.repeat(np.arange(k), 10)
    sinks = (sources + random.integers(0, 40, 10 * k)) % k
    nodes = sparse.eye_array(k, format="csc")
    incidence = sparse.vstack([nodes[:, sources], nodes[:, sinks]])
    totals = incidence @ random.lognormal(size=10 * k)
    x, costs = MX.sym("x", 10 * k), random.uniform(0, 5, 10 * k)
    f = dot(x, costs + casadi.log(x))
    return Model.of(x, f, _times(incidence, x), 1, (1e-12, inf), (totals, totals))


def portfolio(k: int) -> Model:
    """The greatest return of k assets within a limit on the variance of a 20-factor model."""
    random = np.random.default_rng(0)
    loadings = sparse.random(
        20, k, 0.15, random_state=random, data_rvs=lambda size: random.normal(0.1, 0.1, size)
    )
    variances, returns = random.uniform(0.01, 0.1, k), random.normal(0.05, 0.03, k)
    x, (weights, factors) = _variables(k, 20)
    variance = dot(variances, weights**2) + sumsqr(factors)
    g = vertcat(_times(loadings, weights) - factors, sum1(weights) - 1, variance)
    x0, lower = np.repeat([[1 / k, 0], [0, -inf]], [k, 20], axis=1)
    limits = np.repeat([[0, -inf], [0, 1e-3]], [21, 1], axis=1)
    return Model.of(x, -dot(returns, weights), g, x0, (lower, inf), limits)


def lukvle1(k: int) -> Model:
    """Luksan and Vlcek's problem 5.1: the chained Rosenbrock function, with equalities."""
    x = MX.sym("x", k)
    u, v, w = x[:-2], x[1:-1], x[2:]
    g = 3 * v**3 + 4 * v + 2 * w - 8 + casadi.sin(v - w) * casadi.sin(v + w) - u * casadi.exp(u - v)
    f = sumsqr(10 * (x[:-1] ** 2 - x[1:])) + sumsqr(x[:-1] - 1)
    return Model.of(x, f, g, np.where(np.arange(k) % 2, 1, -1.2), (-inf, inf))


def _power_lines(k: int, random: np.random.Generator) -> tuple[list[int], list[int], Any]:
    """The two ends and the admittance of each line of a k by k grid, once in each direction."""
    buses = np.arange(k * k).reshape(k, k)
    is_built = random.random((k - 1, k)) < 0.4
    is_built[:, 0] = True
    across, down = buses[:, :-1].ravel(), buses[:-1][is_built]
    tails, heads = np.r_[across, down].tolist(), np.r_[across + 1, down + k].tolist()
    reactance = random.uniform(0.01, 0.08, len(tails))
    impedance = reactance * (random.uniform(0.1, 0.3, len(tails)) + 1j)
    return tails + heads, heads + tails, np.tile(1 / impedance, 2)


def acopf(k: int) -> Model:
    """AC optimal power flow in polar form, with limits on the lines; a plant at every 7th bus."""
    random, n = np.random.default_rng(0), k * k
    tails, heads, admittance = _power_lines(k, random)
    demand, buses = random.uniform(0.05, 0.4, n), sparse.eye_array(n, format="csc")
    plants = len(range(0, n, 7))
    x, (phase, voltage, active, reactive) = _variables(n, n, plants, plants)
    shift, product = phase[tails] - phase[heads], voltage[tails] * voltage[heads]
    real, imaginary = voltage[tails] ** 2 - product * casadi.cos(shift), product * casadi.sin(shift)
    active_flow = real * admittance.real - imaginary * admittance.imag
    reactive_flow = -real * admittance.imag - imaginary * admittance.real
    g = vertcat(
        _times(buses[:, ::7], active) - _times(buses[:, tails], active_flow) - demand,
        _times(buses[:, ::7], reactive) - _times(buses[:, tails], reactive_flow) - 0.3 * demand,
        active_flow**2 + reactive_flow**2,
    )
    quadratic, linear = random.uniform(100, 500, plants), random.uniform(1e3, 4e3, plants)
    # The start and the bounds of each kind of variable. The first phase is the reference.
    kinds = [(0, 0, 0), (0, -inf, inf), (1, 0.94, 1.06), (2, 0, 4), (0, -2, 2)]
    x0, *bounds = np.repeat(kinds, [1, n - 1, n, plants, plants], axis=0).T
    limits = np.repeat([[0, -inf], [0, 1.5]], [2 * n, len(tails)], axis=1)
    return Model.of(x, dot(active, active * quadratic + linear), g, x0, bounds, limits)


FAMILIES = {
    family.__name__: family
    for family in (chain, camshape, catmix, boundary, minsurf, entropy, portfolio, lukvle1, acopf)
}
