"""The values and derivatives of NL models, against casadi's and against formulas."""

import functools
import operator
import pickle
import random as randomness

import numpy as np
import pytest
from nl_files import BINARY, FORMS, LISTS, UNARY, Model, random_model, within_domain
from numpy.testing import assert_allclose, assert_array_equal

from hybridprox._files.nl import model_from
from hybridprox._native import tape

casadi = pytest.importorskip("casadi")
OPERATORS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "^": operator.pow, "<": operator.lt, "<=": operator.le, "==": operator.eq, ">=": operator.ge,
    ">": operator.gt, "!=": operator.ne, "neg": operator.neg, "abs": casadi.fabs,
    "or": casadi.logic_or, "and": casadi.logic_and, "not": casadi.logic_not, "if": casadi.if_else,
    "min": casadi.fmin, "max": casadi.fmax, "sum": operator.add,
}  # fmt: skip


def read(model, form="text"):
    return model_from(model.content(form), "a", False)


def by_casadi(model):
    x, y = casadi.SX.sym("x", model.n), casadi.SX.sym("y", len(model.rows))
    v = casadi.vertsplit(x)

    def value(e, owner=None):
        if isinstance(e, tuple):
            function = OPERATORS.get(e[0]) or getattr(casadi, e[0])
            operands = [*map(value, e[1:])]
            e = functools.reduce(function, operands) if e[0] in LISTS else function(*operands)
        e = v[int(e[1:])] if isinstance(e, str) else casadi.SX(e)
        return sum((a * v[j] for j, a in model.terms.get(owner, {}).items()), e)

    for j, e in enumerate(model.defined, model.n):
        v.append(value(e, ("V", j)))
    f = value(model.objective, ("G", 0))
    g = casadi.vertcat(casadi.SX(0, 1), *(value(e, ("J", i)) for i, e in enumerate(model.rows)))
    hessian = casadi.hessian(f + casadi.dot(y, g), x)[0]
    outputs = [f, casadi.gradient(f, x), g, casadi.jacobian(g, x), hessian]
    return casadi.Function("all", [x, y], outputs)


def everything(model, x, y):
    matrices = model.jacobian(x).toarray(), model.hessian(x, y).toarray()
    return model.objective(x), model.gradient(x), model.rows(x), *matrices


def assert_agree(model, form, points):
    ours, theirs = read(model, form), by_casadi(model)
    for x in np.array(points, float):
        y = np.cos(np.arange(len(model.rows)) + x[0])
        for a, b in zip(everything(ours, x, y), theirs(x, y), strict=True):
            assert_allclose(np.ravel(a), b.full().ravel(), 1e-10, 1e-11, equal_nan=False)


@pytest.mark.parametrize("name", [*UNARY, *BINARY, *LISTS])
def test_operator(name):
    a, b = ("*", "v0", "v1"), ("+", "v1", ("sin", "v0"))
    if name in UNARY:
        rows = [within_domain(name, e) for e in (a, "v0", 0.3, ("neg", b))]
    else:
        rows = [(name, *pair) for pair in ((a, b), (a, a), (a, 1.5), (1.5, b), (0.5, 3))]
        rows += [(name, a), (name, b, 0.9, a, "v0")] * (name in LISTS)
        rows += [(name, ("<", "v0", 1), ("<", "v1", 1))] * (name in ("and", "or"))
    for form in FORMS:
        assert_agree(Model(2, rows[0], rows), form, [[0.3, 0.7], [1.9, 1.2], [0.4, 2.1]])


@pytest.mark.parametrize("seed", range(60))
def test_random_expressions_with_shared_defined_variables(seed):
    model = random_model(randomness.Random(seed))
    assert_agree(model, FORMS[seed % 3], np.random.default_rng(seed).uniform(-2, 2, (3, model.n)))


def test_powers_at_zero_and_below():
    rows = [("^", "v0", power) for power in (0, 1, 2, 3, 4.0, 70_000)]
    assert_agree(Model(1, 0, rows), "<", [[0], [-0.5], [1e-200]])


@pytest.mark.parametrize("form", FORMS[:2])
def test_casadi_reads_the_same_file(form, tmp_path):
    rows = [("sum", ("sin", "v0"), ("*", "v0", "v1"), 2), ("exp", "v1")]
    limits = {"limits": [["0", -1.0, 2.0], ["4", 3.0]], "bounds": [["1", 4.0], ["2", -5.0]]}
    model = Model(2, ("^", "v0", 2.0), rows, [], {("J", 1): {0: 2.5}}, **limits)
    model.more = [["x", 1], [1, 0.25]]
    (tmp_path / "a.nl").write_bytes(model.content(form))
    theirs, ours = casadi.NlpBuilder(), read(model, form)
    theirs.import_nl(str(tmp_path / "a.nl"))
    values = casadi.Function("g", theirs.x, [casadi.vertcat(theirs.f, *theirs.g)])(0.3, 0.7)
    assert_allclose([ours.objective([0.3, 0.7]), *ours.rows([0.3, 0.7])], values.full().ravel())
    assert_array_equal([ours.bounds.lb, ours.bounds.ub], [theirs.x_lb, theirs.x_ub])
    assert_array_equal([ours.row_lower, ours.row_upper], [theirs.g_lb, theirs.g_ub])
    assert_array_equal(ours.x0, theirs.x_init)


@pytest.mark.parametrize("bad", [("sqrt", "v0"), ("*", "v0", "v1"), ("log", -1.0), ("/", "v0", 0)])
def test_a_branch_that_is_not_taken_may_be_nan(bad):
    cube = ("^", "v0", 3)
    rows = [("if", (">", "v0", 0), bad, cube), ("if", ("<", "v0", 0), cube, bad)]
    rows.append(("if", 1, ("if", 0, bad, cube), bad))
    model = read(Model(1, rows[0], rows, [("log", "v0")]))
    found = np.concatenate(everything(model, [-2], [1, 1, 1]), axis=None)
    assert_allclose(found, [-8, 12, -8, -8, -8, 12, 12, 12, -48])


@pytest.mark.parametrize("name", ["min", "max"])
def test_nan_is_not_hidden_by_min_or_max(name):
    model = read(Model(1, rows=[(name, ("log", "v0"), 1), (name, 1, ("log", "v0"))]))
    assert np.isnan(model.rows([-1])).all()


def test_a_defined_variable_is_evaluated_once():
    defined = [("/", ("+", ("abs", f"v{j}"), ("abs", f"v{j}")), 2) for j in range(200)]
    model = read(Model(1, ("^", "v200", 2), defined=defined))
    assert_allclose(np.concatenate(everything(model, [3], []), axis=None), [9, 6, 2])


def test_equal_subexpressions_are_evaluated_once():
    e = ("exp", ("*", "v0", ("+", "v1", 1)))
    unlike = [("*", "v0", ("+", "v1", 2)), ("*", "v0", ("-", 1, "v1")), ("*", ("+", "v0", "v1"), 1)]
    model = Model(2, ("*", e, e), [e, e, ("-", e, e), *(("exp", other) for other in unlike)])
    assert list(read(model).expressions.operations).count(UNARY["exp"]) == 4
    assert_agree(model, "text", [[0.3, 0.7]])


def test_a_hessian_beyond_the_limit_is_estimated(monkeypatch):
    monkeypatch.setattr(tape, "MAX_PRODUCTS", 100)
    terms = [("exp", ("-", f"v{j}", 1)) for j in range(20)]
    squares = [("^", f"v{j}", 2) for j in range(20)]
    model = read(Model(20, ("sum", ("log", ("sum", *terms)), *squares)))
    with pytest.raises(MemoryError, match="Hessian would take over"):
        model.hessian(model.x0, [])
    assert_allclose(model.solve().x, -1 / 40, atol=1e-5)


def test_results_are_the_callers_and_a_used_model_can_be_pickled():
    model = read(random_model(randomness.Random(5)))
    x, y = model.x0 + 0.3, np.ones(model.partners.size)
    expected = everything(model, x, y)
    for matrix in (model.jacobian(x), model.hessian(x, y)):
        matrix.data[:], matrix.indices[:] = 0, 0
    model.gradient(x)[:] = model.rows(x)[:] = 0
    np.testing.assert_equal(everything(model, x, y), expected)
    np.testing.assert_equal(everything(pickle.loads(pickle.dumps(model)), x, y), expected)
