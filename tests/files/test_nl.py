"""`read_nl`: the segments, the refusals, damaged files, and the choice of the solver."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from nl_files import FORMS, Model, content_of
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal

import hybridprox as hp

KINDS = [["0", -1.0, 2.0], ["1", 3.0], ["2", -4.0], ["3"], ["4", 5.0]]
SUFFIXES = [["S", 0, 1, "priority"], [2, 7], ["S", 5, 2, "scaling_factor"], [0, 0.5], [1, 2.0]]
FULL = Model(
    5,
    ("sum", ("^", "v5", 2), "v1", 1.5),
    [("sin", "v0"), 0, ("*", "v5", "v2"), 2.0, ("if", ("<", "v0", 1), "v1", 100_000)],
    [("exp", "v0")],
    {("V", 5): {1: 2.0}, ("J", 1): {3: 1.0, 4: 0.0}, ("G", 0): {2: -1.0}},
    KINDS,
    KINDS[::-1],
    more=[*SUFFIXES, ["x", 2], [1, 0.5], [4, -2.0], ["d", 1], [2, 3.0]],
)
SMALL = Model(2, ("^", "v0", 2), [("sin", "v1")])


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.nl", **keywords):
        (tmp_path / name).write_bytes(content.content() if isinstance(content, Model) else content)
        return hp.read_nl(tmp_path / name, **keywords)

    return read


def assert_is_full(model):
    lower, upper = [-1, -inf, -4, -inf, 5], [2, 3, inf, inf, 5]
    assert_array_equal([model.bounds.lb, model.row_lower[::-1]], [lower, lower])
    assert_array_equal([model.bounds.ub, model.row_upper[::-1]], [upper, upper])
    assert_array_equal([model.x0, model.duals0], [[0, 0.5, 0, 0, -2], [0, 0, 3, 0, 0]])
    assert model.objective([0, 1, 2, 3, 4]) == 9.5
    assert_array_equal(model.rows([0, 1, 2, 3, 4]), [0, 3, 6, 2, 1])


def with_header(model, line, place, count):
    header = model.header()
    header[line - 1][place] = count
    return content_of(header, model.document())


@pytest.mark.parametrize("form", FORMS)
def test_limits_starts_duals_and_suffixes(read, form):
    assert_is_full(read(FULL.content(form)))
    assert_is_full(read(gzip.compress(FULL.content(form)), "a.nl.gz"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " \t# é\n"])
def test_files_as_people_save_them(read, encoding, end):
    text = FULL.content().decode().replace("\n", end)
    for variant in (text, text.rstrip(), text + end * 2, text.replace(f"{end}C", f"{end * 2} C")):
        assert_is_full(read(variant.encode(encoding)))


def test_numbers_are_rounded_correctly(read):
    random = np.random.default_rng(0)
    values = random.normal(size=400) * 10.0 ** random.integers(-25, 25, 400)
    words = [f"{v:.{k % 19}{'efg'[k % 3]}}" for k, v in enumerate(values)]
    words += ["+1", ".5", "-5.", "1E+2", "4.9e-324", "1.7976931348623157e308", "9007199254740993"]
    start = [["x", len(words)], *map(list, enumerate(words))]
    assert read(Model(len(words), more=start)).x0.tolist() == [*map(float, words)]


def test_names(read, tmp_path):
    assert read(SMALL).variable_names == ["x[0]", "x[1]"]
    (tmp_path / "a.col").write_bytes("p['é a']\r\nq\r\n".encode("utf-8-sig"))
    (tmp_path / "a.row").write_text("balance\ncost\n")
    model = read(gzip.compress(SMALL.content()), "a.NL.gz")
    assert (model.name, model.variable_names, model.row_names) == (
        "a",
        ["p['é a']", "q"],
        ["balance"],
    )
    with pytest.warns(UserWarning, match=r"\.col file does not fit"):
        assert read(Model(3, 0, [0])).variable_names[2] == "x[2]"


def test_the_first_of_several_objectives(read):
    with pytest.warns(UserWarning, match="several objectives"):
        model = read(with_header(replace(SMALL, more=[["O", 1, 1], ["v", 1]]), 2, 2, 2))
    assert (model.objective([3, 1]), model.maximize) == (9, False)


REFUSALS = {
    "2 integer variables.*relax=True": with_header(SMALL, 7, 1, 2),
    "line 6: imported functions": with_header(SMALL, 6, 1, 1),
    "line 2: logical constraints": with_header(SMALL, 2, 5, 1),
    "line 11: an imported function": replace(SMALL, more=[["F", 0, 1, -1, "gamma"]]),
    "a logical constraint": replace(SMALL, more=[["L", 0]]),
    "special ordered sets": replace(SMALL, more=[["S", 0, 1, "sosno"], [0, 1]]).content(">"),
    "MPEC": replace(SMALL, limits=[["5", 1, 1]]),
    "operator mod": Model(1, (4, "v0", 2)),
    "piecewise-linear": Model(1, (64, "v0")),
    "operator o93": Model(1, (93, "v0", 2)),
    "no variables": with_header(SMALL, 2, 0, 0),
    "not an NL file": b"NAME a\n",
    "variant z of the binary format": b"z" + SMALL.content("<")[1:],
    "arithmetic other than IEEE": SMALL.content("<").replace(b"0 0 1 1", b"0 0 4 1"),
    "variable 1 is used before": Model(1, 0, defined=["v1"]),
    "count 1 is out of range": Model(1, 0, [0], ["v0"], {("J", 0): {1: 1.0}}),
    "given before": replace(SMALL, more=[["C", 0], ["v", 0]]),
    "more than one row": Model(2, None, [0, 0], limits=[["5", 1, 1]] * 2),
    "limits of variable 0": Model(1, 0, bounds=[["0", 1.0, 0.0]]),
    "starting value is infinite": replace(SMALL, more=[["x", 1], [0, inf]]),
    "linear term is infinite": replace(SMALL, terms={("G", 0): {0: inf}}),
    "malformed": Model(1, np.nan),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(read, message):
    with pytest.raises(ValueError, match=rf"a\.nl.*{message}"):
        read(REFUSALS[message])


def test_relax_and_max_bytes(read):
    assert read(with_header(SMALL, 7, 1, 2), relax=True).kind == "nlp"
    with pytest.raises(ValueError, match="size limit"):
        read(gzip.compress(SMALL.content() + b"\n" * 10**5), max_bytes=10**4)


@pytest.mark.parametrize("count", [10**6, 2**31 - 1, 2**32 + 1, 10**17, 10**30, -1])
def test_huge_counts(read, count):
    contents = [with_header(SMALL, *at, count) for at in ((2, 0), (2, 1), (2, 2), (8, 0), (10, 0))]
    for lines in (["x", count], ["k", count], ["J", 0, count], ["S", 0, count, "name"]):
        contents.append(replace(SMALL, more=[lines]))
    contents.append(replace(SMALL, more=[["C", 0], ["o", 54], [count]]))
    for content in contents:
        with pytest.raises(ValueError, match=r"a\.nl"):
            read(content)


def test_nesting_a_million_deep(read):
    nested = b"o15\no16\n" * 500_000 + b"v0\n"
    model = read(Model(1, ("^", "v0", 2)).content().replace(b"v0\n", nested))
    assert (model.objective([3]), model.gradient([3]), model.hessian([3], [])[0, 0]) == (9, 6, 2)


@pytest.mark.parametrize("form", FORMS)
def test_truncation(read, form):
    """Text at every line, and binary at every byte."""
    content = FULL.content(form)
    for end in range(len(content)):
        if form != "text" or (b"\n" in content[end - 1 : end + 1] and end < len(content) - 1):
            with pytest.raises(ValueError, match=r"a\.nl"):
                read(content[:end])


@pytest.mark.parametrize("form", FORMS)
def test_complementarity(read, form):
    rows = [("-", ("exp", "v0"), 2), ("+", "v0", "v1"), ("-", "v2", "v0")]
    limits, bounds = [["5", 1, 1], ["5", 3, 2], ["4", 1.0]], [["2", 0.0], ["0", 0.0, 1.0], ["3"]]
    model = read(Model(3, None, rows, limits=limits, bounds=bounds).content(form))
    assert model.kind == "mcp"
    assert_allclose(model.solve().x, [np.log(2), 0, 1 + np.log(2)], atol=1e-6)


@pytest.mark.parametrize("objective", ["v0", ("^", "v0", 2), ("exp", "v0"), None])
def test_constants_in_rows(read, objective):
    rows, limits = (
        [("+", "v0", 3), 1.0],
        [["0", 5.0, 5.0 if objective is None else 9.0], ["1", 2.0]],
    )
    result = read(Model(1, objective, rows, limits=limits)).solve()
    assert result.success
    assert_allclose(result.x, 2, atol=1e-5)


@pytest.fixture
def pyo():
    return pytest.importorskip("pyomo.environ")


def written(model, folder):
    model.write(str(folder / "a.nl"), io_options={"symbolic_solver_labels": True})
    return hp.read_nl(folder / "a.nl")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("kind", "solver", "objective", "x", "fun", "dual"),
    [
        ("lp", "solve_qp", lambda x, y, _: x + 2 * y + 7, [2, 0], 9, 1),
        ("qp", "solve_qp", lambda x, y, _: x**2 + y * y + 7, [1, 1], 9, 2),
        ("qp", "minimize", lambda x, y, _: 9 * x + 20 * y - x**2, [2, 0], 14, 5),
        ("nlp", "minimize", lambda x, y, exp: exp(x) + exp(y), [1, 1], 2 * np.e, np.e),
    ],
)
def test_pyomo_models(pyo, tmp_path, monkeypatch, sign, kind, solver, objective, x, fun, dual):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3), initialize=1), pyo.Var(bounds=(0, 3), initialize=1)
    m.total = pyo.Expression(expr=m.x + m.y + 1)
    m.demand = pyo.Constraint(expr=(3, m.total, 5))
    if kind == "nlp":
        m.shared = pyo.Expression(expr=m.x * m.y + m.x)
        m.slack = pyo.Constraint(expr=m.shared**2 + m.shared <= 50)
    m.cost = pyo.Objective(expr=sign * objective(m.x, m.y, pyo.exp), sense=sign)
    other = ({"solve_qp", "minimize"} - {solver}).pop()
    monkeypatch.delattr(f"hybridprox._files.nl_model.{other}")
    model = written(m, tmp_path)
    result = model.solve(tol=1e-8)
    assert (model.kind, model.maximize, result.success) == (kind, sign < 0, True)
    assert_allclose(result.x[np.argsort(model.variable_names)], x, atol=1e-6)
    found = result.fun, result.duals[model.row_names.index("demand")]
    assert_allclose(found, [sign * fun, sign * dual], atol=1e-6)


def test_pyomo_complementarity(pyo, tmp_path):
    from pyomo.mpec import Complementarity, complements

    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.first = Complementarity(expr=complements(m.x >= 0, m.x**3 + m.y >= 8))
    m.second = Complementarity(expr=complements(m.y >= 0, m.x + m.y >= 1))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    model = written(m, tmp_path)
    x = dict(zip(model.variable_names, model.solve().x, strict=True))
    assert model.kind == "mcp"
    assert_allclose([x["x"], x["y"], x["second.bv"]], [2, 0, 1], atol=1e-5)
