import gzip
import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from small_smps import CORE, EXPLICIT, TIME, TWO_BY_TWO, nodes, read_texts, sides, table
from smps_problems import extensive_lp, highs, index
from smps_problems import read as read_public

import hybridprox as hp


@pytest.fixture
def read(tmp_path):
    return partial(read_texts, tmp_path)


def test_independent_entries(read):
    model = read(TWO_BY_TWO)
    assert (model.name, model.stages, model.count) == ("SMALL", [1, 1, 1], 4)
    assert (model.stage_names, model.row_names) == (
        ["T1", "T2", "T3"],
        ["FIRST", "SECOND", "THIRD"],
    )
    assert table(model, sides) == [(0.125, 3, 6), (0.125, 3, 7), (0.375, 5, 6), (0.375, 5, 7)]
    assert nodes(model) == [0, 0, 2, 2] and not model.is_sample
    assert table(read(re.sub("T[23]", "", TWO_BY_TWO)), sides) == table(model, sides)
    result = hp.solve_svi(model.scenarios, model.stages)
    assert model.objective(result.x) == approx(5 + 3 * 6.5) == result.fun


def test_a_period_may_tell_of_a_later_one(read):
    assert nodes(read(TWO_BY_TWO.replace("T3", "T2"))) == [0, 1, 2, 3]


def test_every_kind_of_entry(read):
    model = read(
        "BLOCKS\n BL ALL T2 0.5\n B COST 7 SECOND 2\n B THIRD -1\n RHS COST -100\n RNG FIRST 3\n"
        " UP BND B 9\n LO C -1\n C SPARE 5\n BL ALL T2 0.5\n FX BND A 6\n B COST 8\n"
    )
    first, second = model.scenarios
    assert (first.F.q.tolist(), second.F.q.tolist()) == ([1, 7, 3], [1, 8, 3])
    for scenario, (low, high) in ((first, (0, np.inf)), (second, (6, 6))):
        assert scenario.constraints.A.toarray().tolist() == [[1, 0, 0], [1, 2, 0], [0, -1, 1]]
        assert scenario.constraints.lb.tolist() == [7, 4, 5]
        assert scenario.bounds.lb.tolist() == [low, 0, -1]
        assert scenario.bounds.ub.tolist() == [high, 9, np.inf]
    assert model.objective(np.ones((2, 3))) == 100 + 1 + 7.5 + 3


def test_blocks_keep_what_their_first_outcome_set(read):
    model = read(
        "BLOCKS DISCRETE\n BL X T2 .25\n RHS SECOND 1\n RHS THIRD 2\n BL X T2 .25\n RHS THIRD 8\n"
        " BL X T2 0\n RHS THIRD 0\n BL X T2 .5\n RHS SECOND 9\n"
    )
    assert table(model, sides) == [(0.25, 1, 2), (0.25, 1, 8), (0.5, 9, 2)]


@pytest.mark.parametrize(
    ("rule", "values"),
    [("ADD", [(5, 7), (5, 8), (4, 9), (4, 5)]), ("", [(1, 2), (1, 3), (4, 4), (4, 5)])],
)
def test_scenarios_keep_what_their_parent_set(read, rule, values):
    model = read(
        f"SCENARIOS DISCRETE {rule}\n SC S1 'ROOT' 0.1 T2\n RHS SECOND 1\n RHS THIRD 2\n"
        " SC S2 S1 0.2 T3\n RHS THIRD 3\n SC S3 ROOT 0.3 T3\n RHS THIRD 4\n SC S4 ROOT 0.4 T3\n",
        omitted="parent",
    )
    assert table(model, sides) == [
        (p, *v) for p, v in zip((0.1, 0.2, 0.3, 0.4), values, strict=True)
    ]
    assert nodes(model) == [0, 0, 2, 2]


def test_sections_mix_and_sums_add_up(read):
    model = read(
        "INDEP DISCRETE ADD\n RHS THIRD 1 0.5\n RHS THIRD 2 0.5\n"
        "BLOCKS DISCRETE ADD\n BL X T2 0.5\n RHS THIRD 10\n BL X T2 0.5\n RHS THIRD 20\n"
        "INDEP DISCRETE MULTIPLY\n RHS SECOND 0.5 1\n"
    )
    assert table(model, sides) == [(0.25, 2, side) for side in (16, 17, 26, 27)]


def test_explicit_time_orders_the_variables(read):
    model = read("INDEP\n A COST 4 0.5\n A COST 6 0.5\n", time=EXPLICIT)
    assert model.variable_names == ["B", "A", "C"] and nodes(model) == [0, 1]
    assert model.scenarios[1].F.q.tolist() == [2, 6, 3]
    assert model.scenarios[1].bounds.ub.tolist() == [20, np.inf, np.inf]
    assert model.scenarios[1].constraints.A.toarray().tolist() == [[0, 1, 0], [1, 1, 0], [0, 0, 1]]


def test_a_quadratic_core_that_maximises(read):
    core = CORE.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace(
        "ENDATA", "QUADOBJ\n A A -1\n B B -1\nENDATA"
    )
    model = read("INDEP\n A COST 3 T2 0.5\n A COST 9 T2 0.5\n", core=core)
    result = hp.solve_svi(model.scenarios, model.stages)
    assert result.x == approx(np.array([[6, 2, 5]] * 2))
    assert model.objective(result.x) == approx(18 + 2 + 15) == -result.fun


def test_names_with_spaces(read):
    def spaced(text):
        return text.replace("SECOND", "ROW  2").replace("T2 ", "T 2").replace("T2\n", "T 2\n")

    model = read(spaced(TWO_BY_TWO), spaced(CORE), spaced(TIME))
    assert model.row_names[1] == "ROW  2" and table(model, sides)[2] == (0.375, 5, 6)


def test_samples_of_continuous_laws(read):
    stoch = "INDEP NORMAL\n RHS SECOND 4 T2 0.25\nINDEP UNIFORM\n RHS THIRD 2 T2 8\n"
    with pytest.raises(ValueError, match=r"line 3: a NORMAL .* samples=N"):
        read(stoch)
    model = read(stoch, samples=4000, seed=1)
    p, second, third = np.array(table(model, sides)).T
    assert model.is_sample and p == approx(1 / 4000)
    assert (second.mean(), second.std()) == approx((4, 0.5), abs=0.03)
    assert (third.min(), third.mean(), third.max()) == approx((2, 5, 8), abs=0.1)
    same, other = (table(read(stoch, samples=4000, seed=seed), sides) for seed in (1, 2))
    assert same == table(model, sides) != other


@pytest.mark.parametrize("count", [1, 7, 100])
def test_a_sample_of_many_periods_is_a_tree(read, count):
    model = read("INDEP NORMAL\n RHS SECOND 4 1\n RHS THIRD 5 1\n", samples=count)
    p, second, third = np.array(table(model, sides)).T
    assert p.sum() == approx(1) and len(set(third)) == count
    assert len(set(nodes(model))) == len(set(second)) == np.ceil(count**0.5)
    assert (second[nodes(model)] == second).all()


def test_samples_follow_the_probabilities(read):
    model = read(
        "SCENARIOS\n SC A ROOT 0.9 T2\n RHS SECOND 1\n SC B A 0.1 T3\n RHS THIRD 0\n", samples=2000
    )
    assert np.array(table(model, sides)).mean(axis=0)[1:] == approx([1, 4.5], abs=0.1)
    assert set(nodes(model)) == {0}


def test_too_many_scenarios_are_refused_at_once(read):
    entries = [(a, b) for a in "ABC" for b in ("COST", "FIRST", "SECOND", "THIRD")]
    stoch = "INDEP\n" + "".join(f" {a} {b} {v} 0.1\n" for a, b in entries for v in range(10))
    with pytest.raises(ValueError, match=r"small.sto: it has 1000000000000 scenarios.*samples=N"):
        read(stoch)
    assert read(stoch, samples=5).count == 5
    with pytest.raises(MemoryError, match="samples"):
        read(stoch, samples=10**14)


@pytest.mark.parametrize(
    ("stoch", "words"),
    [
        (" RHS SECOND 1 1\n", "line 2: expected INDEP"),
        ("INDEP GAMMA\n", "line 2: 'GAMMA' is not supported"),
        ("BLOCKS LINTR\n", "line 2: 'LINTR' is not supported"),
        ("NODES\n", "line 2: the section NODES"),
        ("INDEP\n RHS NOWHERE 1 1\n", "line 3: unknown row 'NOWHERE'"),
        ("INDEP\n RHS SECOND 1 T9 1\n", "line 3: unknown period 'T9'"),
        ("INDEP\n RHS SECOND 1,5 1\n", "line 3: '1,5' is not a number"),
        ("INDEP\n RHS SECOND 1 -1\n", "line 3: the probability '-1' is negative"),
        ("INDEP\n RHS SECOND 1 0\n", "line 3: no outcome"),
        ("INDEP\n RHS SECOND 1\n", "line 3: expected a column, a row"),
        ("INDEP\n RHS SECOND 1 T2 .5\n RHS SECOND 2 T3 .5\n", "line 4: line 3 gave this another"),
        ("INDEP\n UP BND Z 1 1\n", "line 3: unknown column 'Z'"),
        ("INDEP\n LO BND B 30 1\n", "line 3: .* of 'B' leaves no value"),
        ("INDEP\n RHS SECOND 1e30 1\n", "line 3: .* of 'SECOND' leaves no value"),
        ("INDEP\n UI BND B 3 1\n", "line 3: .*relax=True"),
        ("INDEP NORMAL\n RHS SECOND 1 -1\n", "line 3: the variance is negative"),
        ("INDEP\n A COST 1 1\nBLOCKS\n BL X T2 1\n A COST 2\n", "line 6: .* already random"),
        ("BLOCKS\n A COST 2\n", "line 3: expected a line that starts with BL"),
        ("BLOCKS\n BL X T2 1\n A COST 2\n A COST 3\n", "line 5: .* already given"),
        ("SCENARIOS\n SC A B 1 T2\n", "line 3: unknown parent scenario 'B'"),
        ("SCENARIOS\n SC A ROOT 1 T2\n SC A ROOT 1 T2\n", "line 4: there is a second scenario"),
        ("ENDATA\nINDEP\n", "line 3: there is another section after ENDATA"),
    ],
)
def test_a_bad_stoch_file(read, stoch, words):
    with pytest.raises(ValueError, match=f"small.sto, {words}"):
        read(stoch)


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (TIME.replace("ENDATA\n", ""), "line 5: .* truncated"),
        (TIME.replace("    B", "    Z"), "line 4: unknown column 'Z'"),
        (TIME.replace("    C", "    A"), "line 5: this period starts before"),
        (TIME.replace("T3", "T2"), "line 5: there is a second period"),
        (EXPLICIT.replace("    C         T3\n", ""), "line 14: the column 'C' has no period"),
        ("TIME\nPERIODS\nENDATA\n", "line 3: the file names no period"),
    ],
)
def test_a_bad_time_file(read, time, words):
    with pytest.raises(ValueError, match=f"small.tim, {words}"):
        read(TWO_BY_TWO, time=time)


def test_a_line_cut_after_a_column_named_endata_is_no_end(read, tmp_path):
    read(
        TWO_BY_TWO,
        core=CORE.replace("    C     ", "    ENDATA"),
        time=TIME.replace(" C ", " ENDATA "),
    )
    (tmp_path / "small.sto").write_text(f"STOCH\n{TWO_BY_TWO}    ENDATA")
    with pytest.raises(ValueError, match="line 7"):
        hp.read_smps(tmp_path / "small.sto")


def test_likely_slips_get_a_warning(read):
    with pytest.warns(UserWarning, match="line 3: these probabilities sum to 0.6"):
        assert read("INDEP\n RHS SECOND 1 .3\n RHS SECOND 2 .3\n").scenarios[0].probability == 0.5
    with pytest.warns(UserWarning, match="line 4: 'b' is no column"):
        read("INDEP\n RHS THIRD 1 1\n b SECOND 2 1\n")


def test_finding_the_files(read, tmp_path):
    expected = table(read(TWO_BY_TWO), sides)
    folder = tmp_path / "other place"
    folder.mkdir()
    for old, new in (("cor", "MPS"), ("tim", "time.gz"), ("sto", "stoch")):
        content = (tmp_path / f"small.{old}").read_text().replace("\n", "\r\n").encode("utf-16")
        (folder / f"v1.2.{new}").write_bytes(gzip.compress(content) if "gz" in new else content)
    (tmp_path / "all.smps").write_text("* a list\nother place/v1.2.stoch\nsmall.cor\nsmall.tim\n")
    (tmp_path / "alone.txt").write_bytes((tmp_path / "small.sto").read_bytes())
    others = {"core": tmp_path / "small.cor", "time": tmp_path / "small.tim"}
    for path, keywords in (("other place/v1.2.stoch", {}), ("all.smps", {}), ("alone.txt", others)):
        assert table(hp.read_smps(str(tmp_path / path), **keywords), sides) == expected
    with pytest.raises(FileNotFoundError, match=r"no core file alone\.cor .* --core"):
        hp.read_smps(tmp_path / "alone.txt")
    (tmp_path / "small.tim").unlink()
    with pytest.raises(ValueError, match=r"all\.smps, line 4: there is no file 'small\.tim'"):
        hp.read_smps(tmp_path / "all.smps")
    with pytest.raises(ValueError, match="read_smps"):
        hp.read_mps(tmp_path / "small.sto")


def test_the_example_agrees_with_highs():
    model = hp.read_smps(Path(__file__).parents[2] / "examples/smps/power.sto")
    optimum = highs(extensive_lp(model.scenarios, model.stages))[1]
    assert model.objective(hp.solve_svi(model.scenarios, model.stages).x) == approx(optimum)


@pytest.mark.parametrize(
    ("method", "tol", "error"),
    [("auto", 1e-6, 1e-8), pytest.param("newton", 1e-4, 1e-5, marks=pytest.mark.slow)],
)
def test_public_files(outside_data, method, tol, error):
    folder = outside_data("smps")
    for name, samples, optimum in index(folder):
        with warnings.catch_warnings(action="error"):
            model = read_public(folder, name, samples and 8)
        result = hp.solve_svi(model.scenarios, model.stages, method=method, tol=tol)
        optimum = optimum or highs(extensive_lp(model.scenarios, model.stages))[1]
        assert result.success and (result.method == "extensive") == (method == "auto"), name
        assert model.objective(result.x) == approx(optimum, rel=error), name
