"""What the benchmarks share: timing, means, and tables in Markdown."""

import math
import resource
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from hybridprox._commands.outputs import machine

T = TypeVar("T")
#: Outside data; see docs/development.md.
SHARED = Path(__file__).resolve().parents[2] / "shared"


def timed(function: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The shortest time of some runs, and the last result."""
    best = math.inf
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - began)
    return best, result


def geometric_mean(values: Iterable[float], shift: float = 0.0) -> float:
    logs = [math.log(value + shift) for value in values]
    return math.exp(sum(logs) / len(logs)) - shift


def peak_megabytes() -> float:
    """Of this process, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def describe_machine() -> None:
    print(", ".join(f"{key} {value}" for key, value in machine().items()))


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)
