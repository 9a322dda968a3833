"""What the commands share: one-line errors, checked flags and a quiet exit."""

import argparse
import importlib.util
import math
import os
import sys
from collections.abc import Callable, Collection
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

BAD_INPUT, INTERRUPTED = 2, 130
PLOT_SUFFIXES = (".png", ".pdf", ".svg")


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str, epilog: str | None = None, **more: Any) -> None:
        # An abbreviation would stop working when a later release adds a similar flag.
        super().__init__(prog, description=description, epilog=epilog, allow_abbrev=False, **more)
        self.add_argument("--version", action="version", version=metadata.version("hybridprox"))

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {' '.join(message.splitlines())}\n")

    def add_outputs(self) -> None:
        self.add_argument("--json", type=output_path, metavar="FILE", help="write JSON")
        self.add_argument("--csv", type=output_path, metavar="FILE", help="write CSV")
        self.add_argument(
            "--plot", type=_plot_path, metavar="FILE", help=f"draw to {', '.join(PLOT_SUFFIXES)}"
        )

    def require_distinct(self, *paths: Path | None) -> None:
        given = [path for path in paths if path is not None]
        for i, path in enumerate(given):
            for other in given[:i]:
                linked = path.is_file() and other.is_file() and path.samefile(other)
                if linked or path.resolve() == other.resolve():
                    self.error(f"{path} is named twice; give each output a file of its own")


def run(prog: str, command: Callable[[], int]) -> int:
    """The command's exit status. What is the user's to mend gets a line, not a traceback."""
    try:
        status = command()
        sys.stdout.flush()
    except KeyboardInterrupt:
        print(f"{prog}: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BAD_INPUT
    except (OSError, MemoryError) as error:
        print(f"{prog}: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return BAD_INPUT
    return status


def whole_number(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 40 and int(text) >= least):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return convert


def number(low: float, high: float = math.inf, *, closed: bool = False) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (low < value < high or (closed and value == low)):
            interval = f"{'[' if closed else '('}{low:g}, {high:g})"
            raise argparse.ArgumentTypeError(f"{text!r} is not a number in {interval}")
        return value

    return convert


def names(choices: Collection[str]) -> Callable[[str], list[str]]:
    """Reads one of `choices`, several joined by commas, or "all"."""
    spelled = {choice.lower(): [choice] for choice in choices} | {"all": list(choices)}

    def convert(text: str) -> list[str]:
        words = [word.strip() for word in text.split(",")]
        for word in words:
            if word.lower() not in spelled:
                raise argparse.ArgumentTypeError(f"{word!r} is not one of {', '.join(choices)}")
        return [name for word in words for name in spelled[word.lower()]]

    return convert


def joined(groups: list[list[str]] | None, default: tuple[str, ...] = ()) -> tuple[str, ...]:
    """The names that a flag of type `names` gathered, each once."""
    return tuple(dict.fromkeys(name for group in groups or () for name in group)) or default


def output_path(text: str) -> Path:
    """Fails now rather than after the run."""
    path = Path(text)
    if os.path.isdir(path):
        raise argparse.ArgumentTypeError(f"{text!r} is a directory; name a file")
    if not os.path.isdir(path.parent):
        raise argparse.ArgumentTypeError(f"the directory of {text!r} does not exist")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{text!r} is not writable")
    return path


def _plot_path(text: str) -> Path:
    if Path(text).suffix.lower() not in PLOT_SUFFIXES:
        raise argparse.ArgumentTypeError(f"{text!r} must end in {', '.join(PLOT_SUFFIXES)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise argparse.ArgumentTypeError("plots need matplotlib: pip install matplotlib")
    return output_path(text)
