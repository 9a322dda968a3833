"""How much memory is free, and the refusal of a factor that needs more."""

import math
from pathlib import Path

from .records import HostRecord

#: Fewer bytes than this are taken to fit, without asking.
MODEST = 1e8


def free_bytes() -> float:
    """What the system, and any control group, could still give; infinite if that is unknown."""
    free = _field("/proc/meminfo", "MemAvailable:") * 1024
    limit = _field("/sys/fs/cgroup/memory.max", "")
    if limit < math.inf:
        free = min(free, limit - min(_field("/sys/fs/cgroup/memory.stat", "anon "), limit))
    return free


def fits(needed: float) -> bool:
    return needed < MODEST or needed <= free_bytes()


def require_room(needed: int, what: str) -> None:
    if not fits(min(needed, 1e30)):
        raise MemoryError(f"{what} would take {min(needed, 1e30) / 1e9:.3g} GB, which is not free")


def _field(path: str, label: str) -> float:
    try:
        lines = Path(path).read_text().splitlines()
        return next(float(s.removeprefix(label).split()[0]) for s in lines if s.startswith(label))
    except (OSError, ValueError, StopIteration):
        return math.inf


def out_of_memory(host: HostRecord, remedy: str = "") -> MemoryError:
    if host.needed:
        what = f"a factor of {host.needed / 1e9:.3g} GB does not fit in memory"
    else:
        what = "the solver's workspace does not fit in memory"
    return MemoryError(f"{what}; {remedy}" if remedy else what)
