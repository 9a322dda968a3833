"""The experiments behind Tables 1 to 3 of Buscaglia, Lotito and Parente (their section 4.2)."""

import statistics
import time
from dataclasses import dataclass

from .._stochastic.solve import solve_svi
from .game import random_game

FIXED_POINT, NEWTON = "fixed-point", "newton"
SIGMA, TOL, MAX_ITERATIONS = 0.5, 1e-5, 1_000_000
#: The fixed-point algorithm runs at r = max |M| + MARGIN + j.
MARGIN = 0.1


@dataclass(frozen=True)
class Case:
    """A cell of a table, with the paper's figures. Newton's method runs at r = j."""

    table: int
    method: str
    scenarios: int
    m: int
    j: int
    paper_seconds: float
    paper_iterations: int

    @property
    def is_slow(self) -> bool:
        """Fixed-point iterations grow with m, and each costs in proportion to scenarios times m."""
        return self.method == FIXED_POINT and self.scenarios * self.m**2 > 15_000


CASES = (
    *(
        Case(1, method, scenarios, 10, j, seconds, count)
        for method, j, cells in (
            (FIXED_POINT, 0, ((11.80, 2046), (103.97, 5703), (410.55, 12339), (1013.45, 18748))),
            (NEWTON, 20, ((4.35, 53), (14.20, 51), (29.81, 52), (65.2, 57))),
        )
        for scenarios, (seconds, count) in zip((50, 150, 300, 500), cells, strict=True)
    ),
    # The paper does not state Newton's r in Table 2. Its first row is that of r = 10 in Table 3.
    *(
        Case(2, method, 50, m, j, seconds, count)
        for method, j, cells in (
            (FIXED_POINT, 0, ((11.80, 2046), (286.25, 8713), (918.87, 16543), (3292.73, 28182))),
            (NEWTON, 10, ((3.90, 35), (15.62, 27), (29.37, 24), (218.88, 26))),
        )
        for m, (seconds, count) in zip((10, 50, 100, 250), cells, strict=True)
    ),
    *(
        Case(3, method, scenarios, 10, j, seconds, count)
        for method, scenarios, cells in (
            (
                FIXED_POINT,
                50,
                (
                    (0, 16.86, 2531),
                    (4, 16.99, 2540),
                    (10, 15.30, 2553),
                    (20, 17.62, 2576),
                    (30, 22.10, 2599),
                    (50, 19.72, 2644),
                ),
            ),
            (
                FIXED_POINT,
                150,
                (
                    (4, 143.19, 5691),
                    (10, 114.25, 5703),
                    (20, 90.01, 5723),
                    (30, 92.65, 5743),
                    (40, 92.20, 5763),
                    (50, 91.70, 5783),
                ),
            ),
            (
                NEWTON,
                50,
                ((4, 2.81, 14), (10, 3.90, 35), (20, 4.35, 53), (30, 5.75, 76), (50, 9.56, 123)),
            ),
            (NEWTON, 150, ((20, 14.20, 51), (30, 21.08, 75), (40, 28.87, 98), (50, 29.40, 121))),
        )
        for j, seconds, count in cells
    ),
)


@dataclass(frozen=True)
class Outcome:
    """Medians over the draws."""

    seconds: float
    iterations: float
    failures: int


def run(case: Case, draws: int, seed: int, threads: int = 1) -> Outcome:
    """The paper's scheme, with none of the additions, on games of family T."""
    seconds, results = [], []
    for draw in range(draws):
        game = random_game("T", case.scenarios, case.m, seed + draw)
        r = case.j + (game.norm() + MARGIN if case.method == FIXED_POINT else 0)
        options = {
            "r": r,
            "sigma": SIGMA,
            "adaptive": False,
            "anderson": 0,
            "scale": False,
            "stop": "paper",
            "maxiter": MAX_ITERATIONS,
            "threads": threads,
        }
        began = time.perf_counter()
        results.append(
            solve_svi(game.scenarios(), game.stages, method=case.method, tol=TOL, options=options)
        )
        seconds.append(time.perf_counter() - began)
    iterations = statistics.median(result.nit for result in results)
    return Outcome(statistics.median(seconds), iterations, sum(not r.success for r in results))
