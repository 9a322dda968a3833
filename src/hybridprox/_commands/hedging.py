"""`reproduce-paper hedging`: Tables 1 to 3 of Buscaglia, Lotito and Parente."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from .._papers import hedging
from .._papers.hedging import CASES, FIXED_POINT, NEWTON, Case, Outcome
from .._problem.options import read_threads
from . import outputs
from .arguments import Parser, whole_number

#: For each table, its title and the quantity that varies.
TABLES = {1: ("more scenarios", "scenarios"), 2: ("more units", "m"), 3: ("a larger r", "j")}


def main(argv: Sequence[str]) -> int:
    parser = Parser(
        "reproduce-paper hedging",
        "Repeats Tables 1 to 3 of Buscaglia, Lotito and Parente on random Nash games.",
        "Exit status: 0 if every solve succeeded, 1 if some failed, 2 for a wrong flag.",
    )
    add = parser.add_argument
    add("--draws", type=whole_number(1), default=9, help="games for each Newton row (%(default)s)")
    add("--seed", type=whole_number(0), default=0, help="of the first game (%(default)s)")
    add("--full", action="store_true", help="add the slowest fixed-point rows")
    add("--methods", choices=(NEWTON, FIXED_POINT), nargs="+", default=(NEWTON, FIXED_POINT))
    add("--threads", type=whole_number(1), default=1, help="(%(default)s)")
    parser.add_outputs()
    flags = parser.parse_args(argv)
    parser.require_distinct(flags.json, flags.csv, flags.plot)

    chosen = [c for c in CASES if c.method in flags.methods and (flags.full or not c.is_slow)]
    outcomes: dict[Case, Outcome] = {}
    with outputs.progress_bar(len(chosen), "rows") as bar:
        for case in chosen:
            draws = flags.draws if case.method == NEWTON else 1
            outcomes[case] = hedging.run(case, draws, flags.seed, read_threads(flags.threads))
            bar.update()
    print("\n".join(_report(outcomes, flags.draws)))

    records = [asdict(case) | asdict(outcome) for case, outcome in outcomes.items()]
    if flags.json:
        settings = {
            name: getattr(flags, name) for name in ("draws", "seed", "full", "methods", "threads")
        }
        outputs.write_json(
            flags.json, {"settings": settings, "machine": outputs.machine(), "rows": records}
        )
    if flags.csv:
        outputs.write_csv(flags.csv, records)
    if flags.plot:
        outputs.write_figure(flags.plot, _figure(outcomes))
    return 1 if any(outcome.failures for outcome in outcomes.values()) else 0


def _report(outcomes: Mapping[Case, Outcome], draws: int) -> Iterator[str]:
    yield "Tables 1 to 3 of Buscaglia, Lotito and Parente, with their figures in brackets."
    yield "The paper gives no distributions for its random games, so only the pattern can match."
    yield f"Newton's method runs at r = j, and shows the median of {draws} game(s)."
    yield "The fixed-point algorithm runs at r = max |M| + 0.1 + j, on one game."
    for table, (title, _) in TABLES.items():
        yield f"\nTable {table}: {title}"
        yield f"{'method':12} scenarios    m   j   seconds {'iterations':>21}"
        for case in (case for case in CASES if case.table == table):
            ours = outcomes.get(case)
            seconds, count = (f"{ours.seconds:.3f}", f"{ours.iterations:g}") if ours else ("-", "-")
            remark = f"  {ours.failures} failed" if ours and ours.failures else ""
            yield (
                f"{case.method:12}{case.scenarios:10}{case.m:5}{case.j:4}{seconds:>10}"
                f"{f'[{case.paper_seconds:.2f}]':>11}{count:>11} [{case.paper_iterations}]{remark}"
            )
    if any(case.is_slow and case not in outcomes for case in CASES):
        yield "\nA dash marks a row that was not run; --full adds the slowest."


def _figure(outcomes: Mapping[Case, Outcome]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.5), layout="constrained")
    for axes, (table, (title, varied)) in zip(figure.subplots(1, 3), TABLES.items(), strict=True):
        curves: dict[str, list[Case]] = {}
        for case in (case for case in outcomes if case.table == table):
            curves.setdefault(
                case.method + (f", {case.scenarios} scenarios" * (table == 3)), []
            ).append(case)
        for label, cases in curves.items():
            x = [getattr(case, varied) for case in cases]
            (line,) = axes.semilogy(
                x, [outcomes[case].iterations for case in cases], "o-", label=label
            )
            axes.semilogy(
                x, [case.paper_iterations for case in cases], "x:", color=line.get_color()
            )
        axes.set(
            title=f"Table {table}: {title} (dotted: the paper)", xlabel=varied, ylabel="iterations"
        )
        axes.legend()
    return figure
