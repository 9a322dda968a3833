"""Calibrated general-equilibrium models, as mixed complementarity problems.

Zero profit is complementary to an activity level >= 0, market clearing to a price >= 0, and an
income balance to a free income (Mathiesen, Math. Programming Study 23, 1985). The first wage is the
numeraire, fixed by equal bounds. CES functions are in calibrated share form. `levels` is instead
a square system of free variables. The data are random, and casadi supplies the derivatives.
"""

from collections.abc import Callable, Iterator
from copy import copy
from types import SimpleNamespace
from typing import Any, Self

import casadi
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from hybridprox._problem.types import Array

Blocks = dict[str, Any]
Equations = Callable[[SimpleNamespace, SimpleNamespace], Blocks]
SHOCKS = (0.01, 0.1, 0.3)


def _flat(blocks: Blocks) -> Array:
    return np.concatenate([np.ravel(block) for block in blocks.values()])


def _symbols(blocks: Blocks) -> tuple[casadi.SX, SimpleNamespace]:
    """One vector of symbols, and the same symbols in NumPy arrays shaped like the blocks."""
    vector = casadi.SX.sym("x", _flat(blocks).size)
    entries, arrays = iter(vector.elements()), SimpleNamespace()
    for name, block in blocks.items():
        array = np.fromiter(entries, object, np.size(block))
        setattr(arrays, name, array.reshape(np.shape(block) or 1))
    return vector, arrays


class Economy:
    """F, its sparse `jac`, `lower`, `upper`, `names`, and the benchmark equilibrium as `start`.

    `equations(variables, parameters)` gives a block of F for each block of `benchmark`. The blocks
    named in `free` have no bounds. A shock scales the `parameters`, and only lowers `falling` ones.
    """

    def __init__(
        self,
        name: str,
        benchmark: Blocks,
        parameters: Blocks,
        equations: Equations,
        free: tuple[str, ...],
        falling: tuple[str, ...] = (),
    ) -> None:
        self.start, self.parameters = _flat(benchmark).astype(float), _flat(parameters)
        self.n = self.start.size
        self.name = f"{name}{self.n}"
        self.names = [
            key + (str(list(index)).replace(" ", "") if index else "")
            for key, block in benchmark.items()
            for index in np.ndindex(np.shape(block))
        ]
        self.lower = np.array([-np.inf if s.split("[")[0] in free else 0.0 for s in self.names])
        self.upper = np.full(self.n, np.inf)
        if "wage" not in free:
            numeraire = [s.split("[")[0] for s in self.names].index("wage")
            self.lower[numeraire] = self.upper[numeraire] = self.start[numeraire]
        self._falling = _flat({k: np.full(np.size(b), k in falling) for k, b in parameters.items()})

        (x, variables), (p, exogenous) = _symbols(benchmark), _symbols(parameters)
        with np.errstate(all="ignore"):  # casadi's simplifications set floating-point flags
            blocks = equations(variables, exogenous)
        value = casadi.vertcat(*_flat({key: blocks[key] for key in benchmark}))
        if np.isinf(self.lower).all():
            random = np.random.default_rng(self.n)
            value = value[random.permutation(self.n).tolist()] * random.choice([-1.0, 1], self.n)
        jacobian = casadi.jacobian(value, x)
        self._value = casadi.Function("F", [x, p], [value])
        self._entries = casadi.Function("entries", [x, p], [jacobian.nz[:]])
        self._pattern = sparse.csc_array(casadi.DM(jacobian.sparsity(), 1).sparse())

    def F(self, x: Array) -> Array:
        return self._value(x, self.parameters).full().ravel()

    def jac(self, x: Array) -> sparse.csc_array:
        jacobian = self._pattern.copy()
        jacobian.data = self._entries(x, self.parameters).full().ravel()
        return jacobian

    def residual(self, x: Array) -> float:
        """The largest natural residual, or infinity where F is undefined."""
        largest = float(abs(np.clip(self.F(x), x - self.upper, x - self.lower)).max())
        return np.inf if np.isnan(largest) else largest

    def arguments(self) -> dict[str, Any]:
        """For `solve_vi`."""
        bounds = Bounds(self.lower, self.upper)
        return {"F": self.F, "x0": self.start, "jac": self.jac, "bounds": bounds}

    def shocked(self, size: float, seed: int) -> Self:
        """With each endowment, tax rate and productivity moved up or down by the fraction size."""
        signs = np.random.default_rng(seed).choice([-1, 1], self.parameters.size)
        other = copy(self)
        other.parameters = self.parameters * (1 + size * np.where(self._falling, -1, signs))
        return other


def ces(values: Array, prices: Array, sigma: Array | float) -> tuple[Array, Array]:
    """The unit cost index and the inputs per unit of activity, along the first axis.

    `values` are the benchmark inputs, and `prices` are relative to the benchmark's.
    """
    shares = values / values.sum(axis=0)
    cost = (shares * prices ** (1 - sigma)).sum(axis=0, keepdims=True) ** (1 / (1 - sigma))
    return cost[0], values * (cost / prices) ** sigma


def _input_output(random: np.random.Generator, sectors: int) -> Array:
    """Input coefficients: about five suppliers to a sector, who take 20% to 50% of its sales."""
    used = (random.random((sectors, sectors)) < 4 / sectors) | np.eye(sectors, dtype=bool)
    weights = used * random.uniform(0.1, 1, used.shape)
    return weights / weights.sum(axis=0) * random.uniform(0.2, 0.5, sectors)


def trade(regions: int, goods: int, seed: int = 0) -> Economy:
    """Regions trade goods that differ by origin (Armington), and rebate their tariffs."""
    random = np.random.default_rng(seed)
    shape, home = (regions, goods), np.eye(regions)[:, :, None]
    flows = random.lognormal(0, 0.8, (regions, *shape))  # by origin, destination and good
    flows = (flows + flows.transpose(1, 0, 2)) * (1 + 2 * regions * home)
    tariff = random.uniform(0, 0.3, flows.shape) * (1 - home)
    output, absorption = flows.sum(axis=1), (flows * (1 + tariff)).sum(axis=0)
    inputs = absorption[:, :, None] * output[:, None] / absorption.sum(axis=1)[:, None, None]
    inputs *= random.uniform(0.2, 0.6, inputs.shape)  # by region, good and user
    added, consumption = output - inputs.sum(axis=1), absorption - inputs.sum(axis=2)
    share = random.uniform(0.3, 0.7, shape)
    factors, spending = added * np.array([share, 1 - share]), consumption.sum(axis=1)
    armington, substitution = random.uniform(2, 6, goods), random.uniform(0.4, 0.9, shape)

    def equations(v: SimpleNamespace, p: SimpleNamespace) -> Blocks:
        cost, hired = ces(factors, np.array([v.wage, v.rent])[:, :, None], substitution)
        employed = (hired * v.output / p.productivity).sum(axis=2)
        landed = v.price[:, None] * (1 + p.tariff) / (1 + tariff)
        import_cost, bought = ces(flows * (1 + tariff), landed, armington)
        shipped = bought / (1 + tariff) * v.composite
        living_cost, consumed = ces(consumption.T, v.composite_price.T, 0.7)
        materials = (inputs * v.composite_price[:, :, None]).sum(axis=1)
        demand = (inputs * v.output[:, None]).sum(axis=2) + (consumed * v.welfare).T
        revenue = (p.tariff * v.price[:, None] * shipped).sum(axis=(0, 2))
        return {
            "output": materials + added * cost / p.productivity - output * v.price,
            "composite": absorption * (import_cost - v.composite_price),
            "welfare": spending * (living_cost - v.price_index),
            "price": output * v.output - shipped.sum(axis=1),
            "composite_price": absorption * v.composite - demand,
            "price_index": spending * v.welfare - v.income / v.price_index,
            "wage": p.endowment[0] - employed[0],
            "rent": p.endowment[1] - employed[1],
            "income": v.income - v.wage * p.endowment[0] - v.rent * p.endowment[1] - revenue,
        }

    benchmark = dict.fromkeys(("output", "composite", "price", "composite_price"), np.ones(shape))
    benchmark |= dict.fromkeys(("welfare", "price_index", "wage", "rent"), np.ones(regions))
    exogenous = {"endowment": factors.sum(axis=2), "tariff": tariff, "productivity": np.ones(shape)}
    return Economy("trade", benchmark | {"income": spending}, exogenous, equations, ("income",))


def taxes(sectors: int, households: int, seed: int = 0) -> Economy:
    """A closed economy with intermediate inputs, and rebated taxes on output and on factors."""
    random = np.random.default_rng(seed)
    coefficients = _input_output(random, sectors)
    consumption = random.lognormal(2, 1, (sectors, households))
    output = np.linalg.solve(np.eye(sectors) - coefficients, consumption.sum(axis=1))
    output_tax, factor_tax = random.uniform(0, 0.15, sectors), random.uniform(0, 0.5, (2, sectors))
    added = output * (1 - output_tax - coefficients.sum(axis=0))
    share = random.uniform(0.2, 0.8, sectors)
    factors, spending = added * np.array([share, 1 - share]), consumption.sum(axis=0)
    supply = (factors / (1 + factor_tax)).sum(axis=1)
    ownership = spending * random.uniform(0.8, 1.2, (2, households))
    endowment = supply[:, None] * ownership / ownership.sum(axis=1, keepdims=True)
    revenue = spending.sum() - supply.sum()
    rebate = (spending - endowment.sum(axis=0)) / revenue
    substitution, taste = random.uniform(0.3, 0.9, sectors), random.uniform(1.1, 2, households)

    def equations(v: SimpleNamespace, p: SimpleNamespace) -> Blocks:
        net = np.array([v.wage, v.rent])
        cost, hired = ces(factors, net * (1 + p.factor_tax) / (1 + factor_tax), substitution)
        employed = hired / (1 + factor_tax) * v.output / p.productivity
        living_cost, consumed = ces(consumption, v.price[:, None], taste)
        made = output * v.output
        margin = output * (v.price * (1 - p.output_tax) - v.price @ coefficients)
        paid = (p.factor_tax * net * employed).sum(axis=0) + p.output_tax * v.price * made
        return {
            "output": added * cost / p.productivity - margin,
            "welfare": spending * (living_cost - v.price_index),
            "price": made - coefficients @ made - consumed @ v.welfare,
            "price_index": spending * v.welfare - v.income / v.price_index,
            "wage": (p.endowment[0].sum(keepdims=True) - employed[0].sum(keepdims=True)),
            "rent": (p.endowment[1].sum(keepdims=True) - employed[1].sum(keepdims=True)),
            "income": v.income - (net * p.endowment).sum(axis=0) - rebate * v.revenue,
            "revenue": v.revenue - paid.sum(keepdims=True),
        }

    benchmark: Blocks = dict.fromkeys(("output", "price"), np.ones(sectors))
    benchmark |= dict.fromkeys(("welfare", "price_index"), np.ones(households))
    benchmark |= {"wage": 1, "rent": 1, "income": spending, "revenue": revenue}
    exogenous = {"endowment": endowment, "output_tax": output_tax, "factor_tax": factor_tax}
    exogenous["productivity"] = np.ones(sectors)
    return Economy("taxes", benchmark, exogenous, equations, ("income", "revenue"))


def carbon(sectors: int, fuels: int, seed: int = 0) -> Economy:
    """Fossil fuels under a carbon cap, each with two backstop technologies of limited capacity.

    At the benchmark the cap is slack and the backstops are idle. A shock lowers the cap.
    """
    random = np.random.default_rng(seed)
    factors = random.lognormal(3, 0.7, (2, sectors))
    energy = factors.sum(axis=0) * random.uniform(0.02, 0.4, (fuels, sectors)) / fuels
    nests = np.array([factors.sum(axis=0), energy.sum(axis=0)])
    output, fuel = nests.sum(axis=0), energy.sum(axis=1)
    share = random.uniform(0.1, 0.4, fuels)
    extraction = fuel * np.array([1 - share, share])  # labour, and the fuel's own resource
    intensity = random.uniform(0.5, 2, fuels)
    markup, labour = random.uniform(1.02, 1.5, (2, fuels)), random.uniform(0.2, 0.6, (2, fuels))
    substitution = random.uniform(0.4, 0.9, sectors)

    def equations(v: SimpleNamespace, p: SimpleNamespace) -> Blocks:
        factor_cost, hired = ces(factors, np.array([v.wage, v.rent]), substitution)
        energy_cost, burnt = ces(energy, v.fuel_price[:, None], 1.5)
        cost, used = ces(nests, np.array([factor_cost, energy_cost]), 0.4)
        level = used / nests * v.output / p.productivity
        mining_cost, mined = ces(extraction, np.array([v.wage.repeat(fuels), v.royalty]), 0.6)
        living_cost, consumed = ces(output[:, None], v.price[:, None], 0.8)
        backstop_cost = markup * (labour * v.wage + (1 - labour) * v.rent)
        built = (markup * np.array([labour, 1 - labour]) * v.backstop).reshape(2, -1)
        employed = (hired @ level[0] + built.sum(axis=1))[:, None]
        wealth = np.r_[v.wage, v.rent, v.royalty, v.carbon_price, v.capacity_rent.ravel()]
        wealth *= np.r_[p.endowment, p.resource, p.cap, p.capacity.ravel()]
        return {
            "output": output * (cost / p.productivity - v.price),
            "fossil": fuel * (mining_cost + intensity * v.carbon_price - v.fuel_price),
            "backstop": backstop_cost + v.capacity_rent - v.fuel_price,
            "price": output * v.output - consumed[:, 0] * (v.income / living_cost) / output.sum(),
            "fuel_price": fuel * v.fossil + v.backstop.sum(axis=0) - burnt @ level[1],
            "royalty": p.resource - mined[1] * v.fossil,
            "capacity_rent": p.capacity - v.backstop,
            "carbon_price": p.cap - (intensity * fuel * v.fossil).sum(keepdims=True),
            "wage": p.endowment[:1] - employed[0] - mined[:1] @ v.fossil,
            "rent": p.endowment[1:] - employed[1],
            "income": v.income - wealth.sum(keepdims=True),
        }

    benchmark: Blocks = dict.fromkeys(("output", "price"), np.ones(sectors))
    benchmark |= dict.fromkeys(("fossil", "fuel_price", "royalty"), np.ones(fuels))
    benchmark |= dict.fromkeys(("backstop", "capacity_rent"), np.zeros((2, fuels)))
    benchmark |= {"carbon_price": 0, "wage": 1, "rent": 1, "income": output.sum()}
    exogenous = {
        "endowment": factors.sum(axis=1) + np.array([extraction[0].sum(), 0]),
        "resource": extraction[1],
        "capacity": fuel * random.uniform(0.05, 0.4, (2, fuels)),
        "cap": 1.002 * intensity @ fuel,
        "productivity": np.ones(sectors),
    }
    return Economy("carbon", benchmark, exogenous, equations, ("income",), falling=("cap",))


def levels(sectors: int, seed: int = 0) -> Economy:
    """A small open economy in levels, with its equations in random order and of random sign.

    It follows the standard model of Hosoe, Gasawa and Hashimoto, Textbook of Computable General
    Equilibrium Modelling (2010). An equation for the wage replaces the labour market's.
    """
    random = np.random.default_rng(seed)
    coefficients = _input_output(random, sectors)
    consumption = random.permutation(np.geomspace(5, 1e4 / sectors**0.7, sectors))
    supply = np.linalg.solve(np.eye(sectors) - coefficients, consumption)
    tariff, tax = random.uniform(0.01, 0.2, sectors), random.uniform(0.002, 0.05, sectors)
    imports = supply * random.uniform(0.05, 0.3, sectors)
    domestic = supply - imports * (1 + tariff)
    exports = supply * random.uniform(0.05, 0.3, sectors)
    exports *= imports.sum() / exports.sum()
    # The coefficients apply to output, so final demand takes up the difference from supply.
    output = (domestic + exports) / (1 + tax)
    coefficients *= supply / output
    added, share = output * (1 - coefficients.sum(axis=0)), random.uniform(0.3, 0.7, sectors)
    unit = np.sqrt(output) * 10 ** random.uniform(-2.5, 0, sectors)  # the benchmark prices
    shares = np.array([share, 1 - share])
    factors, sources = added * shares, np.array([domestic, imports * (1 + tariff)])
    armington, transformation = random.uniform(1.5, 4, (2, sectors))

    def equations(v: SimpleNamespace, p: SimpleNamespace) -> Blocks:
        factor_prices, world = np.array([v.wage, v.rent]), v.exchange_rate * p.world_price
        home, composite = v.home_price / unit, v.price / unit
        landed = world[0] * (1 + p.tariff) / (1 + tariff)
        import_cost, bought = ces(sources, np.array([home, landed]), armington)
        sales, sold = ces(
            np.array([domestic, exports]), np.array([home, world[1]]), -transformation
        )
        bought, sold = bought * v.supply / supply, sold * v.output / output
        production = p.productivity * added * ((v.factor / factors) ** shares).prod(axis=0)
        cost = v.added_price * added / output + composite @ coefficients
        surplus = p.world_price[1:] * v.exports - p.world_price[:1] * v.imports
        earned = (factor_prices[:, 0] * p.endowment).sum(keepdims=True)
        return {
            "added": v.added - production,
            "factor": v.factor - shares * v.added_price * v.added / factor_prices,
            "added_price": v.added - added / output * unit * v.output,
            "output_price": v.output_price - unit * cost,
            "output": v.output_price * (1 + p.tax) - unit * (1 + tax) * sales,
            "exports": v.exports - sold[1],
            "home_price": v.domestic - sold[0],
            "domestic": v.domestic - bought[0],
            "imports": v.imports - bought[1] / (1 + tariff),
            "price": v.price - unit * import_cost,
            "supply": v.supply - v.consumption - coefficients @ (unit * v.output) / unit,
            "consumption": v.price * v.consumption - consumption / consumption.sum() * v.income,
            "tax_paid": v.tax_paid - p.tax * v.output_price * v.output,
            "duty": v.duty - p.tariff * world[0] * unit * v.imports,
            "exchange_rate": surplus @ unit,
            "wage": v.wage - 1,
            "rent": v.factor[1].sum(keepdims=True) - p.endowment[1:],
            "income": v.income - earned - (v.tax_paid + v.duty).sum(keepdims=True),
        }

    values = {"output": output, "exports": exports, "domestic": domestic, "imports": imports}
    values |= {"supply": supply, "consumption": consumption}
    benchmark: Blocks = {key: value / unit for key, value in values.items()}
    benchmark |= dict.fromkeys(("output_price", "home_price", "price"), unit)
    benchmark |= {"added": added, "factor": factors, "added_price": np.ones(sectors)}
    benchmark |= {"tax_paid": tax * output, "duty": tariff * imports}
    benchmark |= {"exchange_rate": 1, "wage": 1, "rent": 1, "income": consumption.sum()}
    exogenous = {"endowment": factors.sum(axis=1), "tariff": tariff, "tax": tax}
    exogenous |= {"productivity": np.ones(sectors), "world_price": np.ones((2, sectors))}
    return Economy("levels", benchmark, exogenous, equations, tuple(benchmark))


def economies() -> Iterator[Economy]:
    """Three sizes of each model."""
    yield from (trade(*size) for size in ((2, 2), (4, 5), (8, 10)))
    yield from (taxes(*size) for size in ((7, 2), (40, 3), (150, 5)))
    yield from (carbon(*size) for size in ((4, 2), (25, 6), (80, 15)))
    yield from (levels(size) for size in (2, 8, 25))
