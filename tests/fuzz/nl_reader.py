"""An NL file means the same in every form. A damaged one is refused, or gives a sound model."""

import random as randomness
import re
import warnings

import numpy as np
from documents import encoded
from nl_files import FORMS, content_of, random_model
from readers import corrupted

import hybridprox as hp

HOSTILE = (
    *(*range(-1, 12), 35, 54, 90, 94, 2**31 - 1, -(2**31), np.inf, -np.inf, np.nan, 1e308, 1e-320),
    *(*"VCOJGxdrbkSovnslhf012345", "sosno"),
)


def nl(seed, folder):
    random, path = randomness.Random(seed), folder / "a.nl"
    model = random_model(random)
    if random.random() < 0.3:
        model.objective, model.rows = None, (model.rows + ["v0"] * model.n)[: model.n]
        model.limits = [["5", 3, j + 1] for j in range(model.n)]
        model.terms = {owner: terms for owner, terms in model.terms.items() if owner[0] == "V"}
    model.more = [["S", 4, 1, "name"], [0, 1.5], ["x", 1], [0, 0.5]]
    path.write_bytes(encoded(model.content().decode(), random))
    meant = _numbers(hp.read_nl(path))
    for form in FORMS:
        path.write_bytes(content := model.content(form))
        assert np.array_equal(_numbers(hp.read_nl(path)), meant)
        assert _outcome(path, content[: random.randrange(len(content) - 25)]) is None
        _outcome(path, corrupted(content, random))
        for _ in range(4):
            header = model.header()
            if random.random() < 0.2:
                line = random.choice(header)
                line[random.randrange(len(line))] = random.choice(HOSTILE)
            _outcome(path, content_of(header, _edited(model.document(), random), form))


def _outcome(path, content):
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model = hp.read_nl(path)
    except ValueError as error:
        assert re.search(r"a\.nl(, line \d+)?: ", str(error)), error
        return None
    assert (model.row_lower <= model.row_upper).all() and (model.bounds.lb <= model.bounds.ub).all()
    # A node uses only those before it.
    operands = model.expressions.operands.tocoo()
    assert (operands.col < model.x0.size + operands.row // 2).all()
    numbers = _numbers(model)
    try:
        model.solve(options={"time_limit": 0.005})
    except ValueError as error:
        assert re.search("finite|NaN|complementar", str(error)), error
    return numbers


def _numbers(model):
    x, y = model.x0 + 0.25, np.ones(model.partners.size)
    matrices = model.jacobian(x).toarray(), model.hessian(x, y).toarray()
    return np.concatenate([model.objective(x), model.gradient(x), model.rows(x), *matrices], None)


def _edited(lines, random):
    """Changes a word, or drops or repeats a line, or moves a segment to the end."""
    for _ in range(random.randint(1, 2)):
        at, kind = random.randrange(len(lines)), random.random()
        if kind < 0.6:
            line, k = list(lines[at]), random.randrange(len(lines[at]))
            alike = [word for word in HOSTILE if type(word) is type(line[k])]
            line[k] = random.choice(random.choice((alike, alike, HOSTILE)))
            lines[at] = line
        elif kind < 0.8:
            lines[at : at + 1] = random.choice(([], [random.choice(lines), lines[at]]))
        else:
            starts = [k for k, line in enumerate(lines) if line[0] in tuple("VCOJGxrbkS")]
            k = random.randrange(len(starts) - 1)
            first, last = starts[k : k + 2]
            lines = lines[:first] + lines[last:] + lines[first:last]
    return lines
