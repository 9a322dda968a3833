"""The options of `solve_svi`; docs/stochastic.md says what each means."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._problem import checks
from .._problem.options import Options


@dataclass(frozen=True)
class HedgingOptions(Options):
    maxiter: int = 20_000
    r: float | None = None
    sigma: float = 0.01
    tau: float = 1.0
    adaptive: bool = True
    anderson: int = 10
    scale: Any = True
    stop: str = "residuals"
    threads: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.r is not None:
            checks.require_between("options['r']", self.r)
        checks.require_between("options['sigma']", self.sigma, 0, 1, closed=True)
        checks.require_between("options['tau']", self.tau, 0, 2)
        checks.require_flag("options['adaptive']", self.adaptive)
        if isinstance(self.anderson, bool):
            object.__setattr__(self, "anderson", HedgingOptions.anderson * self.anderson)
        checks.require_count("options['anderson']", self.anderson, 0)
        checks.require_choice("options['stop']", self.stop, ("residuals", "paper"))
        if np.ndim(self.scale) == 0:
            checks.require_flag("options['scale']", self.scale)
        elif not (checks.as_vector("options['scale']", self.scale) > 0).all():
            raise ValueError("options['scale'] must hold a positive size for each variable")


#: These mean something to the extensive form too. Any other option asks for hedging.
COMMON_OPTIONS = ("time_limit", "disp", "threads")
