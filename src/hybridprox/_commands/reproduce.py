"""The `reproduce-paper` command."""

import sys
from collections.abc import Sequence

from . import arguments, table1


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    return arguments.run("reproduce-paper", lambda: table1.main(words))
