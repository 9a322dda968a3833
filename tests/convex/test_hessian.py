"""The assembly of sparse matrices, and the Hessian of the Lagrangian, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from hybridprox._convex.hessian import LagrangianHessian
from hybridprox._convex.objective import Objective
from hybridprox._problem.assembly import Assembly
from hybridprox._problem.hessian_patterns import fills_badly
from hybridprox._problem.matrices import densify
from hybridprox._problem.region import Region

N = 200


def never(x):
    raise AssertionError("fun was called")


class Case:
    """Builds the Hessian at x0, and evaluates it as the solver does."""

    def __init__(self, x0, jac, rows=(), bounds=None, sparsity=None, **given):
        self.objective = Objective(never, jac=jac, **given)
        self.region, self.scale = Region(bounds, rows, x0), np.ones(x0.size)
        self.hessian = LagrangianHessian(self.objective, self.region, sparsity, x0, self.scale)

    def at(self, x, y=()):
        assembly, parts, first = Assembly((self.region.m_nonlinear, x.size)), [], 0
        for rows in self.region.nonlinear:
            parts.append((first, rows.name, rows.raw_jacobian(x, rows.copied_values(x))))
            first += rows.size
        gradient, before = self.objective.jac(x), self.objective.njev
        matrix = self.hessian(x, np.array(y, float), gradient, assembly(parts), self.scale)
        self.calls = self.objective.njev - before
        return densify(matrix)


def quartic(a):
    """The gradient and Hessian of sum((a x)^4) / 4, which both vanish at 0."""
    a = sparse.csr_array(a)
    return lambda x: (a @ x) ** 3 @ a, lambda x: a.T @ sparse.diags_array(3 * (a @ x) ** 2) @ a


def path(n):
    return sparse.eye_array(n - 1, n) - 2 * sparse.eye_array(n - 1, n, k=1)


def grid(k):
    line = sparse.eye_array(k)
    return sparse.vstack([sparse.kron(path(k), line), sparse.kron(line, path(k))])


def arrow(n):
    return sparse.hstack([path(n - 1), np.ones((n - 2, 1))])


def random_graph(n):
    ends = np.random.default_rng(0).integers(n, size=4 * n)
    return sparse.csr_array((np.ones(4 * n), (np.arange(4 * n) // 2, ends)), (2 * n, n))


def point(n=N):
    return np.random.default_rng(1).uniform(0.5, 1.5, n)


def assert_close(estimate, exact, tolerance=1e-5):
    exact = densify(exact)
    np.testing.assert_allclose(estimate, exact, rtol=0, atol=tolerance * abs(exact).max())


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr", "lil", "dok"])
def test_assembly_sums_and_stacks_every_format(form, kind):
    random, assembly = np.random.default_rng(0), Assembly((10, 6))
    masks, results = random.random((3, 4, 6)) < 0.4, []
    convert = getattr(sparse, f"{form}_{kind}")
    for _ in range(2):
        a, b, c = masks * random.normal(size=masks.shape)
        row = random.normal(size=6)
        parts = [convert(a), b, convert(c), row, list(row)]
        results.append(assembly([(k, "f", m) for k, m in zip((0, 0, 4, 8, 9), parts, strict=True)]))
        assert_close(results[-1].toarray(), np.vstack([a + b, c, row, row]), 1e-15)
    assert results[0] is results[1]
    assert results[0].indices.dtype == results[0].indptr.dtype == np.intc


@pytest.mark.parametrize("convert", [np.array, sparse.csr_array])
def test_assembly_grows_only_for_a_new_entry(convert):
    assembly, other = Assembly((2, 2)), (0, "g", sparse.coo_array([[0, 0], [0, 5]]))
    first = assembly([(0, "f", convert([[1.0, 0], [0, 0]])), other])
    second = assembly([(0, "f", convert([[0.0, 2], [0, 0]])), other])
    assert second is not first and second.data.tolist() == [0, 2, 5]
    assert assembly([(0, "f", convert([[3.0, 0], [0, 0]])), other]) is second
    assert second.data.tolist() == [3, 0, 5]


def test_assembly_takes_duplicates_stored_zeros_and_indices_changed_in_place():
    raw = sparse.csr_array(([1.0, 0, 2], [2, 0, 2], [0, 3]), (1, 3))
    assembly = Assembly((1, 3))
    assert assembly([(0, "f", raw)]).data.tolist() == [0, 3]
    raw.indices[0] = 1
    assert assembly([(0, "f", raw)]).data.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match=r"f must return shape \(1, 3\)"):
        assembly([(0, "f", np.ones((3, 1)))])


@pytest.mark.parametrize(
    ("a", "colours"), [(sparse.eye_array(N), 1), (path(N), 3), (arrow(N), 4), (grid(20), 7)]
)
@pytest.mark.parametrize("is_known", [False, True])
def test_a_pattern_is_found_from_a_start_where_the_hessian_vanishes(a, colours, is_known):
    (jac, hess), x = quartic(a), point(a.shape[1])
    case = Case(0 * x, jac, sparsity=sparse.tril(hess(x)) if is_known else None)
    assert case.hessian.sparse and not case.hessian.is_omitted.any()
    assert_close(case.at(x), hess(x))
    assert case.calls == colours


@pytest.mark.parametrize("a", [path(N), arrow(N), point(400).reshape(20, 20)])
def test_products_give_the_exact_hessian(a):
    (jac, hess), x = quartic(a), point(a.shape[1])
    case = Case(0 * x, jac, hessp=lambda x, p: hess(x) @ p)
    assert_close(case.at(x), hess(x), 1e-14)
    assert case.objective.njev == 0 and not case.hessian.has_products


def test_a_dense_hessian_is_given_up_in_few_calls():
    (jac, hess), x = quartic(np.vstack([np.eye(N), np.ones(N)])), point()
    case = Case(x, jac)
    assert case.hessian.is_empty and case.hessian.is_omitted.tolist() == [1]
    assert case.objective.njev < 20
    row = NonlinearConstraint(np.sum, 0, 1, jac, lambda x, y: aslinearoperator(y[0] * hess(x)))
    hessian = Case(x, np.ones_like, [row]).hessian
    assert hessian.has_products and hessian.is_omitted.tolist() == [0, 1]
    product = hessian.multiply(x, np.array([2.0]), np.ones(N), jac(x)[None], np.ones(N), x)
    assert_close(product, 2 * hess(x) @ x, 1e-14)


def test_a_random_graph_is_refused_and_a_grid_is_not():
    edges, plane = random_graph(20000), grid(150)
    assert fills_badly(sparse.csr_array(edges.T @ edges, dtype=bool))
    assert not fills_badly(sparse.csr_array(plane.T @ plane, dtype=bool))
    case = Case(np.zeros(20000), quartic(edges)[0])
    assert case.hessian.is_omitted.tolist() == [1] and case.objective.njev < 20


@pytest.mark.parametrize("convert", [np.asarray, sparse.csc_array])
def test_each_source_is_used_estimated_or_left(convert):
    a, x = np.vstack([path(N).toarray(), np.ones(N)]), point()
    rows = [
        LinearConstraint(np.ones(N), 0, 1),
        NonlinearConstraint(lambda x: x @ x, 0, 1, lambda x: 2 * x),
        NonlinearConstraint(
            lambda x: (a @ x) ** 3, 0, 1, lambda x: convert(3 * (a @ x)[:, None] ** 2 * a)
        ),
        NonlinearConstraint(lambda x: x[0] ** 2, 0, 1),
    ]
    case, y = Case(0 * x, np.exp, rows, hess=lambda x: np.diag(np.exp(x))), point(N + 3) - 1
    assert np.flatnonzero(case.hessian.is_omitted).tolist() == [N + 1, N + 2]
    exact = np.diag(np.exp(x) + 2 * y[0]) + a[:-1].T * (6 * y[1:N] * (a[:-1] @ x)) @ a[:-1]
    for _ in range(5):
        assert_close(case.at(x, y), exact)
    assert case.hessian.sparse and case.objective.nhev == 6


def test_a_constant_gradient_costs_nothing_until_it_changes():
    case = Case(np.zeros(N), lambda x: 1 + np.maximum(x - 2, 0))
    assert not case.hessian.is_empty and case.hessian.sparse and not case.hessian.is_omitted.any()
    for _ in range(5):
        assert not case.at(point()).any() and case.calls == 0
    assert_close(case.at(2 + point()), np.eye(N))


def test_entries_that_appear_later_join_the_pattern():
    a = sparse.csr_array(path(N))
    case = Case(np.zeros(N), lambda x: x + np.maximum(a @ x - 1, 0) @ a)
    for _ in range(4):
        estimate = case.at(np.full(N, -5.0))
    assert_close(estimate, sparse.eye_array(N) + a.T @ a)


def test_steps_stay_inside_the_bounds_and_resolve_a_logarithm():
    x, lower, upper, (coupled, hess) = point(), np.zeros(N), np.full(N, 2.0), quartic(path(N))
    x[[3, 10, 20]], upper[20] = (1e-12, 2, 0), 0

    def jac(x):
        assert (lower <= x).all() and (x <= upper).all()
        return np.log(x, out=np.full(N, -np.inf), where=x > 0) + coupled(x)

    case, free = Case(x, jac, bounds=Bounds(lower, upper)), lower < upper
    exact = (hess(x).toarray() + np.diag(1 / np.where(free, x, 1))) * np.outer(free, free)
    for _ in range(4):
        np.testing.assert_allclose(case.at(x), exact, rtol=1e-3, atol=1e-5)
    assert case.calls == 3 + 2


def test_single_precision_gets_longer_steps():
    (jac, hess), x = quartic(path(N)), point()
    assert_close(Case(x, lambda x: jac(x).astype(np.float32)).at(x), hess(x), 1e-2)


def test_a_gradient_from_fun_leaves_the_pending_one_alone():
    buffer, out = np.empty(2), np.empty(2)
    objective = Objective(lambda x: (x @ x, np.multiply(2, x, out=buffer)), jac=True)
    value = objective.value(np.ones(2))
    assert objective.gradient_only(np.zeros(2)).tolist() == [0, 0]
    objective.gradient(np.ones(2), value, None, out)
    assert out.tolist() == [2, 2]


@pytest.mark.parametrize("n", [3, N])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csc_array, sparse.dia_matrix])
def test_a_given_hessian_must_be_symmetric(n, convert):
    (jac, hess), x = quartic(path(n)), point(n)

    def case(spoil):
        return Case(0 * x, jac, hess=lambda x: convert(spoil(hess(x).toarray())))

    with pytest.raises(ValueError, match="hess returned only one triangle"):
        case(np.triu)
    with pytest.raises(ValueError, match="hess returned a matrix that is not symmetric"):
        case(lambda h: h + np.triu(h, 1))
    estimate = case(lambda h: h + 1e-7 * h.max() * np.eye(n, k=2)).at(x)
    assert_close(estimate, hess(x))
    assert (estimate == estimate.T).all()
    assert not case(lambda h: np.diag(np.full(n, np.inf))).at(x).any()
    row = NonlinearConstraint(np.sum, 0, 1, jac, lambda x, y: sparse.tril(y[0] * hess(x)))
    with pytest.raises(ValueError, match=r"hess of constraints\[0\] returned only one triangle"):
        Case(0 * x, np.ones_like, [row])


def test_a_full_hessian_stays_dense():
    case = Case(point(), np.ones_like, hess=lambda x: np.outer(x, x))
    assert not case.hessian.sparse and (case.objective.nhev, case.objective.njev) == (1, 0)
    assert_close(case.at(point()), np.outer(point(), point()), 1e-15)


def test_a_pattern_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"hess_sparsity must have shape \(200, 200\)"):
        Case(point(), np.exp, sparsity=np.eye(3))
