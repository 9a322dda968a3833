"""The `hybridprox` command."""

import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._base.options import DEFAULT_TOL
from .._base.result import Result, Status
from .._convex.methods import METHODS
from .._convex.quadratic import solve_qp
from .._files.mps import MAX_BYTES, Model, read_mps
from . import arguments, outputs
from .arguments import Parser, number, output_path, whole_number

NOT_SOLVED = 1
#: Without an output file, the terminal gets at most this many variables.
SHOWN = 20


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("hybridprox", "Solves linear and quadratic programs.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = commands.add_parser(
        "solve",
        help="solve an MPS or QPS file",
        description="Solves a continuous LP or convex QP in an MPS or QPS file, gzipped or not.",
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
    add("--method", choices=METHODS, default="hybrid", help="(%(default)s)")
    add("--tol", type=number(0, 1), default=DEFAULT_TOL, help="(%(default)s)")
    add("--time-limit", type=number(0, closed=True), metavar="SECONDS")
    add("--maxiter", type=whole_number(1), default=500, help="(%(default)s)")
    add(
        "--max-bytes",
        type=whole_number(1),
        default=MAX_BYTES,
        help="after decompression (%(default)s)",
    )
    add("--relax", action="store_true", help="read integer variables as continuous")
    add("--quiet", action="store_true", help="show no progress")
    flags = parser.parse_args(argv)
    solve.require_distinct(flags.file, flags.json, flags.csv)
    return arguments.run("hybridprox solve", lambda: _solve(solve, flags))


def _solve(parser: Parser, flags: Any) -> int:
    began = time.perf_counter()

    def progress(intermediate_result: Result) -> None:
        residuals = ", ".join(f"{k} {v:.1e}" for k, v in intermediate_result.residuals.items())
        print(f"{time.perf_counter() - began:7.2f} s  {residuals}", file=sys.stderr)

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = read_mps(flags.file, max_bytes=flags.max_bytes, relax=flags.relax)
        for warning in caught:
            print(f"warning: {warning.message}", file=sys.stderr)
        if not flags.quiet:
            print(f"Read {ascii(model)[1:-1]}.", file=sys.stderr)
        result = solve_qp(
            model.P,
            model.q,
            bounds=model.bounds,
            constraints=model.constraints,
            method=flags.method,
            tol=flags.tol,
            callback=None if flags.quiet else progress,
            options={"maxiter": flags.maxiter, "time_limit": flags.time_limit},
        )
    except ValueError as error:
        parser.error(str(error))
    document = _document(model, result)
    if flags.json:
        outputs.write_json(flags.json, document)
    if flags.csv:
        rows = [{"variable": name, "value": value} for name, value in document["solution"].items()]
        outputs.write_csv(flags.csv, rows)
    _report(document, 0 if flags.json or flags.csv else SHOWN)
    return 0 if result.success else NOT_SOLVED


def _document(model: Model, result: Result) -> dict[str, Any]:
    def by_name(names: list[str], values: Any) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    has_none = result.status in (Status.INFEASIBLE, Status.UNBOUNDED)
    document = {
        "name": model.name,
        "status": result.status.name.lower(),
        "message": result.message,
        "objective": None if has_none else model.objective(result.x),
        "iterations": result.nit,
        "residuals": result.residuals,
        "solution": by_name(model.variable_names, result.x),
        "row_multipliers": by_name(model.row_names, result.y),
        "bound_multipliers": by_name(model.variable_names, result.z),
    }
    if has_none:
        names = model.row_names if result.status == Status.INFEASIBLE else model.variable_names
        document["certificate"] = by_name(names, result.certificate)
    return document


def _report(document: dict[str, Any], shown: int) -> None:
    print(f"status: {document['status']}\n{document['message']}")
    if document["objective"] is not None:
        print(f"objective: {document['objective']:.10g}")
    values = document.get("certificate", document["solution"])
    if "certificate" in document:
        values = {name: value for name, value in values.items() if value}
    for name, value in list(values.items())[:shown]:
        # A name may hold control characters, or some that the terminal lacks.
        print(f"  {name if name.isascii() and name.isprintable() else ascii(name):16} {value:.10g}")
    if 0 < shown < len(values):
        print(f"  and {len(values) - shown} more; --json or --csv writes all")
