"""A small writer of NL files, and random expressions.

An expression is a number, a variable such as "v3", or a tuple of an operator's name and its
operands. A document is a list of lines, and a line a list of letters, names, integers and floats.
"""

import math
import struct
from dataclasses import dataclass, field

UNARY = {
    "floor": 13, "ceil": 14, "abs": 15, "neg": 16, "not": 34, "tanh": 37, "tan": 38, "sqrt": 39,
    "sinh": 40, "sin": 41, "log10": 42, "log": 43, "exp": 44, "cosh": 45, "cos": 46, "atanh": 47,
    "atan": 49, "asinh": 50, "asin": 51, "acosh": 52, "acos": 53,
}  # fmt: skip
BINARY = {
    "+": 0, "-": 1, "*": 2, "/": 3, "^": 5, "or": 20, "and": 21, "<": 22, "<=": 23, "==": 24,
    ">=": 28, ">": 29, "!=": 30, "atan2": 48,
}  # fmt: skip
LISTS = {"min": 11, "max": 12, "sum": 54}
CODES = UNARY | BINARY | LISTS | {"if": 35}
#: Text, and binary in each byte order.
FORMS = ("text", "<", ">")


@dataclass
class Model:
    n: int
    objective: object = None
    rows: list = field(default_factory=list)
    defined: list = field(default_factory=list)
    #: Linear terms {j: coefficient}, under ("V", j), ("J", i) or ("G", 0).
    terms: dict = field(default_factory=dict)
    #: Lines of the segments b and r, such as ["0", -1.0, 1.0]. The default is no limit.
    bounds: list = field(default_factory=list)
    limits: list = field(default_factory=list)
    maximize: bool = False
    #: Lines that go before the expressions.
    more: list = field(default_factory=list)

    def header(self):
        counts = [sum(len(t) for (k, _), t in self.terms.items() if k == kind) for kind in "JG"]
        m, objectives = len(self.rows), int(self.objective is not None)
        return [
            *([3, 1, 1, 0], [self.n, m, objectives, 0, 0, 0], [m, objectives], [0, 0]),
            *([self.n] * 3, [0, 0, 0, 1], [0] * 5, counts, [0, 0], [len(self.defined), 0, 0, 0, 0]),
        ]

    def document(self):
        lines = list(self.more)
        for j, expression in enumerate(self.defined, self.n):
            terms = self.terms.get(("V", j), {})
            lines += [["V", j, len(terms), 0], *map(list, terms.items()), *prefix(expression)]
        for i, expression in enumerate(self.rows):
            lines += [["C", i], *prefix(expression)]
        if self.objective is not None:
            lines += [["O", 0, int(self.maximize)], *prefix(self.objective)]
        if self.rows:
            lines += [["r"], *(self.limits or [["3"]] * len(self.rows))]
        lines += [["k", self.n - 1], *[[0]] * (self.n - 1)]
        lines += [["b"], *(self.bounds or [["3"]] * self.n)]
        for (kind, i), terms in self.terms.items():
            if kind != "V":
                lines += [[kind, i, len(terms)], *map(list, terms.items())]
        return lines

    def content(self, form="text"):
        return content_of(self.header(), self.document(), form)


def prefix(expression):
    if isinstance(expression, str):
        return [["v", int(expression[1:])]]
    if isinstance(expression, float):
        return [["n", expression]]
    if isinstance(expression, int):
        return [["s" if abs(expression) < 2**15 else "l", expression]]
    name, *operands = expression
    head = [["o", CODES.get(name, name)], *[[len(operands)]] * (name in LISTS)]
    return head + [line for operand in operands for line in prefix(operand)]


def content_of(header, document, form="text"):
    header = [list(line) for line in header]
    header[5][2] = FORMS.index(form)
    top = "\n ".join(" ".join(map(str, line)) + "\t# remark" for line in header) + "\n"
    if form == "text":
        return ("g" + top + "".join(map(_text, document))).encode()
    words = (_packed(word, line[0] == "s", form) for line in document for word in line)
    return ("b" + top).encode() + b"".join(words)


def _text(line):
    first, *rest = map(str, line)
    return first + " " * (not first.isalpha()) + " ".join(rest) + "\n"


def _packed(word, is_short, order):
    if isinstance(word, str):
        return struct.pack(order + "i", len(word)) * (len(word) > 1) + word.encode()
    if isinstance(word, float):
        return struct.pack(order + "d", word)
    return struct.pack(order + ("h" if is_short and abs(word) < 2**15 else "i"), word)


def within_domain(name, a):
    """The unary operator, at an argument for which it is smooth and of moderate size."""
    if name in ("sqrt", "log", "log10", "acosh"):
        return name, ("+", 1.5, ("^", a, 2))
    if name in ("tan", "atanh", "asin", "acos", "exp", "sinh", "cosh"):
        return name, ("*", 0.8, ("sin", a))
    return name, a


def random_expression(random, variables, depth):
    if depth == 0 or random.random() < 0.1:
        is_variable = random.random() < 0.75
        return f"v{random.randrange(variables)}" if is_variable else random.uniform(-2, 2)
    a, b, c = (random_expression(random, variables, depth - 1) for _ in range(3))
    smooth = [name for name, code in UNARY.items() if code > 36]
    positive, test = ("+", 2, ("cos", b)), (random.choice("<>"), c, random.random())
    return random.choice(
        [within_domain(random.choice(smooth), a)] * 5
        + [(name, a, b) for name in "+-**"]
        + [("/", a, positive), ("^", positive, ("sin", a)), ("^", a, random.choice((2, 3)))]
        + [("atan2", a, positive), ("neg", a), ("sum", a, b, c), ("if", test, a, b)]
        + [(random.choice(("min", "max")), a, ("+", b, math.pi / 9)), ("abs", ("+", a, 0.1))]
    )


def random_model(random):
    n, defined, m = random.randint(1, 6), random.randint(0, 4), random.randint(0, 4)
    owners = [*(("V", n + k) for k in range(defined)), *(("J", i) for i in range(m)), ("G", 0)]
    return Model(
        n,
        random_expression(random, n + defined, 3),
        [random_expression(random, n + defined, 3) for _ in range(m)],
        [random_expression(random, n + k, 2) for k in range(defined)],
        {
            owner: {j: random.uniform(-2, 2) for j in random.sample(range(n), random.randint(1, n))}
            for owner in owners
            if random.random() < 0.6
        },
        bounds=[["0", -2.0, 2.0]] * n,
        limits=[random.choice((["1", 1.0], ["0", -1.0, 3.0], ["4", 0.5])) for _ in range(m)],
    )
