"""The options of `solve_vi`; docs/variational.md says what each means."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._problem import checks
from .._problem.options import ProximalOptions

GENERALIZED_ONLY = (
    "approximations",
    "chi",
    "delta",
    "regularizer",
    "regularizer_hess",
    "subspace",
    "gram",
)


@dataclass(frozen=True)
class VariationalOptions(ProximalOptions):
    enlargement: bool = False
    check_derivatives: bool = False
    approximations: Any = None
    chi: Any = None
    delta: Any = None
    regularizer: Any = None
    regularizer_hess: Any = None
    subspace: Any = None
    gram: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require_flag("options['enlargement']", self.enlargement)
        checks.require_flag("options['check_derivatives']", self.check_derivatives)
        given = self.approximations
        if not (given is None or callable(given) or isinstance(given, list | tuple)):
            raise TypeError("options['approximations'] must be a list of dicts, or a function of k")
        for name in ("chi", "delta"):
            sequence = getattr(self, name)
            if sequence is not None and not callable(sequence):
                for term in checks.as_vector(f"options[{name!r}]", sequence):
                    checks.require_between(f"options[{name!r}]", term, closed=name == "delta")
                if np.ndim(sequence) == 0:
                    object.__setattr__(self, name, float(sequence))
        if self.regularizer_hess is not None and not callable(self.regularizer):
            raise ValueError(
                "options['regularizer_hess'] needs a function in options['regularizer']"
            )

    def require_fit(self, method: str) -> None:
        for name in GENERALIZED_ONLY:
            if method != "generalized" and getattr(self, name) is not None:
                raise ValueError(f"options[{name!r}] needs method='generalized'")
