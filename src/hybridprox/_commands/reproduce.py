"""The `reproduce-paper` command."""

import sys
from collections.abc import Sequence

from . import arguments, hedging, table1


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["hedging"]:
        return arguments.run("reproduce-paper hedging", lambda: hedging.main(words[1:]))
    return arguments.run("reproduce-paper", lambda: table1.main(words))
