"""The experiment behind Table 1 of Humes, Silva and Svaiter (their section 3.1)."""

import statistics
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .. import _core
from .._convex.batch import Batch
from .._convex.compiled import CompiledProblem, CompiledProgram
from .._convex.inner import Preference
from .._convex.methods import METHODS, Rows
from .._convex.outer import Observer, run_batch
from .._convex.records import UNLIMITED, Settings, Wolfe
from .._methods.monitor import Monitor
from .._native.declarations import structure
from .._native.outcomes import Outcome
from .._problem.options import Options
from .._problem.region import Region
from .._problem.types import Array
from ..hs_problems import PROBLEMS
from .table1_protocols import INFERRED, Protocol

PAPER_METHODS = ("classical", "proximal", "hybrid")
ABSOLUTE_GAP, RELATIVE_GAP, VIOLATION = 5e-5, 1e-4, 1e-4
MEMORY = 5
MAX_MINIMIZATIONS, MAX_INNER_ITERATIONS = 10_000, 10_000
#: Starts solved at a time, which bounds the memory for any number of them.
BATCH_SIZE = 4096
#: The starts are dealt into this many groups, whose spread gives the error of a count.
GROUPS = 20
#: Carried centres come in turn from this many unmeasured solves, so no two groups share one.
EARLIER_SOLVES = 10 * GROUPS
#: The methods of a problem are timed in turn, round after round, until the standard error of
#: each is this part of its time, or the problem has had its seconds.
STABLE, SECONDS_OF_A_PROBLEM = 0.01, 0.4
LEAST_ROUNDS, MOST_ROUNDS = 3, 25

#: x0, y0 and the first proximal centre, with a row for each start.
Starts = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Experiment:
    protocol: Protocol = INFERRED
    starts: int = 1000
    seed: int = 0
    problems: tuple[str, ...] = tuple(PROBLEMS)
    methods: tuple[str, ...] = PAPER_METHODS
    threads: int = 1


@dataclass
class Row:
    """One problem and method, summed over the starts. `seconds` is the median of the rounds."""

    problem: str
    method: str
    seconds: float = 0.0
    minimizations: int = 0
    evaluations: int = 0
    failures: int = 0
    #: By quantity: the seconds of each round, and the counts of each group of starts.
    samples: dict[str, Array] = field(default_factory=dict)


_Division = structure("division_t")


class PaperForm:
    """A problem as in (1): g(x) <= 0 alone, with a row for a bound and two for an equality.
    f and every row are divided by `scale`."""

    def __init__(self, name: str, scale: float = 1.0) -> None:
        known = PROBLEMS[name]
        self.name, self.f_star = name, known.f_star / scale
        self.problem = problem = known if scale == 1 else _divided(known, scale)
        compiled = [c for c in problem.constraints if isinstance(c, NonlinearConstraint)]
        sides = [(c.A, c.lb, c.ub) for c in known.constraints if isinstance(c, LinearConstraint)]
        sides.append((np.eye(known.n), known.bounds.lb, known.bounds.ub))
        matrix = np.vstack([sign * a for a, _, _ in sides for sign in (1, -1)]) / scale
        limit = np.concatenate([side for _, low, high in sides for side in (high, -low)]) / scale
        finite = np.isfinite(limit)
        linear = LinearConstraint(sparse.csr_array(matrix[finite]), -np.inf, limit[finite])
        self.region = Region(None, [*compiled, linear], known.x0)


def _divided(problem: CompiledProblem, divisor: float) -> CompiledProblem:
    """The compiled functions alone."""
    objective, rows = _core.divided_problem()
    compiled = [c for c in problem.constraints if isinstance(c, NonlinearConstraint)]
    return CompiledProblem(
        objective,
        problem.n,
        constraints=[NonlinearConstraint(rows, c.lb, c.ub) for c in compiled],
        data=_Division(problem._objective, problem._rows, divisor),
    )


def random_starts(form: PaperForm, experiment: Experiment, *stream: int) -> Iterator[Starts]:
    """Batches of x0 in [-2, 2]^n and y0 in [0, 2]^m, which depend on the seed and name alone."""
    random = np.random.default_rng([experiment.seed, zlib.crc32(form.name.encode()), *stream])
    n, m = form.region.n, form.region.m
    for done in range(0, experiment.starts, BATCH_SIZE):
        draws = random.random((min(BATCH_SIZE, experiment.starts - done), n + m))
        x0 = 4 * draws[:, :n] - 2
        yield x0, 2 * draws[:, n:], x0


def measured_starts(form: PaperForm, method: str, experiment: Experiment) -> Iterator[Starts]:
    """A carried centre is the last centre of an unmeasured solve from another random start."""
    rule, starts = METHODS[method], random_starts(form, experiment)
    if not (experiment.protocol.carried_centre and rule.proximal):
        yield from starts
        return
    centres, done = [], 0
    first = replace(experiment, starts=min(experiment.starts, EARLIER_SOLVES))
    for others in random_starts(form, first, 1):
        earlier, _ = solve(form, method, experiment, others)
        rule.step(earlier, slice(None))
        centres += list(earlier.x)
    for x0, y0, _ in starts:
        yield x0, y0, np.take(centres, range(done, done + len(x0)), axis=0, mode="wrap")
        done += len(x0)


def solve(
    form: PaperForm,
    method: str,
    experiment: Experiment,
    starts: Starts,
    observer: Observer = lambda batch, rows, k: None,
) -> tuple[Batch, float]:
    """Runs a method from each start until the paper's stopping test holds, and times that."""
    protocol, rule = experiment.protocol, METHODS[method]
    settings = Settings(
        criterion=rule.criterion(protocol.criterion(method)),
        memory=MEMORY,
        threads=experiment.threads,
        max_inner=MAX_INNER_ITERATIONS,
        proximal=rule.proximal,
        restart=not protocol.warm_start,
        unit_step=protocol.unit_first_step,
        known_optimum=True,
        max_evaluations=UNLIMITED,
        tol=VIOLATION,
        f_star=form.f_star,
        f_tolerance=max(ABSOLUTE_GAP, RELATIVE_GAP * abs(form.f_star)),
        wolfe=Wolfe(*protocol.wolfe, protocol.cautious_search),
    )
    x0, y0, centre = starts
    batch = Batch(
        CompiledProgram(form.problem, Preference("lbfgsb"), form.region), settings, x0, y0
    )
    batch.x[:] = centre
    batch.progress["c"] = batch.progress["gamma"] = protocol.c
    monitor, began = Monitor(Options()), time.perf_counter()
    run_batch(batch, rule, protocol.sigma, MAX_MINIMIZATIONS, monitor, observer)
    return batch, time.perf_counter() - began


def run(
    experiment: Experiment, advance: Callable[[int], object] = int, repeat: bool = True
) -> list[Row]:
    """The table. `advance` is told of each batch of solves as it ends. Without `repeat`, the
    counts are the same and the times are rough."""
    table = []
    for name in experiment.problems:
        form = PaperForm(name, experiment.protocol.scale(name))
        cells = [_Cell(form, method, experiment, advance) for method in experiment.methods]
        while repeat and not _is_timed(np.array([cell.rounds for cell in cells])):
            for cell in cells:
                cell.repeat()
        table += [cell.row() for cell in cells]
    return table


def _is_timed(seconds: Array) -> bool:
    """`seconds` has a row for each method and a column for each round."""
    rounds, spent = seconds.shape[1], seconds.sum() / SECONDS_OF_A_PROBLEM
    if rounds < LEAST_ROUNDS:
        return bool(rounds > 1 and spent >= 2)  # long rounds are steady by themselves
    error = np.log(seconds).std(axis=1, ddof=1).max() / np.sqrt(rounds)
    return bool(error <= STABLE or spent >= 1 or rounds >= MOST_ROUNDS)


class _Cell:
    """Makes the first round, which gives the counts."""

    def __init__(
        self, form: PaperForm, method: str, experiment: Experiment, advance: Callable[[int], object]
    ) -> None:
        self._task = (form, method, experiment)
        self._counts = {name: np.zeros(GROUPS) for name in ("minimizations", "evaluations")}
        self._failures, done, self.rounds = 0, 0, [0.0]
        for starts in measured_starts(*self._task):
            batch, seconds = solve(*self._task, starts)
            if done == 0:
                self._first_starts, self._first_seconds = starts, seconds
            groups = np.arange(done, done + len(batch)) % GROUPS
            for name, counts in self._counts.items():
                counts += np.bincount(groups, batch.progress[name], GROUPS)
            self._failures += int((batch.outcome != Outcome.SOLVED).sum())
            self.rounds[0] += seconds
            done += len(batch)
            advance(len(batch))

    def repeat(self) -> None:
        """Times the first batch again. Any further batches keep their first times."""
        rest = self.rounds[0] - self._first_seconds
        self.rounds.append(rest + solve(*self._task, self._first_starts)[1])

    def row(self) -> Row:
        form, method, experiment = self._task
        samples = {name: counts[: experiment.starts] for name, counts in self._counts.items()}
        return Row(
            form.name,
            method,
            statistics.median(self.rounds),
            int(samples["minimizations"].sum()),
            int(samples["evaluations"].sum()),
            self._failures,
            samples | {"seconds": np.array(self.rounds)},
        )


def history(name: str, method: str, experiment: Experiment) -> list[float]:
    """The distance from each trial point to x*, for the first start with its centre at x0."""
    form, distances = PaperForm(name, experiment.protocol.scale(name)), []

    def record(batch: Batch, rows: Rows, k: int) -> None:
        distances.append(float(np.linalg.norm(batch.x_trial[0] - PROBLEMS[name].x_star)))

    x0, y0, centre = next(random_starts(form, experiment))
    solve(form, method, experiment, (x0[:1], y0[:1], centre[:1]), record)
    return distances
