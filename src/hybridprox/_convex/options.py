"""The options of `minimize` and `solve_qp`; docs/minimize.md says what each means."""

from dataclasses import dataclass
from typing import Any

from .._problem import checks
from .._problem.options import ProximalOptions
from .._problem.types import Array
from .inner import CHOICES


@dataclass(frozen=True)
class ConvexOptions(ProximalOptions):
    criterion: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.criterion, int):  # the number of an equation
            object.__setattr__(self, "criterion", str(self.criterion))

    @property
    def moving_centre(self) -> bool:
        """Whether c is left to the solver."""
        return bool(self.adaptive and self.scale) and self.c is None


@dataclass(frozen=True)
class MinimizeOptions(ConvexOptions):
    maxfev: int | None = None
    inner: str = "auto"
    memory: int = 10
    check_derivatives: bool = False
    x_scale: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.maxfev is not None:
            checks.require_count("options['maxfev']", self.maxfev)
        checks.require_choice("options['inner']", self.inner, CHOICES)
        checks.require_count("options['memory']", self.memory)
        checks.require_between("options['memory']", self.memory, 0, 1000)
        checks.require_flag("options['check_derivatives']", self.check_derivatives)

    def read_x_scale(self, n: int) -> Array | None:
        """None, or SciPy's "jac", leaves the scales to the solver."""
        if self.x_scale is None or (isinstance(self.x_scale, str) and self.x_scale == "jac"):
            return None
        return checks.as_sizes("options['x_scale']", self.x_scale, n)
