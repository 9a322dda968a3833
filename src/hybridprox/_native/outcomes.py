"""The outcomes of a call of the core, and the status of each."""

from .._result import MESSAGES, Status
from .declarations import mirrors_enumeration


@mirrors_enumeration("accepted")
class Outcome:
    """See outcomes.f90. Plain integers, which NumPy compares fastest."""

    ACCEPTED = 0
    UNACCEPTED = 1
    SOLVED = 2
    NOT_FINITE = 3
    OUT_OF_EVALUATIONS = 4
    OUT_OF_TIME = 5
    ABORTED = 6
    OUT_OF_MEMORY = 7
    INFEASIBLE = 8
    UNBOUNDED = 9
    STALLED = 10
    STOPPED = 11
    OUT_OF_STEPS = 12


STATUSES = {
    Outcome.ACCEPTED: Status.ITERATION_LIMIT,
    Outcome.UNACCEPTED: Status.ITERATION_LIMIT,
    Outcome.SOLVED: Status.SOLVED,
    Outcome.NOT_FINITE: Status.NOT_FINITE,
    Outcome.OUT_OF_EVALUATIONS: Status.ITERATION_LIMIT,
    Outcome.OUT_OF_STEPS: Status.ITERATION_LIMIT,
    Outcome.OUT_OF_TIME: Status.TIME_LIMIT,
    Outcome.INFEASIBLE: Status.INFEASIBLE,
    Outcome.UNBOUNDED: Status.UNBOUNDED,
    Outcome.STALLED: Status.STALLED,
    Outcome.STOPPED: Status.STOPPED,
}
EXPLANATIONS = {outcome: MESSAGES[status] for outcome, status in STATUSES.items()} | {
    Outcome.OUT_OF_EVALUATIONS: (
        "The limit on evaluations was reached. Raise options['maxfev'], or restart from this point."
    ),
}
