"""What Kaplan and Tichatschke's method adds: approximations, sequences and regularizers."""

from itertools import pairwise

import numpy as np
import obstacle
import parabolic
import pytest
import set_valued
import signorini
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds

import hybridprox as hp


def solve(problem, tol=1e-10, callback=None, **options):
    return hp.solve_vi(**problem, method="generalized", tol=tol, callback=callback, options=options)


@pytest.mark.parametrize(
    ("start", "limit"), [((-2, 0), 0.41191255), ((0.5, 0), 0.35687043), ((2, 3), 0.93943162)]
)
def test_example_2_on_k1(start, limit):
    result = set_valued.solve(start, set_valued.K1)
    assert result.success
    assert 0 <= result.x[0] <= 1
    assert result.x[1] == 0

    # The solve ends at the first solution. With an F that they never solve, the steps go on.
    points, endless = [], {"F": lambda x: x - 7, "x0": start, "bounds": set_valued.K1}
    solve(
        endless,
        1e-10,
        points.append,
        approximations=set_valued.approximation,
        chi=1,
        delta=0,
        maxiter=80,
    )
    assert points[-1] == approx([limit, 0], abs=1e-7)


def test_example_2_on_k2_ends_exactly():
    result = set_valued.solve([2, 3], set_valued.K2)
    assert result.x.tolist() == [1, 0]
    assert result.nit <= 10


def test_example_2_on_shrunken_sets():
    def shrunken(k):
        return set_valued.approximation(k) | {"bounds": Bounds([1 + 0.5**k, 0.5**k])}

    problem = {"F": set_valued.operator, "x0": [2, 3], "bounds": set_valued.K2}
    result = solve(problem, 1e-8, approximations=shrunken, chi=1, delta=lambda k: 0.5**k)
    assert result.success
    assert result.x == approx([1, 0], abs=1e-8)
    assert 20 < result.nit <= 54


@pytest.mark.parametrize(
    ("cells", "error", "contacts"),
    [(32, 5.7469e-3, 109), (64, 5.9914e-4, 421), (128, 2.1544e-4, 1609)],
)
def test_nested_meshes(cells, error, contacts):
    problem = obstacle.nested(cells)
    result = hp.solve_vi(**problem, tol=1e-10)
    u = obstacle.with_boundary(cells, result.x)
    assert abs(u - obstacle.exact(obstacle.radii(cells))).max() == approx(error, rel=1e-4)
    assert (result.x == problem["bounds"].lb).sum() == contacts
    assert result.nfev <= 10


@pytest.mark.parametrize("method", ["hybrid", "interior", "generalized"])
def test_obstacle_on_a_line(method):
    x, edge = np.linspace(-1, 1, 1025)[1:-1], 1 - 0.5**0.5
    stencil = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(1023, 1023))
    result = hp.solve_vi(
        hp.Affine(stencil, 0 * x), 0 * x, bounds=Bounds(0.5 - x**2), method=method, tol=1e-10
    )
    assert result.x == approx(
        np.where(abs(x) <= edge, 0.5 - x**2, 2 * edge * (1 - abs(x))), abs=2e-6
    )


@pytest.mark.parametrize(
    ("chi", "steps"), [(1, (45, 29, 25)), (0.1, (10, 8, 7)), (0.01, (5, 4, 4))]
)
def test_signorini_under_three_regularizers(chi, steps):
    problem, mass, exact = signorini.discretise(16)
    full = problem["F"].M + mass
    kernel = {"regularizer": mass, "subspace": np.ones(exact.size)}
    for h, reference in zip(
        ({"regularizer": full}, {"regularizer": mass}, kernel), steps, strict=True
    ):
        result = solve(problem, chi=chi, delta=lambda k: 1e-3 * 0.1**k, gram=full, **h)
        assert result.success
        assert abs(result.x - exact.ravel()).max() == approx(5.12e-4, rel=1e-2)
        assert reference / 2 <= result.nit <= 2 * reference


@pytest.mark.parametrize("load", [0, 1])
def test_the_mean_moves_by_the_load_under_kernel_regularization(load):
    problem, mass, exact = signorini.discretise(8, load)
    means = []
    kernel = {"regularizer": mass, "subspace": np.ones(exact.size), "chi": 0.1, "delta": 0}
    result = solve(problem, 1e-8, lambda x: means.append((mass @ x).sum() / 2), maxiter=3, **kernel)
    assert result.success == (load == 0)
    assert means == approx([8, 13, 18] if load else [3])


@pytest.mark.parametrize("method", ["hybrid", "generalized"])
def test_signorini_without_a_solution(method):
    result = hp.solve_vi(**signorini.discretise(8, 1)[0], method=method)
    assert result.status is hp.Status.UNBOUNDED
    assert result.certificate == approx(np.ones(result.x.size), abs=1e-5)


@pytest.mark.parametrize(("chi", "steps"), [(0.2, 12), (0.01, 4)])
def test_parabolic(chi, steps):
    problem, regularizer, exact = parabolic.discretise(16)
    result = solve(problem, 1e-8, chi=chi, regularizer=regularizer)
    assert abs(result.x - exact.ravel()).max() == approx(5.56e-4, rel=1e-2)
    assert result.nit <= 2 * steps


@pytest.mark.parametrize("hess", [None, lambda x: np.diag(np.cosh(x))])
def test_steps_with_a_regularizer_that_is_not_quadratic_satisfy_2_2(hess):
    F, points, chi = hp.Affine([[0, 1], [-1, 0]], [-1, 2]), [np.array([0.5, 3])], [2, 1, 0.05]
    problem = {"F": F, "x0": points[0], "bounds": Bounds(0)}
    result = solve(
        problem,
        1e-8,
        points.append,
        chi=chi,
        delta=1e-9,
        regularizer=np.sinh,
        regularizer_hess=hess,
    )
    assert result.x == approx([2, 1])
    for k, (old, new) in enumerate(pairwise(points[:-1])):
        residual = F(new) + chi[min(k, 2)] * (np.sinh(new) - np.sinh(old))
        assert abs(np.minimum(new, residual)).max() <= 1e-9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chi": [1, 0]}, "chi"),
        ({"delta": lambda k: -1}, "delta"),
        ({"regularizer": [[1, 1], [0, 1]]}, "symmetric"),
        ({"subspace": np.ones(3)}, "subspace"),
        ({"approximations": [{"Q": np.copy}]}, "may have the keys"),
        ({"approximations": [{"F": np.copy, "x0": [1]}]}, "give it a 'prolong'"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        solve({"F": np.copy, "x0": [1, 1]}, **options)
