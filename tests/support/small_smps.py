"""A small stochastic program, for the tests of `read_smps`."""

import hybridprox as hp

#: Three periods, of the variables A, B and C, with a row for each.
CORE = """\
NAME          SMALL
ROWS
 N  COST
 L  FIRST
 G  SECOND
 E  THIRD
 N  SPARE
COLUMNS
    A         COST                1.   FIRST               1.
    A         SECOND              1.
    B         COST                2.   SECOND              1.
    C         COST                3.   THIRD               1.
RHS
    RHS       FIRST              10.   SECOND              4.
    RHS       THIRD               5.
RANGES
    RNG       FIRST               8.
BOUNDS
 UP BND       B                  20.
ENDATA
"""
TIME = """\
TIME          SMALL
PERIODS
    A         FIRST                    T1
    B         SECOND                   T2
    C         THIRD                    T3
ENDATA
"""
EXPLICIT = """\
TIME
PERIODS       EXPLICIT
    T1
    T2
    T3
ROWS
    COST      T1
    FIRST     T2
    SECOND    T1
    THIRD     T3
COLUMNS
    A         T2
    B         T1
    C         T3
ENDATA
"""
TWO_BY_TWO = """\
INDEP         DISCRETE
    RHS       THIRD               6.   T3                 0.5
    RHS       SECOND              3.   T2                 .25
    RHS       THIRD               7.   T3                 0.5
    RHS       SECOND              5.   T2                 .75
"""


def read_texts(folder, stoch, core=CORE, time=TIME, **keywords):
    for suffix, text in (("cor", core), ("tim", time), ("sto", f"STOCH\n{stoch}ENDATA\n")):
        (folder / f"small.{suffix}").write_text(text)
    return hp.read_smps(folder / "small.sto", **keywords)


def table(model, value):
    return [(round(s.probability, 9), *value(s)) for s in model.scenarios]


def nodes(model):
    """The first scenario that shares each one's second stage."""
    histories = [s.history for s in model.scenarios]
    return [histories.index(history) for history in histories]


def sides(scenario):
    return scenario.constraints.lb[1:].tolist()
