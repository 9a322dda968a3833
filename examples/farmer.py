"""The farmer of Birge and Louveaux, who plants before the yields are known."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp

#: Acres of wheat, corn and beets; then tons of wheat and corn bought, of wheat and corn sold,
#: and of beets sold within and beyond the quota.
STAGES = [3, 6]
COST = np.array([150, 230, 260, 238, 210, -170, -150, -36, -10])


def scenario(weather: float, probability: float) -> hp.Scenario:
    wheat, corn, beets = weather * np.array([2.5, 3, 20])
    rows = [
        [-1, -1, -1, 0, 0, 0, 0, 0, 0],
        [wheat, 0, 0, 1, 0, -1, 0, 0, 0],
        [0, corn, 0, 0, 1, 0, -1, 0, 0],
        [0, 0, beets, 0, 0, 0, 0, -1, -1],
    ]
    return hp.Scenario(
        hp.Affine(np.zeros((9, 9)), COST),
        probability,
        bounds=Bounds(0, [np.inf] * 7 + [6000, np.inf]),
        constraints=LinearConstraint(rows, [-500, 200, 240, 0]),
    )


def scenarios(count: int = 3) -> list[hp.Scenario]:
    return [scenario(weather, 1 / count) for weather in np.linspace(1.2, 0.8, count)]


if __name__ == "__main__":
    result = hp.solve_svi(scenarios(), STAGES)
    print(result.status.name, "acres", result.x[0, :3], "expected cost", (result.x @ COST).mean())
