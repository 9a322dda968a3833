import csv
import gzip
import re

import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kkt import proves_infeasibility
from scipy import sparse

import hybridprox as hp

SAMPLE = """\
* every feature of the format
NAME          SAMPLE
OBJSENSE
    MAX
ROWS
 L  LESS
 N  GAIN
 G  MORE
 E  UPWARD
 E  DOWNWARD
 E  EXACT
 N  IGNORED
COLUMNS
    A         GAIN               1.5   LESS                1.
    A         MORE            2.5E-1   IGNORED             9.
    B         GAIN                -2   UPWARD              1.
    C         DOWNWARD            1.   EXACT               1.
    D         EXACT              -1.
    E         LESS                1.
    F         MORE                1.
RHS
    RHS       GAIN               -10   LESS                4.
    RHS       MORE                1.   UPWARD              2.
    RHS       DOWNWARD            3.
RANGES
    RNG       LESS               -2.   MORE                5.
    RNG       UPWARD              1.   DOWNWARD           -1.
BOUNDS
 UP BND       A                   4.
 LO BND       B                  -1.
 PL BND       B
 FR BND       C
 MI BND       D
 UP BND       D                1e+30
 FX BND       E                  0.5
QUADOBJ
    A         A                  -2.
    A         B                   1.
    B         B                  -4.
ENDATA
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("mps") / "model.mps"

    def run(content, **keywords):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hp.read_mps(path, **keywords)

    run.path = path
    return run


def numbers(model):
    rows, n = model.constraints, model.q.size
    hessian = np.zeros((n, n)) if model.P is None else model.P.toarray()
    parts = (
        hessian,
        model.q,
        model.constant,
        rows.A.toarray(),
        rows.lb,
        rows.ub,
        model.bounds.lb,
        model.bounds.ub,
    )
    return [np.asarray(part).tolist() for part in parts]


def numbers_by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    lp, h = highs.getModel().lp_, highs.getModel().hessian_
    a, n, sign = lp.a_matrix_, lp.num_col_, int(lp.sense_.value)
    rows = sparse.csc_array((a.value_, a.index_, a.start_), (lp.num_row_, n)).toarray()
    half = (
        sparse.csc_array((h.value_, h.index_, h.start_), (n, n)).toarray()
        if h.dim_
        else np.zeros((n, n))
    )
    objective = (half + np.tril(half, -1).T, lp.col_cost_, lp.offset_)
    limits = (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)
    return [
        np.asarray(part).tolist()
        for part in (*(sign * np.array(v) for v in objective), rows, *limits)
    ]


def test_every_feature_agrees_with_highs(read):
    model = read(SAMPLE)
    assert numbers(model) == numbers_by_highs(read.path)
    assert (model.name, model.maximize, model.variable_names) == ("SAMPLE", True, list("ABCDEF"))
    assert model.row_names == ["LESS", "MORE", "UPWARD", "DOWNWARD", "EXACT"]
    assert model.objective([1, 1, 0, 0, 0, 0]) == 1.5 - 2 + 10 - 2


def test_real_files(outside_data, read):
    folder = outside_data("qps")
    for entry in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        model = read((folder / entry["file"]).read_bytes())
        assert numbers(model) == numbers_by_highs(read.path), entry["file"]
        result = hp.solve_qp(model.P, model.q, bounds=model.bounds, constraints=model.constraints)
        if entry["expected_status"] == "optimal":
            assert result.success, entry["file"]
            assert model.objective(result.x) == pytest.approx(
                float(entry["expected_objective"]), rel=1e-6, abs=1e-6
            )
        else:
            assert proves_infeasibility(result, model.bounds, model.constraints), entry["file"]


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE.replace("\n", "\r\n"),
        SAMPLE.replace("\n", "\r"),
        SAMPLE.replace("\n", "  \n\n"),
        SAMPLE.rstrip(),
        *(SAMPLE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("* caf\xe9 \x85 x\n" + SAMPLE).encode("latin-1"),
        gzip.compress(SAMPLE.encode("utf-16")),
        re.sub(" +", "\t", SAMPLE),
        re.sub("(?m)^ +", "", SAMPLE),
        SAMPLE.lower(),
        SAMPLE.replace("E-1", "D-1").replace("e+30", "d30"),
        SAMPLE.replace("OBJSENSE\n   ", "OBJSENSE"),
        SAMPLE.replace("RHS  ", "     ").replace("RNG", "   ").replace("BND", "   "),
        SAMPLE.replace("LESS", "A LE").replace("BND", "B D"),
        SAMPLE.replace("QUADOBJ", "QMATRIX\n B A 1"),
        SAMPLE.replace("QUADOBJ", "QSECTION GAIN"),
        SAMPLE.replace("ROWS", "OBJNAME\n GAIN\nROWS\n N  FIRST"),
    ],
    ids=range(20),
)
def test_forms_of_the_same_file(read, content):
    assert numbers(read(content)) == numbers(read(SAMPLE))


def test_a_negative_upper_bound_alone_frees_the_lower(read):
    assert (
        read(SAMPLE.replace("A                   4.", "A                  -4.")).bounds.lb[0]
        == -np.inf
    )


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        (
            "    B         GAIN",
            "    M  'MARKER'  'INTORG'\n    B         GAIN",
            16,
            "integer marker",
        ),
        (" FR BND", " BV BND", 32, "only continuous.*relax=True"),
        (" FR BND", " XX BND", 32, "unknown bound type"),
        ("D         EXACT", "D         EXAKT", 18, "unknown row 'EXAKT'"),
        ("BND       E", "          G", 35, "unknown column 'G'"),
        ("2.5E-1", "2,5E-1", 15, "not a finite number"),
        ("2.5E-1", "   nan", 15, "not a finite number"),
        ("2.5E-1", "1e9999", 15, "not a finite number"),
        ("2.5E-1", " 1_000", 15, "not a finite number"),
        ("ENDATA\n", "", 39, "truncated"),
        ("ENDATA\n", "ENDATA\nROWS\n", 41, "after ENDATA"),
        ("RANGES", "RANGE", 25, "unknown section"),
        ("RANGES", "SOS", 25, "not supported"),
        ("F         MORE", "A         MORE", 20, "already has an entry"),
        (" E  EXACT", " E  MORE", 11, "second row"),
        ("QUADOBJ", "QUADOBJ\n B A 1", 39, "one triangle"),
        ("QUADOBJ", "QMATRIX", 38, "both triangles"),
        (" PL BND       B", " UP BND B -2", 31, "between its bounds"),
    ],
)
def test_faults_are_named_with_their_line(read, old, new, line, words):
    with pytest.raises(ValueError, match=f"line {line}: .*{words}"):
        read(SAMPLE.replace(old, new))


@pytest.mark.parametrize("section", ["ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"])
def test_a_name_on_a_sections_line(read, section):
    named = SAMPLE.replace(f"\n{section}\n", f"\n{section}           RIGHT\n")
    assert named != SAMPLE
    assert numbers(read(named)) == numbers(read(SAMPLE))


@pytest.mark.parametrize(
    ("following", "line"),
    [("RANGES", " OTHER LESS 9"), ("BOUNDS", " OTHER LESS 9"), ("QUADOBJ", " FX OTHER A 9")],
)
def test_the_first_set_is_used(read, following, line):
    with pytest.warns(UserWarning, match="several sets; .* is used, and not 'OTHER'"):
        model = read(SAMPLE.replace(f"\n{following}\n", f"\n{line}\n{following}\n"))
    assert numbers(model) == numbers(read(SAMPLE))


CONTINUED = SAMPLE.replace("    A         MORE", " " * 14 + "MORE")


def with_card_numbers(text):
    return "".join(f"{line:72}{k:08}\n" for k, line in enumerate(text.splitlines()))


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE.replace("-1.\n", "-1. $ a remark\n").replace("N  GAIN", "N  GAIN $profit"),
        SAMPLE.replace("BND       C", "BND       C $free").replace("RANGES", "$ A note\nRANGES"),
        SAMPLE.replace("LESS", "A LE").replace("-1.\n    E", "-1.   $ a long remark\n    E"),
        SAMPLE.replace("LESS", "$LES").replace(" A ", " $ ").replace("BND", "$BD"),
        SAMPLE.replace("QUADOBJ", "SOS\nQUADOBJ"),
        SAMPLE.replace(" G  MORE", "LAZYCONS\n G  MORE\nLAZYCONS 2"),
        SAMPLE.replace("QUADOBJ", "QCMATRIX GAIN\n B A 1"),
        CONTINUED,
        with_card_numbers(CONTINUED.replace("RANGES", "\nRANGES")),
    ],
    ids=range(9),
)
@pytest.mark.filterwarnings("error")
def test_forms_that_other_tools_write(read, content):
    assert numbers(read(content)) == numbers(read(SAMPLE))


def test_qcmatrix_on_the_objective_agrees_with_highs(read):
    model = read(SAMPLE.replace("QUADOBJ", "QCMATRIX GAIN\n B A 1"))
    assert numbers(model) == numbers_by_highs(read.path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("ENDATA\n", "ENDATA\nIMPORTANCES\nA 1\n B 2\n", "41: the text after ENDATA is ignored$"),
        ("RHS\n", " F MORE 1\n A LESS 1\nRHS\n", r"21: .* counts once \(and 1 more like it\)"),
        ("RANGES\n", " RHS MORE 1\nRANGES\n", "25: .* counts once"),
    ],
)
def test_what_is_ignored_gets_a_warning(read, old, new, words):
    with pytest.warns(UserWarning, match=f"model.mps, line {words}"):
        model = read(SAMPLE.replace(old, new))
    assert numbers(model) == numbers(read(SAMPLE))


def test_a_column_first_named_in_bounds(read):
    with pytest.warns(UserWarning, match="line 36: 'G' is not in COLUMNS"):
        model = read(SAMPLE.replace("QUADOBJ", " LO BND G 3\n UP BND G 4\nQUADOBJ\n G G -1"))
    assert model.variable_names[-1] == "G" and np.ravel(model.bounds.lb)[-1] == 3
    assert numbers(model) == numbers_by_highs(read.path)


def test_a_blank_name_continues_a_skipped_set(read):
    with pytest.warns(UserWarning, match="several sets"):
        model = read(
            SAMPLE.replace("RANGES", "    OTHER     LESS 9\n              EXACT 9\nRANGES")
        )
    assert numbers(model) == numbers(read(SAMPLE))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("QUADOBJ", "QCMATRIX LESS", "36: quadratic constraints"),
        ("RANGES\n", " RHS MORE 2\nRANGES\n", "25: this row already has an entry"),
        (" FR BND       C", " FR C 0", "32: unknown column '0'"),
        ("ENDATA\n", "ENDATA\nNAME again\nQMATRIX\n", "42: there is another section"),
    ],
)
def test_what_would_change_the_model_is_refused(read, old, new, words):
    with pytest.raises(ValueError, match=f"line {words}"):
        read(SAMPLE.replace(old, new))


def test_objsense_overrules_the_comment(read):
    assert read("*SENSE:Minimize\n" + SAMPLE).maximize
    assert not read("*SENSE:Maximize\n" + SAMPLE.replace("MAX", "MIN")).maximize


def test_size_limit_and_damaged_gzip(read):
    for content in (SAMPLE, gzip.compress(b" " * 10**6)):
        with pytest.raises(ValueError, match="size limit of 500 bytes"):
            read(content, max_bytes=500)
    with pytest.raises(ValueError, match="gzip data are truncated"):
        read(gzip.compress(SAMPLE.encode())[:-20])


def test_no_truncation_is_read(read):
    for end in range(len(SAMPLE) - 1):
        with pytest.raises(ValueError, match="line"):
            read(SAMPLE[:end])


EDIT = st.tuples(
    st.integers(0, len(SAMPLE)),
    st.integers(0, 12),
    st.binary(max_size=4)
    | st.sampled_from([word.encode() for word in [*SAMPLE.split(), "\n", " ", "inf"]]),
)


@given(st.lists(EDIT, min_size=1, max_size=4))
def test_fuzzed_files_give_a_sound_model_or_a_clear_error(read, edits):
    content = SAMPLE.encode()
    for at, length, insert in edits:
        content = content[:at] + insert + content[at + length :]
    try:
        model = read(content)
    except ValueError as error:
        assert re.search(r"model\.mps, line \d+: ", str(error))
    else:
        assert np.isfinite([*model.q, *model.constraints.A.data, model.constant]).all()
        assert hp.solve_qp(
            None, 0 * model.q, bounds=model.bounds, constraints=model.constraints
        ).x.size
