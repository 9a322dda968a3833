"""The figures that Humes, Silva and Svaiter print, and how a table compares with them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .table1 import PAPER_METHODS, Row

PAPER_STARTS = 1000
#: Lasdon's problems could not be obtained. That these are the same is unconfirmed.
STAND_INS = {"HS22": "Lasdon1", "HS43": "Lasdon3"}

#: Seconds on an AMD K6-2 at 300 MHz, and #min, for each of PAPER_METHODS.
_TABLE = {
    "S21": ((1.11, 4065), (2.02, 9186), (1.94, 9260)),
    "S215": ((2.48, 16049), (4.78, 24106), (3.71, 24653)),
    "S218": ((1.41, 4723), (2.76, 15523), (3.46, 17004)),
    "S224": ((9.07, 34757), (8.86, 28169), (7.80, 28785)),
    "S262": ((8.38, 9796), (13.70, 33515), (19.20, 48263)),
    "S268": ((18.80, 3819), (16.60, 6875), (17.30, 8164)),
    "S28": ((4.68, 3505), (5.06, 10925), (3.78, 8181)),
    "S284": ((11.80, 8079), (15.60, 22222), (10.80, 14677)),
    "S315": ((1.82, 6795), (3.25, 12365), (2.65, 12403)),
    "S35": ((2.56, 7440), (4.55, 11881), (3.79, 12113)),
    "S384": ((43.80, 38737), (71.80, 37598), (38.40, 37611)),
    "S51": ((6.16, 15991), (8.14, 15017), (6.63, 15462)),
    "S76": ((6.49, 14248), (12.80, 24164), (9.83, 27405)),
    "Lasdon1": ((2.61, 12451), (2.50, 10743), (2.36, 11397)),
    "Lasdon3": ((14.40, 29682), (18.60, 28650), (16.10, 28706)),
}

Table = Mapping[tuple[str, str], Row]

PAPER: Table = {
    (problem, method): Row(problem, method, *cell)
    for problem, cells in _TABLE.items()
    for method, cell in zip(PAPER_METHODS, cells, strict=True)
}
PAPER_PROBLEMS = tuple(_TABLE)

#: Section 3.3: a quantity of the hybrid method, over that of another.
HEADLINES = {
    "time, hybrid / proximal": ("seconds", "proximal"),
    "evaluations, hybrid / proximal": ("evaluations", "proximal"),
    "#min, hybrid / proximal": ("minimizations", "proximal"),
    "time, hybrid / classical": ("seconds", "classical"),
    "evaluations, hybrid / classical": ("evaluations", "classical"),
    "#min, hybrid / classical": ("minimizations", "classical"),
}


@dataclass(frozen=True)
class Ratio:
    value: float
    #: The 95% confidence interval, over rounds of timing or over starts, if there were several.
    low: float = math.nan
    high: float = math.nan


def papers_row(problem: str, method: str) -> Row | None:
    return PAPER.get((STAND_INS.get(problem, problem), method))


def comparable(problems: Iterable[str]) -> list[str]:
    return [problem for problem in problems if problem not in STAND_INS]


def ratio(table: Table, headline: str, problems: Sequence[str]) -> Ratio | None:
    """The geometric mean over the problems (footnote 9); None if the table lacks a figure."""
    quantity, other = HEADLINES[headline]
    logs, variances, freedom = [], [], []
    for problem in problems:
        numerator, denominator = table.get((problem, "hybrid")), table.get((problem, other))
        if not (
            numerator
            and denominator
            and getattr(numerator, quantity)
            and getattr(denominator, quantity)
        ):
            return None
        logs.append(math.log(getattr(numerator, quantity) / getattr(denominator, quantity)))
        if len(numerator.samples.get(quantity, ())) > 1:
            paired = np.log(numerator.samples[quantity] / denominator.samples[quantity])
            variances.append(paired.var(ddof=1) / paired.size)
            freedom.append(paired.size - 1)
    if not logs:
        return None
    mean = sum(logs) / len(logs)
    if len(variances) < len(logs):
        return Ratio(math.exp(mean))
    total, margin = sum(variances), 0.0
    if total > 0:  # Student's t, with the degrees of freedom of Welch and Satterthwaite
        degrees = total**2 / sum(v**2 / k for v, k in zip(variances, freedom, strict=True))
        margin = float(stdtrit(degrees, 0.975)) * math.sqrt(total) / len(logs)
    return Ratio(math.exp(mean), math.exp(mean - margin), math.exp(mean + margin))


def misses(table: Table, starts: int) -> dict[tuple[str, str], float]:
    """For each cell that the paper has too: the relative difference of our #min from theirs."""
    return {
        key: abs(row.minimizations * PAPER_STARTS / (starts * PAPER[key].minimizations) - 1)
        for key, row in table.items()
        if key in PAPER
    }


def within(table: Table, starts: int, margin: float) -> int:
    return sum(difference <= margin for difference in misses(table, starts).values())
