"""The choices that Humes, Silva and Svaiter leave open, as data.

docs/reproductions.md has the same table, and what each choice contributes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from .._convex.methods import METHODS


@dataclass(frozen=True)
class Protocol:
    name: str
    #: The acceptance tests. A method uses the first that it can, or else its usual one.
    criteria: tuple[str, ...]
    #: The first proximal centre is where an earlier solve left it, rather than x0.
    carried_centre: bool
    #: A minimization starts at the last trial point, rather than at the centre.
    warm_start: bool
    #: The constants of sufficient decrease and of curvature in the line search.
    wolfe: tuple[float, float]
    #: The first step of a minimization has length 1, rather than c times the gradient's.
    unit_first_step: bool
    #: After a rise in phi, the line search interpolates as that of More and Thuente does.
    cautious_search: bool
    #: By problem: the number by which f and every row are divided.
    scales: Mapping[str, float] = field(default_factory=dict)
    c: float = 1.0
    sigma: float = 0.9

    def criterion(self, method: str) -> str:
        usable = METHODS[method].criteria
        chosen = (name for name in self.criteria if name in usable)
        return next(chosen, "simplified" if method == "hybrid" else next(iter(usable)))

    def scale(self, problem: str) -> float:
        return self.scales.get(problem, 1.0)


#: Fitted to the table's #min columns: evidence of what the authors' code did, not proof.
INFERRED = Protocol(
    "inferred",
    criteria=("5",),
    carried_centre=True,
    warm_start=True,
    wolfe=(1e-3, 0.9),
    unit_first_step=True,
    cautious_search=True,
    scales={"S284": 100.0, "S384": 100.0},
)
#: The paper's text, with the fewest additions.
STATED = Protocol(
    "stated",
    criteria=("4",),
    carried_centre=False,
    warm_start=False,
    wolfe=(1e-4, 0.5),
    unit_first_step=False,
    cautious_search=False,
)
PROTOCOLS = {protocol.name: protocol for protocol in (INFERRED, STATED)}
