"""The two-stage Nash game of Buscaglia, Lotito and Parente (their section 4.1).

Two players each own m production units. The variables are the outputs of both players in stage 1,
then in stage 2. With Q_i a player's total, a unit's marginal loss in a stage is

    F = c - alpha a + alpha (2 Q_i + Q_other),

and its two outputs together may not exceed its capacity. The paper gives no distributions.
Family T resembles its tables, but its capacities hardly bind; in family H about 40% do.
"""

from dataclasses import dataclass

import numpy as np

from .._problem.types import Array
from .._stochastic.scenarios import StackedScenarios

RIVALRY = np.array([[2.0, 1.0], [1.0, 2.0]])


@dataclass
class Game:
    """Axes are scenario, stage and, where they apply, unit: first those of player 1."""

    alpha: Array
    a: Array
    cost: Array
    capacity: Array

    @property
    def stages(self) -> list[int]:
        return [self.capacity.shape[1]] * 2

    def marginal(self) -> Array:
        """F(0)."""
        return np.asarray(self.cost - (self.alpha * self.a)[..., None]).reshape(len(self.a), -1)

    def norm(self) -> float:
        """The largest norm of F' among the scenarios."""
        return float(1.5 * self.capacity.shape[1] * self.alpha.max())

    def scenarios(self, part: slice = slice(None)) -> StackedScenarios:
        count, units = self.capacity.shape
        return StackedScenarios(
            np.einsum("st,tu,ij->stiuj", self.alpha[part], np.eye(2), RIVALRY).reshape(-1, 4, 4),
            self.marginal()[part],
            np.full(count, 1 / count)[part],
            U=np.eye(4).repeat(units // 2, axis=0),
            lower=0,
            groups=np.tile(np.arange(units), 2),
            caps=self.capacity[part],
        )

    def totals(self, x: Array) -> Array:
        """By scenario, stage and player. Unlike x, they are unique."""
        return np.asarray(x.reshape(len(x), 2, 2, -1).sum(axis=3))

    def potential(self, x: Array) -> float:
        """The convex function that the equilibria minimise."""
        totals = self.totals(x)
        rivalry = np.einsum("st,sti,ij,stj->", self.alpha, totals, RIVALRY, totals) / 2
        return float((self.marginal() * x).sum() + rivalry) / len(x)


def random_game(family: str, scenarios: int, m: int, seed: int) -> Game:
    random, size = np.random.default_rng([seed, m]), (scenarios + 1, 2 * m)
    alpha = random.uniform(20, 33, size[0])
    if family == "T":
        a, cost = random.uniform(3.5, 7, size[0]), random.integers(1, m + 1, size).astype(float)
        capacity = random.integers(4, 7, size).astype(float)
    else:
        a, cost = m / 10 * random.uniform(10, 20, size[0]), random.uniform(10, 100, size)
        capacity = random.uniform(1, 2, size)

    def by_stage(draws: Array) -> Array:
        """The first draw serves stage 1 of every scenario."""
        return np.stack([np.broadcast_to(draws[0], draws[1:].shape), draws[1:]], axis=1)

    return Game(by_stage(alpha), by_stage(a), by_stage(cost), capacity[1:])
