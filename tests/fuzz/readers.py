"""Files are read as they were meant. Damaged ones are refused, or give a sound model."""

import copy
import random as randomness
import re
import warnings

import numpy as np
from documents import Program, encoded, text_of

import hybridprox as hp

HOSTILE = (
    *("inf", "-inf", "nan", "1e999", "1e308", "-1e308", "1e-320", "0", "-1", "9" * 400, "1_0", "*"),
    *("RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "MARKER", "'MARKER'", "FR", "FX", "MI"),
    *("NORMAL", "UNIFORM", "MULTIPLY", "INDEP", "BLOCKS", "SCENARIOS", "ROWS", "T0", "T1", "\0"),
)


def mps(seed, folder):
    random = randomness.Random(seed)
    program = Program(random)
    _attack({folder / "a.mps": program.core()}, program, [(1, program.meaning)], random)


def smps(seed, folder):
    random = randomness.Random(seed)
    program = Program(random, random.randint(2, 3))
    stoch, scenarios = program.stoch()
    files = {"a.sto": stoch, "a.cor": program.core(), "a.tim": program.time()}
    _attack({folder / name: lines for name, lines in files.items()}, program, scenarios, random)


def _attack(files, program, scenarios, random):
    def outcome(path, content, **keywords):
        """The numbers of each scenario, or None if the files are refused."""
        path.write_bytes(content)
        try:
            return _read(main, **keywords)
        except ValueError as error:
            assert re.search(r"a\.(mps|sto|cor|tim)(, line \d+)?: ", str(error)), error
        finally:
            path.write_bytes(sound[path])

    main = next(iter(files))
    sound = {path: encoded(text_of(lines, random), random) for path, lines in files.items()}
    for path, content in sound.items():
        path.write_bytes(content)
    constant = program.meaning.get(("rhs", program.cost), 0) * (1 if program.maximize else -1)
    meant = sorted((p, constant, *program.arrays(meaning)) for p, meaning in scenarios)
    assert _read(main) == meant

    for path, lines in files.items():
        text = text_of(lines, random)
        assert outcome(path, text[: random.randrange(text.rindex("ENDATA"))].encode()) is None
        for _ in range(6):
            content = text_of(_edited(lines, random), random).encode()
            if random.random() < 0.3:
                content = corrupted(random.choice((content, sound[path])), random)
            sample = {"samples": 3} if main.suffix == ".sto" and random.random() < 0.3 else {}
            outcome(path, content, solve=True, **sample)

    # No number is passed over in silence.
    lines = copy.deepcopy(files[main])
    line = random.choice([line for line in lines if float in map(type, line)])
    line[random.choice([k for k, word in enumerate(line) if type(word) is float])] *= 1.5
    assert outcome(main, text_of(lines, random).encode()) not in (meant, None)


def _read(path, solve=False, **keywords):
    limits = {"options": {"time_limit": 0.02}}
    if path.suffix == ".sto" and not solve:
        keywords["omitted"] = "parent"
    with warnings.catch_warnings(action="ignore" if solve else "error", category=UserWarning):
        model = (hp.read_mps if path.suffix == ".mps" else hp.read_smps)(path, **keywords)
    if path.suffix == ".mps":
        parts = [(1, model.q, model.constraints, model.bounds)]
        if solve:
            region = {"bounds": model.bounds, "constraints": model.constraints}
            hp.solve_qp(None, model.q, **region, **limits)
    else:
        parts = [(s.probability, s.F.q, s.constraints, s.bounds) for s in model.scenarios]
        if solve and not any(s.F.M.nnz for s in model.scenarios):
            hp.solve_svi(model.scenarios, model.stages, **limits)
    assert abs(sum(p for p, *_ in parts) - 1) < 1e-12
    for _, q, rows, box in parts:
        assert np.isfinite([*q, *rows.A.data, model.constant]).all()
        assert (rows.lb <= rows.ub).all() and (box.lb <= box.ub).all()
    return sorted(
        (p, model.constant, *q, *rows.A.toarray().flat, *rows.lb, *rows.ub, *box.lb, *box.ub)
        for p, q, rows, box in parts
    )


def _edited(lines, random):
    lines, words = list(lines), [word for line in lines for word in line]
    for _ in range(random.randint(1, 3)):
        at, other = random.randrange(len(lines)), random.choice(lines)
        line, k = list(lines[at]), random.randrange(len(lines[at]) + 1)
        line[k : k + random.randint(0, 1)] = random.choice(
            ([], [random.choice(words)], [random.choice(HOSTILE)], [random.choice(HOSTILE)])
        )
        changed = random.choice((tuple, *[type(lines[at])] * 9))(line)
        lines[at : at + 1] = random.choice(([], [other, lines[at]], *[[changed]] * 4))
    return lines


def corrupted(content, random):
    at = random.randrange(len(content))
    return (
        content[:at] + random.randbytes(random.randint(0, 4)) + content[at + random.randint(0, 8) :]
    )
