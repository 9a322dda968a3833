"""AMPL's solver protocol, from Gay's "Hooking Your Solver to AMPL": stub.nl in, stub.sol out."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from .._files.nl import read_nl
from .._files.nl_model import NLModel
from .._problem.options import DEFAULT_TOL
from .._result import Result, Status
from . import arguments, outputs
from .arguments import number, whole_number

#: AMPL's solve_result_num, whose hundreds give the kind of outcome.
CODES = {
    Status.SOLVED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.STOPPED: 402,
    Status.STALLED: 500,
    Status.NOT_FINITE: 501,
}


def _switch(text: str) -> bool:
    if text.lower() not in ("0", "1", "false", "true"):
        raise argparse.ArgumentTypeError(f"{text!r} is not 0 or 1")
    return text.lower() in ("1", "true")


KEYWORDS: dict[str, tuple[Callable[[str], Any], str]] = {
    "disp": (_switch, "1 prints the iterations"),
    "max_bytes": (whole_number(1), "the largest file to read"),
    "maxiter": (whole_number(0), "the limit on iterations; 0 only tests the start"),
    "method": (str, "the proximal method (hybrid)"),
    "relax": (_switch, "1 reads integer variables as continuous"),
    "time_limit": (number(0, closed=True), "in seconds"),
    "tol": (number(0, 1), f"the relative tolerance on the residuals ({DEFAULT_TOL})"),
}
#: In the environment a keyword is followed by "=" or by spaces, and its value may be quoted.
_SETTING = re.compile(r"""([^\s=]+)(?:\s*=\s*|\s+(?![^\s=]+\s*=)|)("[^"]*"|'[^']*'|\S*)""")


def is_call(words: Sequence[str]) -> bool:
    return "-AMPL" in words or list(words) in (["-v"], ["-="])


def main(words: Sequence[str]) -> int:
    """The exit status is 0 whenever stub.sol is written, since the outcome is in that file."""
    if words[0] == "-v":
        print(_banner())
    elif words[0] == "-=":
        print("\n".join(f"{key:12}{meaning}" for key, (_, meaning) in KEYWORDS.items()))
    else:
        try:
            _solve([word for word in words if word != "-AMPL"])
        except ValueError as error:
            print(f"hybridprox: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
            return arguments.BAD_INPUT
    return 0


def _banner() -> str:
    return f"hybridprox {metadata.version('hybridprox')}"


def _solve(words: Sequence[str]) -> None:
    if not words:
        raise ValueError("name the model, as in: hybridprox STUB -AMPL [key=value ...]")
    stub = words[0].removesuffix(".nl")
    options, ignored = _settings(words[1:])
    reading = {key: options.pop(key) for key in ("max_bytes", "relax") if key in options}
    tol, method = options.pop("tol", DEFAULT_TOL), options.pop("method", None)
    model = read_nl(f"{stub}.nl", **reading)
    result = model.solve(tol=tol, method=method, options=options)
    lines = [f"{_banner()}: {result.message}"]
    if ignored:
        lines.append(f"Ignored, as not among the options that -= lists: {', '.join(ignored)}.")
    # A blank line would end the message, and the caller's encoding is unknown.
    message = "\n".join(" ".join(line.split()) for line in lines)
    message = message.encode("ascii", "backslashreplace").decode()
    outputs.write_text(Path(f"{stub}.sol"), _solution(model, result, message))
    print(message)


def _settings(words: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Our options, and the names of the others. The command line overrides the environment."""
    found = _SETTING.findall(os.environ.get("hybridprox_options", ""))  # noqa: SIM112
    found += [word.partition("=")[::2] for word in words]
    given = {key.lower(): text.strip("\"'") for key, text in found}
    options = {}
    for key in given.keys() & KEYWORDS:
        try:
            options[key] = KEYWORDS[key][0](given[key])
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"option {key}: {error}") from None
    return options, [key for key in given if key not in KEYWORDS]


def _solution(model: NLModel, result: Result, message: str) -> str:
    duals, x = result.duals.tolist(), result.x.tolist()
    sizes = (len(duals), len(duals), len(x), len(x))
    items = [message, "", "Options", len(model.options), *model.options, *sizes, *duals, *x]
    return "".join(f"{item}\n" for item in items) + f"objno 0 {CODES[result.status]}\n"
