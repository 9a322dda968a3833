"""What `hybridprox solve` says of a result: the document's first keys, and the printed report."""

from typing import Any

from .._result import Result, Status

#: These come with a certificate, and with no objective.
UNSOLVABLE = (Status.INFEASIBLE, Status.UNBOUNDED)


def summary(model: Any, result: Result) -> dict[str, Any]:
    return {
        "name": model.name,
        "status": result.status.name.lower(),
        "message": result.message,
        "objective": None if result.status in UNSOLVABLE else model.objective(result.x),
        "algorithm": result.algorithm,
        "iterations": result.nit,
        "residuals": result.residuals,
    }


def of_program(model: Any, result: Result) -> dict[str, Any]:
    def by_name(names: list[str], values: Any) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    document = summary(model, result) | {
        "solution": by_name(model.variable_names, result.x),
        "row_multipliers": by_name(model.row_names, result.y),
        "bound_multipliers": by_name(model.variable_names, result.z),
    }
    if result.status in UNSOLVABLE:
        names = certified_names(model, result)
        document["certificate"] = by_name(names, result.certificate)
    return document


def certified_names(model: Any, result: Result) -> list[str]:
    """Of the entries of the certificate."""
    return list(model.row_names if result.status == Status.INFEASIBLE else model.variable_names)


def report(document: dict[str, Any], shown: int) -> None:
    print(f"status: {document['status']}\n{document['message']}")
    if sample := document.get("sample"):
        print(
            "This is for a sample of {size} scenarios (seed {seed}), not the whole.".format(
                **sample
            )
        )
    if document["objective"] is not None:
        print(f"objective: {document['objective']:.10g}")
    for key in ("lower_bound", "upper_bound"):
        if key in document:
            print(f"{key.replace('_', ' ')}: {document[key]:.10g}")
    values = document.get("certificate", document["solution"])
    if "certificate" in document:
        values = {name: value for name, value in values.items() if value}
    for name, value in list(values.items())[:shown]:
        # A name may hold control characters, or some that the terminal lacks.
        print(f"  {name if name.isascii() and name.isprintable() else ascii(name):16} {value:.10g}")
    if 0 < shown < len(values):
        print(f"  and {len(values) - shown} more; --json or --csv writes all")
