"""`reproduce-paper` without a subcommand: Table 1 of Humes, Silva and Svaiter."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from .._convex.methods import METHODS
from .._papers import table1
from .._papers.table1 import Experiment
from .._papers.table1_paper import HEADLINES, Table, comparable, ratio
from .._papers.table1_protocols import PROTOCOLS
from .._problem.options import read_threads
from ..hs_problems import PROBLEMS
from . import outputs
from .arguments import Parser, joined, names, number, whole_number
from .table1_figure import figure
from .table1_report import report

COLUMNS = ("problem", "method", "seconds", "minimizations", "evaluations", "failures")
CRITERIA = tuple(dict.fromkeys(name for method in METHODS.values() for name in method.criteria))


def main(argv: Sequence[str]) -> int:
    parser = _parser()
    flags = parser.parse_args(argv)
    parser.require_distinct(flags.json, flags.csv, flags.plot)
    experiment = _experiment(parser, flags)
    solves = experiment.starts * len(experiment.problems) * len(experiment.methods)
    with outputs.progress_bar(solves, "solves") as bar:
        rows = table1.run(experiment, bar.update)
    table = {(row.problem, row.method): row for row in rows}
    print("\n".join(report(experiment, table)))

    records = [{column: getattr(row, column) for column in COLUMNS} for row in rows]
    if flags.json:
        document = {"settings": _settings(experiment), "machine": outputs.machine()}
        outputs.write_json(
            flags.json, {**document, "rows": records, "ratios": _ratios(experiment, table)}
        )
    if flags.csv:
        outputs.write_csv(flags.csv, records)
    if flags.plot:
        outputs.write_figure(flags.plot, figure(experiment, table))
    return 1 if any(row.failures for row in rows) else 0


def _parser() -> Parser:
    parser = Parser(
        "reproduce-paper",
        "Reproduces Table 1 of Humes, Silva and Svaiter (2004).",
        "Exit status: 0 if every solve succeeded, 1 if some failed, 2 for a wrong flag. "
        "`reproduce-paper hedging` gives the tables of Buscaglia, Lotito and Parente.",
    )
    add, paper = parser.add_argument, Experiment()
    add(
        "--protocol",
        choices=PROTOCOLS,
        default=paper.protocol.name,
        help="inferred (the default) adds choices that were fitted to the table; "
        "stated keeps to the paper's text",
    )
    add("--starts", type=whole_number(1), default=paper.starts, help="per problem (%(default)s)")
    add("--seed", type=whole_number(0), default=paper.seed, help="of the starts (%(default)s)")
    for flag, choices, meaning in (
        ("--problems", PROBLEMS, "default: all"),
        ("--methods", METHODS, f"default: {', '.join(paper.methods)}"),
        ("--criterion", CRITERIA, "the acceptance test, in each method that can use it"),
    ):
        text = f"any of {', '.join(choices)}; {meaning}"
        add(flag, type=names(choices), nargs="+", action="extend", metavar="NAME", help=text)
    add("--c", type=number(0), help=f"the fixed penalty ({paper.protocol.c:g})")
    add("--sigma", type=number(0, 1, closed=True), help=f"({paper.protocol.sigma:g})")
    add("--threads", type=whole_number(1), default=paper.threads, help="(%(default)s)")
    parser.add_outputs()
    return parser


def _experiment(parser: Parser, flags: Any) -> Experiment:
    named, criteria = PROTOCOLS[flags.protocol], joined(flags.criterion)
    protocol = replace(
        named,
        criteria=(*criteria, *named.criteria),
        c=named.c if flags.c is None else flags.c,
        sigma=named.sigma if flags.sigma is None else flags.sigma,
    )
    methods = joined(flags.methods, Experiment.methods)
    for name in criteria:
        if name not in map(protocol.criterion, methods):
            users = " or ".join(key for key, rule in METHODS.items() if name in rule.criteria)
            parser.error(f"--criterion {name} would go unused: it can be the one test of {users}")
    problems = joined(flags.problems, Experiment.problems)
    threads = read_threads(flags.threads)
    return Experiment(protocol, flags.starts, flags.seed, problems, methods, threads)


def _settings(experiment: Experiment) -> dict[str, Any]:
    protocol = experiment.protocol
    settings = asdict(experiment) | asdict(protocol)
    settings.update(
        protocol=settings.pop("name"),
        criteria={method: protocol.criterion(method) for method in experiment.methods},
        scales={problem: protocol.scale(problem) for problem in experiment.problems},
    )
    return settings


def _ratios(experiment: Experiment, table: Table) -> dict[str, Any]:
    found = {name: ratio(table, name, comparable(experiment.problems)) for name in HEADLINES}
    return {name: asdict(value) for name, value in found.items() if value}
