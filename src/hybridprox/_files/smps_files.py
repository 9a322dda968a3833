"""Finds the three files of a stochastic program from any one of them, or from their list."""

import os
from pathlib import Path

from .fields import named, quoted
from .text import FileError, decode, lines, read_bytes

PathLike = str | os.PathLike[str]
#: In the order in which a list without known suffixes gives them.
SUFFIXES = {
    "core": (".cor", ".core", ".mps", ".qps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch"),
}
LONGEST_LIST = 1 << 16


def _split(path: Path) -> tuple[str, str]:
    """The stem, and the suffix in lower case, under any .gz."""
    plain = Path(path.stem) if path.suffix.lower() == ".gz" else path
    return plain.stem, plain.suffix.lower()


def kind_of(path: Path) -> str | None:
    suffix = _split(path)[1]
    kinds = (kind for kind, known in SUFFIXES.items() if suffix in known)
    return "list" if suffix == ".smps" else next(kinds, None)


def beside(path: Path, kind: str) -> Path | None:
    """The file of that kind with the same stem."""
    stem = _split(path)[0]
    for suffix in SUFFIXES[kind]:
        for ending in (suffix, suffix.upper(), f"{suffix}.gz", f"{suffix.upper()}.gz"):
            if os.path.isfile(candidate := path.parent / f"{stem}{ending}"):
                return candidate
    return None


def locate(path: PathLike, core: PathLike | None, time: PathLike | None) -> list[Path]:
    """The core, the time and the stoch file."""
    given = Path(path)
    given.stat()  # its absence is the first thing to tell
    kind = kind_of(given) or "stoch"
    found = _listed(given) if kind == "list" else {kind: given}
    found |= {key: Path(own) for key, own in (("core", core), ("time", time)) if own is not None}
    for key, suffixes in SUFFIXES.items():
        if key in found:
            continue
        if (sibling := beside(given, key)) is None:
            names = " or ".join(_split(given)[0] + suffix for suffix in suffixes[:2])
            remedy = "Name that file instead" if key == "stoch" else f"Pass {key}=, or --{key}"
            raise FileNotFoundError(f"{given} has no {key} file {names} beside it. {remedy}")
        found[key] = sibling
    return [found[key] for key in SUFFIXES]


def _listed(path: Path) -> dict[str, Path]:
    """One name on each line, relative to the list."""
    with named(path):
        entries = [
            (number, line.strip())
            for number, line in lines(decode(read_bytes(path, LONGEST_LIST)))
            if line.lstrip()[0] not in "*#"
        ]
        if len(entries) == 1:
            entries = [(entries[0][0], word) for word in entries[0][1].split()]
        if len(entries) != len(SUFFIXES):
            line = entries[min(len(entries) - 1, 3)][0] if entries else 1
            raise FileError("a list must name three files: the core, time and stoch file", line)
        files = [path.parent / name for _, name in entries]
        for (number, name), file in zip(entries, files, strict=True):
            if not os.path.isfile(file):
                raise FileError(f"there is no file {quoted(name)}", number)
    kinds = [kind_of(file) or "" for file in files]
    return dict(zip(kinds if set(kinds) == set(SUFFIXES) else SUFFIXES, files, strict=True))
