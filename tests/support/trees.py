"""Random scenario trees, and checks of an answer that use none of the solver's code."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import hybridprox as hp


def random_tree(seed, kind="lp", feasible=False, orders=0):
    """Small whole numbers make ties and degenerate vertices common. `kind` is "lp", "qp" or "vi";
    the last two are strongly monotone. An LP may be unbounded."""
    random = np.random.default_rng(seed)
    stages, count = random.integers(1, 4, random.integers(1, 5)).tolist(), random.integers(1, 7)
    n, ends = sum(stages), np.cumsum([0, *stages])
    p = random.uniform(0.2, 1, count)
    unit, cost = 10 ** random.uniform(-orders, orders, n), 10 ** random.uniform(-orders, orders)
    is_torn, points, scenarios = not feasible and random.random() < 0.3, {}, []

    def whole(*shape):
        return random.integers(-2, 3, shape).astype(float)

    def limits(around, open_share):
        odds = [*np.full(3, (1 - open_share) / 3), open_share]
        widths = random.choice([0, 1, 2, np.inf], (2, around.size), p=odds)
        return around - widths[0], around + widths[1]

    open_share = random.choice([0.5, 0.85])
    for s in range(count):
        history = tuple(random.integers(2, size=max(len(stages) - 2, 0)).tolist())
        keys = [(t, s if 0 < t == len(stages) - 1 else history[:t]) for t in range(len(stages))]
        point = np.concatenate([points.setdefault(k, whole(stages[k[0]])) for k in keys])
        point = point + is_torn * whole(n) * (random.random(n) < 0.3)
        rows = whole(random.integers(4), n)
        rows[:1, ends[1] :] = 0
        row_unit = 10 ** random.uniform(-orders, orders, len(rows))
        root, skew = whole(random.integers(n + 1), n), whole(n, n) * (kind == "vi")
        M = (kind != "lp") * (root.T @ root + np.eye(n) + skew - skew.T)
        low, high = limits(rows @ point, open_share)
        scenarios.append(
            hp.Scenario(
                hp.Affine(cost * M / np.outer(unit, unit), cost * whole(n) / unit),
                p[s] / p.sum(),
                bounds=Bounds(*(unit * np.array(limits(point, open_share)))),
                constraints=LinearConstraint(
                    row_unit[:, None] * rows / unit, row_unit * low, row_unit * high
                ),
                history=history,
            )
        )
    return scenarios, stages, unit, cost


def as_functions(scenarios):
    return [
        hp.Scenario(
            s.F.__call__,
            s.probability,
            jac=lambda x, s=s: s.F.M,
            bounds=s.bounds,
            constraints=s.constraints,
            history=s.history,
        )
        for s in scenarios
    ]


def over_nodes(reduce, values, scenarios, stages):
    """Each stage's columns, reduced over the scenarios of each node."""
    reduced, ends = np.array(values, float), np.cumsum([0, *stages])
    for t in range(max(len(stages) - 1, 1)):
        columns = slice(ends[t], ends[t + 1])
        for s, scenario in enumerate(scenarios):
            node = [other.history[:t] == scenario.history[:t] for other in scenarios]
            reduced[s, columns] = reduce(np.asarray(values)[node, columns], axis=0)
    return reduced


def kkt_error(result, scenarios, stages):
    x, p = result.x, np.array([[s.probability] for s in scenarios])
    errors = [x - over_nodes(np.max, x, scenarios, stages)]
    errors.append(over_nodes(np.sum, p * result.w, scenarios, stages))
    for s, point, w, y, z in zip(scenarios, x, result.w, result.y, result.z, strict=True):
        rows = s.constraints
        errors.append(s.F(point) + w + y @ rows.A + z)
        for value, multiplier, limits in ((point, z, s.bounds), (rows.A @ point, y, rows)):
            errors.append(value - np.clip(value + multiplier, limits.lb, limits.ub))
    return max(abs(error).max(initial=0) for error in errors)


def proves_conflict(result, scenarios, stages):
    """The weighted rows exceed their limits at every shared point inside the bounds."""
    weights = result.certificate
    if "scenario" in result:
        scenarios, weights = [scenarios[result.scenario]], [weights]
    lower = over_nodes(np.max, [s.bounds.lb for s in scenarios], scenarios, stages)
    upper = over_nodes(np.min, [s.bounds.ub for s in scenarios], scenarios, stages)
    if (lower > upper).any():
        return True
    jty = np.array([v @ s.constraints.A for s, v in zip(scenarios, weights, strict=True)])
    slope = over_nodes(np.mean, jty, scenarios, stages)
    least = (slope * np.clip(np.where(slope > 0, lower, upper), -1e3, 1e3)).sum()
    for s, v in zip(scenarios, weights, strict=True):
        least -= v @ np.where(v > 0, s.constraints.ub, np.where(v < 0, s.constraints.lb, 0))
    return least > 0


def is_ray(result, scenarios, stages):
    d, x = result.certificate, result.x
    holds = [abs(a - over_nodes(np.max, a, scenarios, stages)).max() < 1e-4 for a in (d, x)]
    for s, step, point in zip(scenarios, d, x, strict=True):
        for matrix, limits in ((np.eye(step.size), s.bounds), (s.constraints.A, s.constraints)):
            for t in (0, 1e4):
                value = matrix @ (point + t * step)
                holds.append((abs(value - np.clip(value, limits.lb, limits.ub)) < 1e-3).all())
    return all(holds) and sum(s.probability * s.F.q @ d[k] for k, s in enumerate(scenarios)) < 0
