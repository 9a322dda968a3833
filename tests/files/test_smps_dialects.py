"""SMPS as other tools write it, and what is doubtful in it."""

import json
from functools import partial

import numpy as np
import pytest
from small_smps import TIME, TWO_BY_TWO, read_texts, sides, table

import hybridprox as hp
from hybridprox._commands.solve import main

pytestmark = pytest.mark.filterwarnings("error")
#: In the core, SECOND is 4 and THIRD is 5. B omits THIRD.
TREE = (
    "SCENARIOS\n SC A ROOT .5 T2\n RHS SECOND 1\n RHS THIRD 2\n SC B A .5 T2\n RHS SECOND {}\n"
).format


@pytest.fixture
def read(tmp_path):
    return partial(read_texts, tmp_path)


def last(model):
    return sides(model.scenarios[-1])


@pytest.mark.parametrize(("listed", "third"), [(1, 5), (4, 2)])
def test_the_file_shows_what_an_omitted_entry_means(read, listed, third):
    assert last(read(TREE(listed))) == [listed, third]
    assert last(read(TREE(listed), omitted="parent")) == [listed, 2]
    assert last(read(TREE(listed), omitted="core")) == [listed, 5]


@pytest.mark.parametrize("stoch", [TREE(3), TREE(1) + " SC C A 0 T3\n RHS THIRD 5\n"])
def test_a_file_that_does_not_show_it_gets_a_warning(read, stoch):
    with pytest.warns(UserWarning, match='line 6: this scenario omits .* omitted="parent"'):
        assert last(read(stoch))[1] == 2


def test_the_periods_before_a_branch_and_blocks_always_inherit(read):
    stoch = "SCENARIOS\n SC A ROOT .5 T2\n RHS SECOND 1\n SC B A .5 T3\n RHS THIRD 2\n"
    assert last(read(stoch, omitted="core")) == last(read(stoch)) == [1, 2]
    assert last(read("BLOCKS\n BL X T2 .5\n RHS THIRD 2\n BL X T2 .5\n", omitted="core")) == [4, 2]
    with pytest.raises(ValueError, match="omitted"):
        read(stoch, omitted="root")


@pytest.mark.parametrize(("omitted", "cost"), [("parent", 9), ("core", 13.5)])
def test_the_flag(read, tmp_path, omitted, cost):
    read(TREE(3), omitted=omitted)
    stoch, output = str(tmp_path / "small.sto"), tmp_path / "out.json"
    assert main(["solve", stoch, "--omitted", omitted, "--json", str(output)]) == 0
    assert json.loads(output.read_text())["objective"] == pytest.approx(cost)


def test_a_public_file_that_omits_the_cores_entries(outside_data):
    model = hp.read_smps(outside_data("smps") / "wat_10_C_32.stoch")
    result = hp.solve_svi(model.scenarios, model.stages)
    assert model.objective(result.x) == pytest.approx(-2622.062)


def test_comments(read):
    stoch = TWO_BY_TWO.replace("0.5\n", "0.5 $ even odds\n $ a line of its own\n")
    model = read(stoch, time=TIME.replace("T2", "T2 $ spring"))
    assert table(model, sides) == table(read(TWO_BY_TWO), sides)


@pytest.mark.parametrize(
    ("stoch", "words", "values"),
    [
        ("SCENARIOS\n SC A ROOT 1 T2 0.0\n RHS THIRD 1\n", "3: the number after", [4, 1]),
        ("BLOCKS\n BL X T2 1\n RHS THIRD 1\n RHS THIRD 1\n", "5: .* counts once", [4, 1]),
        ("INDEP\n RHS THIRD 1 1\nENDATA\nnotes\n", "5: the text after ENDATA", [4, 1]),
        ("INDEP\n CC THIRD 1 1\n", "3: 'CC' is no column, .* the core calls 'RHS'", [4, 1]),
        (TREE(3).replace("A .5 T2", "A .5 T3") + " RHS THIRD 1\n", "7: .* it branches", [3, 1]),
    ],
)
def test_warnings_name_the_line(read, stoch, words, values):
    with pytest.warns(UserWarning, match=f"small.sto, line {words}"):
        assert last(read(stoch)) == values


@pytest.mark.parametrize("place", ["BND B", "B", "BND B 0", "B 0"])
@pytest.mark.parametrize(
    ("kind", "limits"), [("MI", (-np.inf, 20)), ("PL", (0, np.inf)), ("FR", (-np.inf, np.inf))]
)
def test_random_infinite_bounds(read, place, kind, limits):
    for stoch in ("INDEP\n {} 1\n", "INDEP\n {} T2 1\n", "BLOCKS\n BL X T2 1\n {}\n"):
        bounds = read(stoch.format(f"{kind} {place}")).scenarios[0].bounds
        assert (bounds.lb[1], bounds.ub[1]) == limits


def test_an_infinite_bound_is_one_outcome_among_finite_ones(read):
    model = read("INDEP\n UP BND B 3 .5\n PL BND B .5\n")
    assert [s.bounds.ub[1] for s in model.scenarios] == [3, np.inf]
    with pytest.raises(ValueError, match=r"line 3: bound type MI needs .* REPLACE"):
        read("INDEP MULTIPLY\n MI BND B 1\n")
