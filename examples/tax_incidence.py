"""Who bears a tax on corporate capital? A calibrated economy with two sectors and two households.

After Harberger, J. Political Economy 70 (1962), as a mixed complementarity problem. The revenue is
rebated in proportion to benchmark incomes. With a file name as its argument, it draws the result.
"""

import sys

import numpy as np
from scipy.optimize import Bounds

import hybridprox as hp

# The benchmark's values, at prices of 1. The corporate sector comes first, and so do the workers.
FACTORS = np.array([[60.0, 20], [30, 30]])  # labour and capital (rows) used by each sector
CONSUMPTION = np.array([[55.0, 35], [25, 25]])  # goods (rows) bought by each household
ENDOWMENT = np.array([[70.0, 10], [10, 50]])  # labour and capital (rows) owned by each household
OUTPUT, INCOME = FACTORS.sum(axis=0), CONSUMPTION.sum(axis=0)
FACTOR_SUBSTITUTION, GOODS_SUBSTITUTION = 0.8, 0.5

NAMES = ["corporate output", "other output", "corporate price", "other price", "wage", "rent"]
NAMES += ["workers' income", "owners' income"]
benchmark = np.r_[np.ones(6), INCOME]
lower, upper = np.r_[np.zeros(6), -np.inf, -np.inf], np.full(8, np.inf)
lower[4] = upper[4] = 1  # the wage is the numeraire


def ces(values: np.ndarray, prices: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """For each column of benchmark values, the unit cost index and the inputs that attain it."""
    cost = (values / values.sum(axis=0) * prices ** (1 - sigma)).sum(axis=0) ** (1 / (1 - sigma))
    return cost, values * (cost / prices) ** sigma


def F(x: np.ndarray, tax: float) -> np.ndarray:
    level, price, factor_price, income = x.reshape(4, 2)
    gross = factor_price[:, None] * [[1, 1], [1 + tax, 1]]
    cost, hired = ces(FACTORS, gross, FACTOR_SUBSTITUTION)
    living_cost, bought = ces(CONSUMPTION, price[:, None], GOODS_SUBSTITUTION)
    revenue = tax * factor_price[1] * hired[1, 0] * level[0]
    return np.r_[
        OUTPUT * (cost - price),  # zero profit
        OUTPUT * level - bought @ (income / living_cost / INCOME),  # the markets for goods
        ENDOWMENT.sum(axis=1) - hired @ level,  # and for factors
        income - factor_price @ ENDOWMENT - revenue * INCOME / INCOME.sum(),  # income balance
    ]


if __name__ == "__main__":
    assert abs(F(benchmark, 0)).max() < 1e-10, "the benchmark is not an equilibrium"
    rates, x, solutions = np.linspace(0, 0.6, 13), benchmark, []
    for rate in rates:
        result = hp.solve_vi(F, x, args=(rate,), bounds=Bounds(lower, upper))
        x = result.x
        solutions.append(x)
        print(f"tax {rate:4.0%}: {result.status.name}, rent over wage {x[5]:.4f}")
    if sys.argv[1:]:
        from matplotlib.figure import Figure

        level, price, factor_price, income = np.reshape(solutions, (-1, 4, 2)).transpose(1, 0, 2)
        living_cost = np.array([ces(CONSUMPTION, p[:, None], GOODS_SUBSTITUTION)[0] for p in price])
        price_index = (living_cost @ INCOME / INCOME.sum())[:, None]
        panels = {
            "Real factor prices, after tax": (factor_price / price_index, ["wage", "rent"]),
            "Output": (level, ["corporate", "other"]),
            "Welfare, after the rebate": (income / living_cost / INCOME, ["workers", "owners"]),
        }
        figure = Figure(figsize=(10, 3.4), layout="constrained")
        for axes, (title, (index, labels)) in zip(
            figure.subplots(1, 3), panels.items(), strict=True
        ):
            axes.axhline(0, color="lightgrey")
            axes.plot(100 * rates, 100 * (index - 1), marker=".", label=labels)
            axes.set(title=title, xlabel="tax on corporate capital (%)")
            axes.legend(frameon=False)
        figure.supylabel("change from the benchmark (%)", fontsize="medium")
        figure.savefig(sys.argv[1])
