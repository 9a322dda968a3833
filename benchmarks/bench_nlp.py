"""`minimize` on smooth programs, convex or not, beside SLSQP, IPOPT and SciPy's L-BFGS-B.

Residuals decide what is solved, not statuses. Times are the processor's, and leave out the
problem's functions. Ratios are geometric means over the problems that both solvers solve.
"""

import argparse
import contextlib
import math
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from harness import describe_machine, geometric_mean, header, row
from nlp_model import Functions
from nlp_problems import HUGE, LARGE, SMALL, load
from nlp_solvers import Run, hybridprox, ipopt, slsqp
from scipy import sparse
from scipy.special import expit

import hybridprox as hp
from hybridprox._problem.types import Array, Matrix

#: For each set, its problems and the seconds that one solve may take.
SETS = {"small": (SMALL, 3.0), "large": (LARGE, 10.0), "huge": (HUGE, 40.0)}
#: The relative size of the change in a problem between a solve and its warm start.
PERTURBATION = 0.01
#: Of logistic regression: the limit on each weight, and the goal over the projected gradient at 0.
BOX, GRADIENT_REDUCTION = 0.3, 1e-6

Solver = Callable[[Functions, float], Run]
Runs = dict[str, dict[str, Run]]


@dataclass
class Choice:
    """What the command line asks for."""

    only: list[str] | None
    seconds: float | None
    each: bool

    def problems(self, size: str) -> Iterator[tuple[str, Functions, float]]:
        names, limit = SETS[size]
        for name in names:
            if self.only is None or {name, name.partition(":")[0]} & set(self.only):
                yield name, Functions(load(name), dense=size == "small"), self.seconds or limit


def compare(title: str, size: str, solvers: dict[str, Solver], choice: Choice) -> None:
    """The last solver is the peer."""
    runs: Runs = {label: {} for label in solvers}
    for name, functions, limit in choice.problems(size):
        for label, solve in solvers.items():
            runs[label][name] = solve(functions, limit)
    summarise(title, runs, choice.each or size != "small")


def summarise(title: str, runs: Runs, each: bool) -> None:
    """The ratios are to the last entry of `runs`. Evaluations are values plus gradients."""
    *_, (peer_label, peer) = runs.items()
    if each:
        header(title, "problem", "solver", "solved", "status", "values", "gradients", "seconds")
        for name in peer:
            for label, by_name in runs.items():
                run = by_name[name]
                row(name, label, run.solved, run.status, run.values, run.gradients, run.seconds)
    columns = ("solver", "solved", "evaluations", "values", "gradients", "time", "unsolved")
    header(f"{title}: {len(peer)} problems; ratios to {peer_label}", *columns)
    for label, by_name in runs.items():
        unsolved = [name for name, run in by_name.items() if not run.solved]
        both = [name for name in peer if peer[name].solved and name not in unsolved]
        ratios = [_costs(by_name[name]) / _costs(peer[name]) for name in both]
        means = map(geometric_mean, np.transpose(ratios)) if both else [math.nan] * 4
        row(label, len(peer) - len(unsolved), *means, " ".join(unsolved))


def _costs(run: Run) -> Array:
    return np.array([run.values + run.gradients, run.values, run.gradients, max(run.seconds, 1e-6)])


def _random(name: str) -> np.random.Generator:
    """A problem's draws do not depend on which others are chosen."""
    return np.random.default_rng(zlib.crc32(name.encode()))


def gradients(choice: Choice) -> None:
    compare("Small, with gradients", "small", {"hybridprox": hybridprox, "SLSQP": slsqp}, choice)


def with_hessians(size: str, choice: Choice) -> None:
    solvers = {"hybridprox": hybridprox, "IPOPT": ipopt}
    exact = {label: partial(solve, hessians=True) for label, solve in solvers.items()}
    compare(f"{size.capitalize()}, with Hessians", size, exact, choice)


def first_derivatives(choice: Choice) -> None:
    solvers = {
        "hybridprox": hybridprox,
        "hybridprox, hess_sparsity": partial(hybridprox, pattern=True),
        "IPOPT, limited memory": ipopt,
    }
    compare("Large, with first derivatives", "large", solvers, choice)


def units(choice: Choice) -> None:
    """Each answer is tested in the problem's own units."""
    for hessians in (False, True):
        runs: Runs = {"random units": {}, "own units": {}}
        for name, own, limit in choice.problems("small"):
            random, model = _random(name), own.model
            sizes = model.x0.size, model.row_lower.size, None
            of_x, of_g, of_f = (10 ** random.uniform(-3, 3, size) for size in sizes)
            run = hybridprox(Functions(model.in_units(of_x, of_g, of_f), True), limit, hessians)
            solved = own.is_solution(run.x / of_x, run.y * of_g / of_f)
            runs["random units"][name] = replace(run, solved=solved)
            runs["own units"][name] = hybridprox(own, limit, hessians)
        given = "Hessians" if hessians else "gradients"
        summarise(f"Small, in units from 1e-3 to 1e3, with {given}", runs, choice.each)


def warm(choice: Choice) -> None:
    """Each entry of the gradient at the solution changes a little, by a linear term in f."""
    cases = [("small", "sqp"), ("small", "interior-point"), ("large", "interior-point")]
    for size, inner in [("small", "lbfgsb"), *cases]:
        solve = partial(hybridprox, hessians=inner == "interior-point", inner=inner)
        runs: Runs = {"warm": {}, "cold": {}}
        for name, functions, limit in choice.problems(size):
            if (first := solve(functions, limit)).solved:
                gradient = functions.arguments()["jac"](first.x)
                sizes = PERTURBATION * np.maximum(abs(gradient), abs(gradient).mean())
                model = functions.model.tilted(sizes * _random(name).uniform(-1, 1, sizes.size))
                nearby = Functions(model, functions.dense)
                runs["warm"][name] = solve(nearby, limit, start=first)
                runs["cold"][name] = solve(nearby, limit)
        summarise(f"{size.capitalize()}, perturbed, by {inner}", runs, choice.each)


class GoalReachedError(Exception):
    """Stops any solver, from inside the objective."""


class Logistic:
    """Ridge logistic regression in a box: dense for a small n, else 20 features in each sample."""

    def __init__(self, n: int) -> None:
        random = np.random.default_rng(0)
        self.X: Matrix
        if n <= 1000:
            self.X, signal, self.ridge = random.normal(size=(5 * n, n)), 0.15, 1e-3
        else:
            entries = random.normal(size=40 * n), random.integers(0, n, 40 * n)
            self.X = sparse.csr_array((*entries, np.arange(0, 40 * n + 1, 20)), (2 * n, n))
            signal, self.ridge = 0.5, 0.1 / n
        scores = self.X @ random.normal(size=n) * signal
        self.labels = np.sign(scores + random.logistic(size=scores.size))
        self.calls, self.seconds, self.goal = 0, 0.0, 0.0
        self.loss(np.zeros(n))

    def loss(self, w: Array) -> tuple[float, Array]:
        began, margins = time.process_time(), self.labels * (self.X @ w)
        value = np.logaddexp(0, -margins).mean() + self.ridge * w @ w
        gradient = 2 * self.ridge * w - (self.labels * expit(-margins)) @ self.X / margins.size
        self.w, self.error = w.copy(), float(abs(np.clip(gradient, w - BOX, w + BOX)).max())
        self.calls += 1
        self.seconds += time.process_time() - began
        if self.error <= self.goal:
            raise GoalReachedError
        return value, gradient

    def solve(self, minimize: Any, x0: Array, goal: float) -> tuple[int, float, float]:
        """Ends at the first point whose projected gradient is at most `goal`, or when the solver
        does. Returns the evaluations, the solver's own seconds, and the last projected gradient."""
        self.calls, self.seconds, self.goal, began = 0, 0.0, goal, time.process_time()
        with contextlib.suppress(GoalReachedError):
            minimize(self.loss, x0, jac=True, bounds=scipy.optimize.Bounds(-BOX, BOX))
        return self.calls, time.process_time() - began - self.seconds, self.error


def logistic(choice: Choice) -> None:
    """Both solvers are stopped at the same projected gradient; a third run shows what `minimize`
    spends when it is left to stop by itself. The warm start follows a change in the ridge."""
    ours = partial(hp.minimize, options={"time_limit": choice.seconds or 30})
    peer = partial(scipy.optimize.minimize, method="L-BFGS-B", options={"gtol": 0, "ftol": 0})
    columns = ("n", "start", "solver", "evaluations", "seconds", "projected gradient")
    header("Logistic regression in a box", *columns)
    for n in (300, 100_000):
        problem, x0 = Logistic(n), np.zeros(n)
        goal = GRADIENT_REDUCTION * problem.error
        for start in ("cold", "warm"):
            row(n, start, "hybridprox, to its own stop", *problem.solve(ours, x0, -1))
            row(n, start, "hybridprox", *problem.solve(partial(ours, tol=goal / 10), x0, goal))
            row(n, start, "SciPy's L-BFGS-B", *problem.solve(peer, x0, goal))
            x0, problem.ridge = problem.w, problem.ridge * (1 + PERTURBATION)


SECTIONS = {
    "gradients": gradients,
    **{size: partial(with_hessians, size) for size in SETS},
    "first-derivatives": first_derivatives,
    "units": units,
    "logistic": logistic,
    "warm": warm,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these problems or families")
    parser.add_argument("--seconds", type=float, help="the time limit of each solve")
    parser.add_argument("--each", action="store_true", help="a line for each small problem too")
    flags = parser.parse_args()
    if unknown := set(flags.sections) - SECTIONS.keys():
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore")
    describe_machine()
    for section in flags.sections or SECTIONS:
        SECTIONS[section](Choice(flags.only, flags.seconds, flags.each))
