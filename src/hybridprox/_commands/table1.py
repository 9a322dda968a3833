"""`reproduce-paper` without a subcommand: Table 1 of Humes, Silva and Svaiter."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from .._base.options import read_threads
from .._convex.methods import METHODS
from .._experiments import table1
from .._experiments.table1 import Protocol
from .._experiments.table1_paper import (
    HEADLINES,
    NOT_AVAILABLE,
    PAPER,
    PAPER_PROBLEMS,
    PAPER_STARTS,
    STAND_INS,
    Table,
    ratio,
)
from ..hs_problems import PROBLEMS
from . import outputs
from .arguments import Parser, joined, names, number, whole_number

CRITERIA = tuple(dict.fromkeys(name for method in METHODS.values() for name in method.criteria))


def main(argv: Sequence[str]) -> int:
    parser = _parser()
    flags = parser.parse_args(argv)
    parser.require_distinct(flags.json, flags.csv, flags.plot)
    protocol = _protocol(parser, flags)
    solves = protocol.starts * len(protocol.problems) * len(protocol.methods)
    with outputs.progress_bar(solves, "solves") as bar:
        rows = table1.run(protocol, bar.update)
    table = {(row.problem, row.method): row for row in rows}
    print("\n".join(_report(protocol, table)))

    records = [asdict(row) for row in rows]
    if flags.json:
        settings = asdict(protocol)
        settings["criteria"] = {method: protocol.criterion(method) for method in protocol.methods}
        document = {"settings": settings, "machine": outputs.machine(), "rows": records}
        outputs.write_json(flags.json, document)
    if flags.csv:
        outputs.write_csv(flags.csv, records)
    if flags.plot:
        outputs.write_figure(flags.plot, _figure(protocol, table))
    return 1 if any(row.failures for row in rows) else 0


def _parser() -> Parser:
    parser = Parser(
        "reproduce-paper",
        "Reproduces Table 1 of Humes, Silva and Svaiter (2004). The defaults are its protocol.",
        "Exit status: 0 if every solve succeeded, 1 if some failed, 2 for a wrong flag. "
        "`reproduce-paper hedging` gives the tables of Buscaglia, Lotito and Parente.",
    )
    add, paper = parser.add_argument, Protocol()
    add("--starts", type=whole_number(1), default=paper.starts, help="per problem (%(default)s)")
    add("--seed", type=whole_number(0), default=paper.seed, help="of the starts (%(default)s)")
    for flag, choices, meaning in (
        ("--problems", PROBLEMS, "default: all"),
        ("--methods", METHODS, f"default: {', '.join(paper.methods)}"),
        ("--criterion", CRITERIA, "the acceptance test, in each method that can use it"),
    ):
        text = f"any of {', '.join(choices)}; {meaning}"
        add(flag, type=names(choices), nargs="+", action="extend", metavar="NAME", help=text)
    add("--c", type=number(0), default=paper.c, help="the fixed penalty (%(default)s)")
    add("--sigma", type=number(0, 1, closed=True), default=paper.sigma, help="(%(default)s)")
    add("--threads", type=whole_number(1), default=paper.threads, help="(%(default)s)")
    parser.add_outputs()
    return parser


def _protocol(parser: Parser, flags: Any) -> Protocol:
    protocol = Protocol(
        starts=flags.starts,
        seed=flags.seed,
        problems=joined(flags.problems, Protocol.problems),
        methods=joined(flags.methods, Protocol.methods),
        c=flags.c,
        sigma=flags.sigma,
        criteria=joined(flags.criterion),
        threads=read_threads(flags.threads),
    )
    for name in protocol.criteria:
        if name not in map(protocol.criterion, protocol.methods):
            users = " or ".join(key for key, rule in METHODS.items() if name in rule.criteria)
            parser.error(f"--criterion {name} would go unused: it can be the one test of {users}")
    return protocol


def _report(protocol: Protocol, table: Table) -> Iterator[str]:
    yield "Table 1 of Humes, Silva and Svaiter (2004), with their figures in brackets."
    yield (
        f"{protocol.starts} starts, seed {protocol.seed}, c = {protocol.c:g}, "
        f"sigma = {protocol.sigma:g}, {protocol.threads} thread(s). "
        "Their seconds are those of an AMD K6-2 at 300 MHz."
    )
    if protocol.starts != PAPER_STARTS:
        yield f"Their figures are scaled from {PAPER_STARTS} starts to {protocol.starts}."
    yield ""
    titles = [
        method + (f" ({protocol.criterion(method)})" if len(METHODS[method].criteria) > 1 else "")
        for method in protocol.methods
    ]
    yield (" " * 8 + "".join(f" | {title:^31}" for title in titles)).rstrip()
    yield "problem " + f" | {'seconds':^14} {'#min':^16}" * len(titles) + " | failures"
    missing = NOT_AVAILABLE if protocol.problems == Protocol.problems else ()
    for problem in (*protocol.problems, *missing):
        line = f"{problem:8}" + "".join(
            _cell(table, (problem, method), protocol.starts) for method in protocol.methods
        )
        if problem in missing:
            yield f"{line} | not available"
            continue
        failed = {method: table[problem, method].failures for method in protocol.methods}
        failures = ", ".join(f"{count} {method}" for method, count in failed.items() if count)
        yield f"{line} | {failures or 0}{', stand-in' if problem in STAND_INS else ''}"
    yield ""
    if set(STAND_INS) & set(protocol.problems):
        yield "HS22 and HS43 are stand-ins for Lasdon's problems, and are left out of the ratios."
    yield from _ratios(protocol, table)
    rows = table.values()
    yield (
        f"Failures: {sum(row.failures for row in rows)} in {protocol.starts * len(rows)} solves. "
        f"Total time: {sum(row.seconds for row in rows):.2f} s."
    )


def _cell(table: Table, key: tuple[str, str], starts: int) -> str:
    ours, paper, share = table.get(key), PAPER.get(key), starts / PAPER_STARTS
    seconds, count = (f"{ours.seconds:.3f}", ours.minimizations) if ours else ("-", "-")
    their_seconds = f"[{share * paper.seconds:.2f}]" if paper else ""
    their_count = f"[{share * paper.minimizations:.0f}]" if paper else ""
    return f" | {seconds:>6} {their_seconds:>7} {count:>8} {their_count:>7}"


def _ratios(protocol: Protocol, table: Table) -> Iterator[str]:
    shared = [problem for problem in protocol.problems if problem not in STAND_INS]
    same_title = f"paper, same {len(shared)}"
    yield f"{'Geometric means':26}{'here':>6}{same_title:>17}{'paper, all 15':>16}"
    for headline in HEADLINES:
        here, same, whole = (
            "-" if value is None else f"{value:.2f}"
            for value in (
                ratio(table, headline, shared),
                ratio(PAPER, headline, shared),
                ratio(PAPER, headline, PAPER_PROBLEMS),
            )
        )
        yield f"{headline:26}{here:>6}{same:>17}{whole:>16}"
    yield ""


def _figure(protocol: Protocol, table: Table) -> Any:
    """The headline ratios by problem, and below them each problem's convergence."""
    from matplotlib.figure import Figure

    problems = protocol.problems
    columns = min(len(problems), 5)
    lines = -(-len(problems) // columns)
    figure = Figure(figsize=(13, 4 + 2.2 * lines), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(3.4, 2.2 * lines))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for axes, headline in zip(top.subplots(1, len(HEADLINES)), HEADLINES, strict=True):
        for source, label, marker in ((table, "here", "o"), (PAPER, "paper", "x")):
            values = [ratio(source, headline, [name]) or float("nan") for name in problems]
            axes.plot(values, marker, label=label)
        axes.axhline(1, color="grey", linewidth=0.8)
        axes.set_xticks(range(len(problems)), problems, rotation=90)
        axes.set(title=headline, yscale="log", ylim=(0.05, 100))
        axes.legend()
    bottom.suptitle("Distance to x* by minimization, first start: a straight line is a linear rate")
    for index, problem in enumerate(problems, 1):
        axes = bottom.add_subplot(lines, columns, index, title=problem)
        for method in protocol.methods:
            axes.semilogy(table1.history(problem, method, protocol), ".-", label=method)
    bottom.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure
