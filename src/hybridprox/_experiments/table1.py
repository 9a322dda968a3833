"""The experiment behind Table 1 of Humes, Silva and Svaiter (their section 3.1)."""

import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._base.monitor import Monitor
from .._base.options import Options
from .._base.region import Region
from .._base.types import Array
from .._convex.batch import Batch
from .._convex.compiled import CompiledProgram
from .._convex.methods import METHODS, Rows
from .._convex.outer import Review, iterate
from .._convex.records import UNLIMITED, Outcome, Settings
from ..hs_problems import PROBLEMS

PAPER_METHODS = ("classical", "proximal", "hybrid")
ABSOLUTE_GAP, RELATIVE_GAP, VIOLATION = 5e-5, 1e-4, 1e-4
MEMORY = 5
MAX_MINIMIZATIONS, MAX_INNER_ITERATIONS = 10_000, 10_000
#: Starts solved at a time, which bounds the memory for any number of them.
BATCH_SIZE = 4096


@dataclass(frozen=True)
class Protocol:
    """The paper's settings; docs/reproductions.md has those that it leaves unstated."""

    starts: int = 1000
    seed: int = 0
    problems: tuple[str, ...] = tuple(PROBLEMS)
    methods: tuple[str, ...] = PAPER_METHODS
    c: float = 1.0
    sigma: float = 0.9
    #: Each replaces the paper's acceptance test in the methods that can use it.
    criteria: tuple[str, ...] = ()
    threads: int = 1

    def criterion(self, method: str) -> str:
        usable = METHODS[method].criteria
        paper = "simplified" if method == "hybrid" else next(iter(usable))
        return next((name for name in self.criteria if name in usable), paper)


@dataclass
class Row:
    """One problem and method, summed over the starts."""

    problem: str
    method: str
    seconds: float = 0.0
    minimizations: int = 0
    evaluations: int = 0
    failures: int = 0


def paper_form(name: str) -> Region:
    """The problem as in (1): g(x) <= 0 alone, with a row for a bound and two for an equality."""
    problem = PROBLEMS[name]
    compiled = [c for c in problem.constraints if isinstance(c, NonlinearConstraint)]
    sides = [(c.A, c.lb, c.ub) for c in problem.constraints if isinstance(c, LinearConstraint)]
    sides.append((np.eye(problem.n), problem.bounds.lb, problem.bounds.ub))
    matrix = np.vstack([sign * a for a, _, _ in sides for sign in (1, -1)])
    limit = np.concatenate([side for _, low, high in sides for side in (high, -low)])
    finite = np.isfinite(limit)
    linear = LinearConstraint(sparse.csr_array(matrix[finite]), -np.inf, limit[finite])
    return Region(None, [*compiled, linear], problem.x0)


def random_starts(name: str, region: Region, protocol: Protocol) -> Iterator[tuple[Array, Array]]:
    """Batches of x0 in [-2, 2]^n and y0 in [0, 2]^m, which depend on the seed and name alone."""
    random = np.random.default_rng([protocol.seed, zlib.crc32(name.encode())])
    for done in range(0, protocol.starts, BATCH_SIZE):
        draws = random.random((min(BATCH_SIZE, protocol.starts - done), region.n + region.m))
        yield 4 * draws[:, : region.n] - 2, 2 * draws[:, region.n :]


def solve(
    name: str,
    region: Region,
    method: str,
    protocol: Protocol,
    starts: tuple[Array, Array],
    review: Review = lambda batch, rows, k: None,
) -> Batch:
    """Runs a method from each start until the paper's stopping test holds."""
    problem, rule = PROBLEMS[name], METHODS[method]
    settings = Settings(
        criterion=rule.criterion(protocol.criterion(method)),
        memory=MEMORY,
        threads=protocol.threads,
        max_inner=MAX_INNER_ITERATIONS,
        proximal=rule.proximal,
        restart=True,
        known_optimum=True,
        max_evaluations=UNLIMITED,
        tol=VIOLATION,
        f_star=problem.f_star,
        f_tolerance=max(ABSOLUTE_GAP, RELATIVE_GAP * abs(problem.f_star)),
    )
    batch = Batch(CompiledProgram(problem, "lbfgsb", region), settings, *starts)
    batch.progress["c"] = batch.progress["gamma"] = protocol.c
    iterate(batch, rule, protocol.sigma, MAX_MINIMIZATIONS, Monitor(Options()), review)
    return batch


def run(protocol: Protocol, advance: Callable[[int], object] = int) -> list[Row]:
    """The table. `advance` is told of each batch of solves as it ends."""
    table = []
    for name in protocol.problems:
        region = paper_form(name)
        for method in protocol.methods:
            row = Row(name, method)
            for starts in random_starts(name, region, protocol):
                began = time.perf_counter()
                batch = solve(name, region, method, protocol, starts)
                row.seconds += time.perf_counter() - began
                row.minimizations += int(batch.progress["minimizations"].sum())
                row.evaluations += int(batch.progress["evaluations"].sum())
                row.failures += int((batch.outcome != Outcome.SOLVED).sum())
                advance(len(batch))
            table.append(row)
    return table


def history(name: str, method: str, protocol: Protocol) -> list[float]:
    """The distance from each trial point to x*, for the first start."""
    region, distances = paper_form(name), []

    def record(batch: Batch, rows: Rows, k: int) -> None:
        distances.append(float(np.linalg.norm(batch.x_trial[0] - PROBLEMS[name].x_star)))

    x0, y0 = next(random_starts(name, region, protocol))
    solve(name, region, method, protocol, (x0[:1], y0[:1]), record)
    return distances
