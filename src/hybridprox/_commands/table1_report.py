"""What `reproduce-paper` prints: the table, its ratios, and a verdict on each claim."""

import math
import textwrap
from collections.abc import Iterator

from .._convex.methods import METHODS
from .._papers.table1 import Experiment, Row
from .._papers.table1_paper import (
    HEADLINES,
    PAPER,
    PAPER_PROBLEMS,
    PAPER_STARTS,
    STAND_INS,
    Ratio,
    Table,
    comparable,
    misses,
    papers_row,
    ratio,
    within,
)

WIDTH = 110
#: The claims of section 3.3: the words, the ratio that decides, and whether it is at most 1.
CLAIMS = (
    ("The hybrid takes less time than the proximal method", "time, hybrid / proximal", True),
    ("It needs no more minimizations than that method", "#min, hybrid / proximal", True),
    ("It is slower than the classical method", "time, hybrid / classical", False),
    ("It needs more minimizations than that method", "#min, hybrid / classical", False),
)
#: The paper calls 1.01 "without increasing", so a ratio this near to 1 counts as no more.
NO_MORE = 1.05


def report(experiment: Experiment, table: Table) -> Iterator[str]:
    for part in (_heading, _cells, _ratios, _caveats):
        yield from part(experiment, table)
        yield ""
    yield from _verdicts(experiment, table)


def _heading(experiment: Experiment, table: Table) -> Iterator[str]:
    protocol = experiment.protocol
    yield "Table 1 of Humes, Silva and Svaiter (2004), with their figures in brackets."
    yield (
        f"Protocol {protocol.name}, {experiment.starts} starts, seed {experiment.seed}, "
        f"c = {protocol.c:g}, sigma = {protocol.sigma:g}, {experiment.threads} thread(s)."
    )
    yield f"Their machine was another, so `time` is relative to the row's {_base(experiment)} time."
    if experiment.starts != PAPER_STARTS:
        yield f"Their #min is scaled from {PAPER_STARTS} starts to {experiment.starts}."


def _base(experiment: Experiment) -> str:
    return "classical" if "classical" in experiment.methods else experiment.methods[0]


def _cells(experiment: Experiment, table: Table) -> Iterator[str]:
    methods, criterion = experiment.methods, experiment.protocol.criterion
    titles = [m + (f" ({criterion(m)})" if len(METHODS[m].criteria) > 1 else "") for m in methods]
    yield (" " * 8 + "".join(f" | {title:^36}" for title in titles)).rstrip()
    yield "problem " + f" | {'ms':>7} {'time':^12}{'#min':^16}" * len(titles) + " | failures"
    for problem in experiment.problems:
        base, share = _base(experiment), experiment.starts / PAPER_STARTS
        line = f"{problem:8}"
        for method in methods:
            ours, theirs = table[problem, method], papers_row(problem, method)
            line += (
                f" | {1e3 * ours.seconds:7.1f} {ours.seconds / table[problem, base].seconds:5.2f} "
                f"{_their_time(theirs, papers_row(problem, base)):6}{ours.minimizations:8} "
                f"{f'[{share * theirs.minimizations:.0f}]' if theirs else '':7}"
            )
        failed = {method: table[problem, method].failures for method in methods}
        failures = ", ".join(f"{count} {method}" for method, count in failed.items() if count)
        note = f", beside {STAND_INS[problem]}: unconfirmed" if problem in STAND_INS else ""
        yield f"{line} | {failures or 0}{note}"


def _their_time(row: Row | None, base: Row | None) -> str:
    return f"[{row.seconds / base.seconds:.2f}]" if row and base else ""


def _ratios(experiment: Experiment, table: Table) -> Iterator[str]:
    shared = comparable(experiment.problems)
    same_title = f"paper, same {len(shared)}"
    yield f"{'Geometric means':33}{'here (95% interval)':22}{same_title:>15}{'paper, all 15':>16}"
    for headline in HEADLINES:
        here = _text(ratio(table, headline, shared))
        same, whole = (_text(ratio(PAPER, headline, names)) for names in (shared, PAPER_PROBLEMS))
        yield f"{headline:33}{here:22}{same:>15}{whole:>16}"
    yield "Intervals are over repeated timings for a time, and over the starts for a count."


def _text(value: Ratio | None) -> str:
    if value is None:
        return "-"
    interval = "" if math.isnan(value.low) else f" ({value.low:.2f} to {value.high:.2f})"
    return f"{value.value:.2f}{interval}"


def _caveats(experiment: Experiment, table: Table) -> Iterator[str]:
    protocol, notes = experiment.protocol, []
    if protocol.carried_centre:
        notes.append(
            "The paper does not state this protocol's choices. They were fitted to its #min "
            "columns; the time ratios were not. The carried centre favours the proximal methods "
            "over the classical one, so `--protocol stated` is the fairer race."
        )
    else:
        notes.append("This protocol keeps to the paper's text; `inferred` fits its table better.")
    divided = [f"{p} by {protocol.scale(p):g}" for p in experiment.problems if p in protocol.scales]
    if divided:
        notes.append(f"f and the rows are divided: {', '.join(divided)}.")
    if STAND_INS.keys() & set(experiment.problems):
        notes.append("Lasdon's problems are not available; their stand-ins are in no summary.")
    yield from textwrap.wrap(" ".join(notes), WIDTH)


def _verdicts(experiment: Experiment, table: Table) -> Iterator[str]:
    starts, rows, shared = experiment.starts, table.values(), comparable(experiment.problems)
    yield "Verdict"
    yield (
        f"- Failures: {sum(row.failures for row in rows)} in {starts * len(rows)} solves. "
        f"Total time: {sum(row.seconds for row in rows):.2f} s."
    )
    if cells := misses(table, starts):
        unfit = [f"{problem} {method}" for (problem, method), miss in cells.items() if miss > 0.25]
        fit = (
            f"- Of {len(cells)} #min cells, {within(table, starts, 0.25)} are within 25% of the "
            f"paper's and {within(table, starts, 0.1)} within 10%."
        )
        fit += f" These do not fit: {', '.join(unfit)}." if unfit else ""
        yield from textwrap.wrap(fit, WIDTH, subsequent_indent="  ")
    for words, headline, at_most in CLAIMS:
        if here := ratio(table, headline, shared):
            theirs = _text(ratio(PAPER, headline, shared))
            limit = NO_MORE if at_most and HEADLINES[headline][0] == "minimizations" else 1
            yield f"- {words}: {verdict(here, limit, at_most)}. {_text(here)}; paper {theirs}."


def verdict(here: Ratio, limit: float, at_most: bool) -> str:
    if not (here.high <= limit or here.low > limit):
        return "undecided"
    return "holds" if (here.high <= limit) == at_most else "DOES NOT HOLD"
