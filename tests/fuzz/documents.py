"""Random programs, written as MPS and SMPS in many styles, beside what they mean.

A document is a list of lines, and a line a list of words and floats. A line that begins a section
is a tuple. A meaning maps ("A", row, column), ("rhs", row), ("UP", column) and so on to numbers.
"""

import gzip
import itertools
import math

import numpy as np

ODD_NAMES = ("N", "E", "1", "1e5", "=x", "é", "x[1,2]", "BL", "SC", "UP", "ROOT", "ENDATA", "NAME")


class Program:
    def __init__(self, random, periods=1):
        self.random, self.periods = random, periods
        names = random.sample([*ODD_NAMES, *(f"n{k}" for k in range(20))], 16)
        self.columns = names[: random.randint(periods, 7)]
        self.cost, *self.rows = names[7 : 8 + random.randint(periods * (periods > 1), 6)]
        self.kinds = {row: random.choice("LGE") for row in self.rows}
        self.maximize, self.meaning = random.random() < 0.3, {}
        for column in self.columns:
            for row in random.sample(
                [self.cost, *self.rows], random.randint(1, len(self.rows) + 1)
            ):
                self.meaning["A", row, column] = self.number()
            for kind, sign in (("LO", -1), ("UP", 1)):
                if random.random() < 0.5:
                    self.meaning[kind, column] = sign * abs(self.number())
        for kind, rows in (("rhs", [self.cost, *self.rows]), ("range", self.rows)):
            self.meaning |= {(kind, row): self.number() for row in rows if random.random() < 0.5}

    def number(self):
        return self.random.choice((-1, 1)) * self.random.randint(1, 10**4) / 16

    def core(self):
        lines = [("NAME", "fuzz"), *[("OBJSENSE",), ["MAX"]] * self.maximize, ("ROWS",)]
        lines += [["N", self.cost], *([kind, row] for row, kind in self.kinds.items())]
        for section, kind, groups in (
            ("COLUMNS", "A", self.columns),
            ("RHS", "rhs", ["rhs"]),
            ("RANGES", "range", ["range"]),
        ):
            lines.append((section,))
            for group in groups:
                words = [
                    word
                    for key, value in self.meaning.items()
                    if key[0] == kind and (kind != "A" or key[2] == group)
                    for word in (key[1], value)
                ]
                width = self.random.choice((2, 4))
                lines += [[group, *words[k : k + width]] for k in range(0, len(words), width)]
        bounds = [(key, value) for key, value in self.meaning.items() if key[0] in ("LO", "UP")]
        return [*lines, ("BOUNDS",), *([k, "bnd", j, v] for (k, j), v in bounds), ("ENDATA",)]

    def arrays(self, meaning):
        """The cost and its constant, the matrix, and the limits of the rows and the variables."""
        sign, low, high = -1 if self.maximize else 1, [], []
        for row, kind in self.kinds.items():
            side = meaning.get(("rhs", row), 0)
            width = meaning.get(("range", row), 0 if kind == "E" else math.inf)
            other = side + {"L": -abs(width), "G": abs(width), "E": width}[kind]
            low.append(min(side, other))
            high.append(max(side, other))
        return np.array(
            [sign * meaning.get(("A", self.cost, column), 0) for column in self.columns]
            + [meaning.get(("A", row, column), 0) for row in self.rows for column in self.columns]
            + low
            + high
            + [meaning.get(("LO", column), 0) for column in self.columns]
            + [meaning.get(("UP", column), math.inf) for column in self.columns]
        )

    def time(self):
        """Period t starts at column t and row t."""
        starts = list(zip(self.columns, self.rows, range(self.periods), strict=False))
        if self.random.random() < 0.5:
            return [("TIME",), ("PERIODS",), *([j, i, f"T{t}"] for j, i, t in starts), ("ENDATA",)]
        lines = [("TIME",), ("PERIODS", "EXPLICIT"), *([f"T{t}"] for t in range(self.periods))]
        for section, names in (("ROWS", self.rows), ("COLUMNS", self.columns)):
            members = ([name, f"T{min(t, self.periods - 1)}"] for t, name in enumerate(names))
            lines += [(section,), *members]
        return [*lines, ("ENDATA",)]

    def stoch(self):
        """The document, and the probability and the meaning of each scenario."""
        random, last = self.random, f"T{self.periods - 1}"
        places = [("A", row, j) for row in (self.cost, *self.rows) for j in self.columns]
        places += [("rhs", row) for row in self.rows]
        random.shuffle(places)
        lines, sources = [("STOCH", "fuzz")], []
        for section in random.sample(("INDEP", "BLOCKS", "SCENARIOS"), random.randint(1, 3)):
            rule = random.choice(("REPLACE", "ADD"))
            own = [places.pop() for _ in range(1 if section == "INDEP" else 2)]
            lines.append((section, "DISCRETE", *[rule] * (rule == "ADD" or random.random() < 0.5)))
            outcomes = []
            for k, p in enumerate(random.choice(([1.0], [0.25, 0.75], [0.5, 0.125, 0.375]))):
                parent = random.randrange(k) * (section == "SCENARIOS") if k else None
                if section == "BLOCKS":
                    lines.append(["BL", "block", last, str(p)])
                elif section == "SCENARIOS":
                    lines.append(["SC", f"s{k}", f"s{parent}" if k else "ROOT", str(p), "T1"])
                values = dict(outcomes[parent][1]) if k else {}
                for key in random.sample(own, random.randint(1, len(own))) if k else own:
                    value = self.number()
                    values[key] = value + self.meaning.get(key, 0) * (rule == "ADD")
                    words = [key[2] if key[0] == "A" else "rhs", key[1], value]
                    lines.append(words + [last, str(p)] * (section == "INDEP"))
                outcomes.append((p, values))
            sources.append(outcomes)
        scenarios = [
            (math.prod(p for p, _ in draw), self.meaning | {k: v[k] for _, v in draw for k in v})
            for draw in itertools.product(*sources)
        ]
        return [*lines, ("ENDATA",)], scenarios


def text_of(document, random):
    def spelled(word):
        if isinstance(word, str):
            return word
        return random.choice((repr(word), f"{word:+.10E}", f"{word:.10e}".replace("e", "D")))

    lines = []
    for line in document:
        gap = random.choice((" ", "\t", "     "))
        lines.append(gap * isinstance(line, list) + gap.join(map(spelled, line)))
        lines += random.choice([[]] * 10 + [[""], ["* a remark 1.0"]])
    return random.choice(("\n", "\r\n", "\r")).join(lines)


def encoded(text, random):
    content = text.encode(random.choice(("utf-8", "utf-8", "utf-8-sig", "latin-1", "utf-16")))
    return gzip.compress(content) if random.random() < 0.2 else content
