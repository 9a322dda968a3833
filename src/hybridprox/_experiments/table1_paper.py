"""The figures that Humes, Silva and Svaiter print, and the ratios that they draw from them."""

from collections.abc import Iterable, Mapping
from statistics import geometric_mean

from .table1 import PAPER_METHODS, Row

PAPER_STARTS = 1000
STAND_INS = ("HS22", "HS43")
NOT_AVAILABLE = ("Lasdon1", "Lasdon3")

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
    "time, hybrid / classical": ("seconds", "classical"),
    "#min, hybrid / classical": ("minimizations", "classical"),
}


def ratio(table: Table, headline: str, problems: Iterable[str]) -> float | None:
    """The geometric mean over the problems (footnote 9); None if the table lacks a figure."""
    quantity, other = HEADLINES[headline]
    pairs = [[table.get((problem, method)) for method in ("hybrid", other)] for problem in problems]
    values = [[getattr(row, quantity, 0) for row in pair] for pair in pairs]
    if not values or not all(map(all, values)):
        return None
    return geometric_mean(top / bottom for top, bottom in values)
