"""What the paper proves, checked in NumPy at every outer iteration of the Fortran core."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import nnls

from hybridprox._convex.methods import METHODS
from hybridprox._native.outcomes import Outcome
from hybridprox._papers import table1
from hybridprox._papers.table1_protocols import STATED
from hybridprox.hs_problems import PROBLEMS

C, SIGMA = 2.0, 0.9


def trace(name, method, criterion):
    """The region, and (x, y, x~, y~, r, accepted) in each iteration from one start."""
    protocol = replace(STATED, c=C, sigma=SIGMA, criteria=(criterion,))
    experiment, form, steps = table1.Experiment(protocol, starts=1), table1.PaperForm(name), []

    def record(batch, rows, k):
        arrays = (batch.x, batch.y, batch.x_trial, batch.y_trial, batch.r)
        steps.append([*(a[0].copy() for a in arrays), batch.outcome[0] == Outcome.ACCEPTED])

    starts = next(table1.random_starts(form, experiment))
    assert table1.solve(form, method, experiment, starts, record)[0].outcome == Outcome.SOLVED
    return form.region, steps


def jacobian(region, x):
    blocks = region.jacobians(x, region.values(x))
    return np.vstack([*blocks[:-1], blocks[-1].toarray()])


def sides(criterion, k, r, dx, dy):
    """The two sides of each acceptance inequality, as the papers print them."""
    epsilon, step = 1 / (1 + k / 5), np.hypot(norm(dx), norm(dy))
    v = np.hypot(norm(r - dx / C), norm(dy / C))
    return {
        "4": (norm(r), epsilon**2 / C),
        "5": (norm(r), epsilon**2 / C * step),
        "10": (C * norm(r), SIGMA * step),
        "simplified": (C * norm(r), SIGMA * norm(dx)),
        "footnote-3": (norm(r), SIGMA * max(v, step / C)),
        "classical": (norm(r), epsilon / C * norm(dy)),
        "relative": (2 / C * abs(dx @ r) + r @ r, SIGMA * (dy @ dy) / C**2),
    }[criterion]


@pytest.mark.parametrize("name", ["S215", "S224", "S76", "S51", "HS43"])
@pytest.mark.parametrize(
    ("method", "criterion"), [(m, name) for m, rule in METHODS.items() for name in rule.criteria]
)
def test_accepted_points_meet_their_inequality(name, method, criterion):
    region, steps = trace(name, method, criterion)
    assert any(step[-1] for step in steps)
    for k, (x, y, x_trial, y_trial, r, accepted) in enumerate(steps):
        if not accepted:
            continue
        g = region.values(x_trial) - region.row_upper
        assert y_trial == pytest.approx(np.maximum(y + C * g, 0), abs=1e-10)
        gradient = PROBLEMS[name].objective(x_trial)[1] + y_trial @ jacobian(region, x_trial)
        gradient += METHODS[method].proximal * (x_trial - x) / C
        assert r == pytest.approx(gradient, abs=1e-9)
        left, right = sides(criterion, k, r, x_trial - x, y_trial - y)
        assert left <= right * (1 + 1e-9)


@pytest.mark.parametrize("name", sorted(set(PROBLEMS) - {"S315"}))  # S315 is not convex
@pytest.mark.parametrize(
    ("method", "criterion"),
    [("hybrid", "10"), ("hybrid", "simplified"), ("hybrid-projection", "footnote-3")],
)
def test_distance_to_a_kkt_pair_never_grows(name, method, criterion):
    region, steps = trace(name, method, criterion)
    x_star = PROBLEMS[name].x_star
    active = abs(region.values(x_star) - region.row_upper) < 1e-4
    jty = -PROBLEMS[name].objective(x_star)[1]
    y_star = active * nnls(jacobian(region, x_star).T * active, jty)[0]
    distances = [np.hypot(norm(x - x_star), norm(y - y_star)) for x, y, *_ in steps]
    assert len(distances) > 1
    assert np.diff(distances).max() <= 1e-7


@pytest.mark.parametrize("name", ["S215", "S224", "HS43"])
@pytest.mark.parametrize("method", METHODS)
def test_the_next_centre_is_the_methods_step(name, method):
    _, steps = trace(name, method, next(iter(METHODS[method].criteria)))
    assert any(norm(r) > 1e-6 for *_, r, accepted in steps[:-1] if accepted)
    for (x, y, x_trial, y_trial, r, accepted), following in pairwise(steps):
        z, trial = np.append(x, y), np.append(x_trial, y_trial)
        v = np.append(r, 0 * y) + (z - trial) / C
        expected = {
            "hybrid": z - C * v,  # (8)
            "hybrid-projection": z - v @ (z - trial) / (v @ v) * v,  # (7)
            "relative": np.append(x - C * r, y_trial),
        }.get(method, trial)
        assert not accepted or np.append(*following[:2]) == pytest.approx(expected, abs=1e-10)
