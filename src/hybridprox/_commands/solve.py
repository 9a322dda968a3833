"""The `hybridprox` command."""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from .._convex.methods import METHODS
from .._convex.quadratic import solve_qp
from .._files.mps import MAX_BYTES, read_mps
from .._files.nl import read_nl
from .._files.smps import OMITTED, read_smps
from .._files.smps_files import beside, kind_of, locate
from .._problem.options import DEFAULT_TOL
from .._result import Result
from .._stochastic.solve import METHODS as TREE_METHODS
from .._variational.solve import METHODS as VI_METHODS
from . import ampl, arguments, documents, outputs, solve_nl, solve_smps
from .arguments import Parser, number, output_path, whole_number

T = TypeVar("T")
NOT_SOLVED = 1
#: Without an output file, the terminal gets at most this many variables.
SHOWN = 20
#: Hedging takes thousands of iterations, so it reports at most this often, in seconds.
PAUSE = 0.5


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    if ampl.is_call(words):
        return arguments.run("hybridprox", lambda: ampl.main(words))
    parser = Parser(
        "hybridprox",
        "Solves linear, quadratic, nonlinear and stochastic programs, and complementarity models.",
        "As a solver for AMPL or Pyomo: hybridprox STUB -AMPL [key=value ...]; -= lists the keys.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = commands.add_parser(
        "solve",
        help="solve an MPS, QPS, SMPS or NL file",
        description=(
            "Solves a continuous LP or convex QP in an MPS or QPS file, gzipped or not; or a "
            "stochastic one, given by its .sto or .stoch file or a .smps list; or a smooth "
            "program or a complementarity model in AMPL's .nl format."
        ),
        epilog="Exit status: 0 if solved, 1 if not (as when infeasible), 2 for bad input.",
    )
    add = solve.add_argument
    add("file", type=Path, metavar="FILE")
    add(
        "--json",
        type=output_path,
        metavar="FILE",
        help="write the status, solution and multipliers",
    )
    add("--csv", type=output_path, metavar="FILE", help="write the solution")
    add(
        "--method",
        choices=list(dict.fromkeys([*METHODS, *VI_METHODS, *TREE_METHODS])),
        help="(hybrid; for SMPS, auto)",
    )
    add("--tol", type=number(0, 1), default=DEFAULT_TOL, help="(%(default)s)")
    add("--time-limit", type=number(0, closed=True), metavar="SECONDS")
    add("--maxiter", type=whole_number(0), help="(500; for SMPS, 20000 of hedging)")
    add(
        "--max-bytes",
        type=whole_number(1),
        default=MAX_BYTES,
        help="after decompression (%(default)s)",
    )
    add("--relax", action="store_true", help="read integer variables as continuous")
    add("--quiet", action="store_true", help="show no progress")
    add = solve.add_argument_group("SMPS").add_argument
    add("--core", type=Path, metavar="FILE", help="(the .cor, .core or .mps beside FILE)")
    add("--time", type=Path, metavar="FILE", help="(the .tim or .time beside FILE)")
    add("--samples", type=whole_number(1), metavar="N", help="solve a sample of N scenarios")
    add("--seed", type=whole_number(0), metavar="S", help="of the sample (0)")
    add("--omitted", choices=OMITTED, help="whose value a scenario's omitted entry takes (auto)")
    flags = parser.parse_args(argv)
    solve.require_distinct(flags.file, flags.json, flags.csv)
    return arguments.run("hybridprox solve", lambda: _solve(solve, flags))


def _solve(parser: Parser, flags: Any) -> int:
    is_tree = kind_of(flags.file) in ("stoch", "list") or bool(flags.core or flags.time)
    leads = True
    try:
        _require_fit(flags, is_tree)
        if is_tree:
            comm = solve_smps.communicator()
            leads = comm is None or comm.Get_rank() == 0
            for path in locate(flags.file, flags.core, flags.time):
                parser.require_distinct(path, flags.json, flags.csv)
            document = _solve_tree(flags, comm, leads)
        elif solve_nl.is_nl(flags.file):
            document = _solve_nl(flags)
        else:
            document = _solve_program(flags)
    except (ValueError, RuntimeError) as error:
        if not leads:
            return arguments.BAD_INPUT
        parser.error(str(error))
    if leads:
        if flags.json:
            outputs.write_json(flags.json, document)
        if flags.csv:
            rows = [{"variable": key, "value": x} for key, x in document["solution"].items()]
            outputs.write_csv(flags.csv, rows, ("variable", "value"))
        documents.report(document, 0 if flags.json or flags.csv else SHOWN)
    return 0 if document["status"] == "solved" else NOT_SOLVED


def _require_fit(flags: Any, is_tree: bool) -> None:
    methods = TREE_METHODS if is_tree else METHODS
    # An NL file's own solver checks the method.
    if flags.method not in (None, *methods) and not solve_nl.is_nl(flags.file):
        raise ValueError(f"for this file, --method must be one of {', '.join(methods)}")
    if not is_tree and flags.samples is not None:
        raise ValueError("--samples needs a stochastic program; name its .sto file")
    if not is_tree and flags.omitted is not None:
        raise ValueError("--omitted needs a stochastic program; name its .sto file")
    if flags.samples is None and flags.seed is not None:
        raise ValueError("--seed needs --samples")


def _read(read: Callable[[], T], flags: Any, leads: bool = True) -> T:
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = read()
    for warning in caught if leads else ():
        print(f"warning: {warning.message}", file=sys.stderr)
    if leads and not flags.quiet:
        print(f"Read {ascii(model)[1:-1]}.", file=sys.stderr)
    return model


def _progress(pause: float) -> Callable[[Result], None]:
    began = last = time.perf_counter()

    def progress(intermediate_result: Result) -> None:
        nonlocal last
        if (now := time.perf_counter()) - last >= pause:
            residuals = ", ".join(f"{k} {v:.1e}" for k, v in intermediate_result.residuals.items())
            print(f"{now - began:7.2f} s  {residuals}", file=sys.stderr)
            last = now

    return progress


def _solve_tree(flags: Any, comm: Any, leads: bool) -> dict[str, Any]:
    given: dict[str, Any] = {
        name: getattr(flags, name) for name in ("samples", "core", "time", "max_bytes", "relax")
    } | {"omitted": flags.omitted or "auto"}
    model = _read(
        lambda: read_smps(flags.file, seed=flags.seed or 0, comm=comm, **given), flags, leads
    )
    progress = _progress(PAUSE) if leads and not flags.quiet else None
    return solve_smps.solve_model(model, flags, comm, progress)


def _solve_nl(flags: Any) -> dict[str, Any]:
    model = _read(lambda: read_nl(flags.file, max_bytes=flags.max_bytes, relax=flags.relax), flags)
    return solve_nl.solve_model(model, flags, None if flags.quiet else _progress(0))


def _solve_program(flags: Any) -> dict[str, Any]:
    progress = None if flags.quiet else _progress(0)
    model = _read(lambda: read_mps(flags.file, max_bytes=flags.max_bytes, relax=flags.relax), flags)
    stoch = beside(flags.file, "stoch")
    if stoch or flags.file.name.lower().removesuffix(".gz").endswith((".cor", ".core")):
        print(
            "hint: this is the core of a stochastic program, and is solved without its randomness. "
            f"For the whole, name {stoch or 'its .sto file'}.",
            file=sys.stderr,
        )
    result = solve_qp(
        model.P,
        model.q,
        bounds=model.bounds,
        constraints=model.constraints,
        method=flags.method,
        tol=flags.tol,
        callback=progress,
        options={
            "maxiter": 500 if flags.maxiter is None else flags.maxiter,
            "time_limit": flags.time_limit,
        },
    )
    return documents.of_program(model, result)
