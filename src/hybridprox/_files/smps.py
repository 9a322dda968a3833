"""`read_smps`: stochastic linear and quadratic programs in SMPS files."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from .._native.memory import require_room
from .._problem import checks
from .._problem.types import Array, Indices, Matrix
from .._stochastic.communicator import Communicator
from .._stochastic.scenarios import Scenario
from .._variational.operators import Affine
from .fields import in_either_format, named, quoted
from .inheritance import settle_inheritance
from .mps import MAX_BYTES, Model, read_core
from .outcomes import list_all, realise, sample
from .periods import Periods
from .sections import Sections, row_limits
from .smps_files import PathLike, locate
from .stoch import Slot, Stoch
from .text import FileError, decode, read_bytes

OMITTED = ("auto", "parent", "core")


@dataclass(frozen=True, repr=False)
class StochasticModel:
    """As in `read_mps`, a file that maximises has its costs negated."""

    name: str
    scenarios: list[Scenario]
    stages: list[int]
    maximize: bool
    #: The variables are in the order of their stages.
    variable_names: list[str]
    row_names: list[str]
    stage_names: list[str]
    #: The number of scenarios on all ranks, and whether they are a sample.
    count: int
    is_sample: bool
    #: The expected constant term of the cost, which `result.fun` leaves out.
    constant: float
    _row_stages: Indices = field(compare=False)
    _comm: Any = field(compare=False)

    def objective(self, x: Any) -> float:
        """The expected objective in the file's own sense, for an x with a row for each scenario."""
        x, shape = checks.as_real("x", x), (len(self.scenarios), sum(self.stages))
        if x.shape != shape:
            raise ValueError(
                f"x must have a row for each scenario, of shape {shape}, not {x.shape}"
            )
        costs = (
            scenario.probability * (row @ (scenario.F(row) + scenario.F.q)) / 2
            for scenario, row in zip(self.scenarios, x, strict=True)
        )
        value = float(Communicator(self._comm).sum(sum(costs))) + self.constant
        return 0.0 - value if self.maximize else value

    def __repr__(self) -> str:
        return (
            f"<{self.name!r}: {len(self.stages)} stages, {sum(self.stages)} variables, "
            f"{len(self.row_names)} rows, {'a sample of ' * self.is_sample}{self.count} scenarios>"
        )


def read_smps(
    path: PathLike,
    *,
    samples: int | None = None,
    seed: int = 0,
    core: PathLike | None = None,
    time: PathLike | None = None,
    comm: Any = None,
    max_bytes: int = MAX_BYTES,
    relax: bool = False,
    omitted: str = "auto",
) -> StochasticModel:
    """Read a stochastic program from SMPS files, for `solve_svi(m.scenarios, m.stages)`.

    Parameters
    ----------
    path
        The stoch file, or a `.smps` list of the three files.
    samples, seed
        Draw this many scenarios instead of listing all. Listing is refused above 100,000.
    core, time
        The other two files, unless they lie beside `path` with the same stem.
    comm
        An mpi4py communicator, all of whose ranks must call. Each then builds only its own
        scenarios, for `solve_svi(..., comm=comm)`.
    max_bytes, relax
        As for `read_mps`.
    omitted
        Whose value an entry takes when a scenario leaves it out: its "parent"'s, as the standard
        says, or the "core"'s. "auto" takes the convention that the file shows.

    Returns
    -------
    model
        With `scenarios`, `stages`, `name`, `variable_names`, `row_names`, `stage_names`, `count`,
        `is_sample`, `maximize`, `constant` and `objective(x)`.

    Raises
    ------
    ValueError
        With the file and the line, for anything that cannot be read.
    """
    communicator = Communicator(comm, "read_smps")
    with communicator.propagate_errors():
        checks.require_count("seed", seed, 0)
        checks.require_choice("omitted", omitted, OMITTED)
        if samples is not None:
            checks.require_count("samples", samples)
        core_path, time_path, stoch_path = locate(path, core, time)
        file, model = read_core(core_path, max_bytes, relax)
        with named(time_path):
            text = decode(read_bytes(time_path, max_bytes))
            periods = in_either_format(lambda fixed: Periods(text, fixed, file))
        with named(stoch_path):
            text = decode(read_bytes(stoch_path, max_bytes))
            stoch = in_either_format(lambda fixed: Stoch(text, fixed, file, periods))
            if samples is None:
                draws = list_all(stoch.sources, len(periods.names))
            else:
                draws = sample(stoch.sources, len(periods.names), int(samples), int(seed))
            count, template = draws.p.size, _Template(file, model, periods, stoch)
            settle_inheritance(stoch, omitted, template.value)
            part = slice(
                *(
                    count * rank // communicator.size
                    for rank in (communicator.rank, communicator.rank + 1)
                )
            )
            template.take(*realise(stoch.sources, draws, part, template.value))
        for source, reader in ((time_path, periods), (stoch_path, stoch)):
            for message in reader.warnings():
                warnings.warn(f"{source}, {message}", stacklevel=2)
        return StochasticModel(
            name=model.name,
            scenarios=list(template.scenarios(draws.p[part], draws.history[part])),
            stages=np.bincount(periods.of_column, minlength=len(periods.names)).tolist(),
            maximize=model.maximize,
            variable_names=[model.variable_names[j] for j in template.order],
            row_names=model.row_names,
            stage_names=list(periods.names),
            count=count,
            is_sample=samples is not None,
            constant=float(communicator.sum(draws.p[part] @ template.constants)),
            _row_stages=periods.of_row[template.kept],
            _comm=comm,
        )


class _Template:
    """The core with its variables in the order of their stages, and each scenario's own numbers.
    A part that is not random has one row, which all scenarios share."""

    def __init__(self, file: Sections, model: Model, periods: Periods, stoch: Stoch) -> None:
        self._file, self._model, self._stoch = file, model, stoch
        self._sign = -1.0 if model.maximize else 1.0
        self.order = np.argsort(periods.of_column, kind="stable")
        self._column = np.argsort(self.order)
        is_kept = np.array(file.kinds) != "N"
        self.kept, self._row = is_kept.nonzero()[0], np.cumsum(is_kept) - 1
        entries = file.entries
        self._entries = dict(
            zip(zip(entries.rows, entries.columns, strict=True), entries.values, strict=True)
        )

    def value(self, slot: Slot) -> float:
        """In the core, as it was written."""
        file, bounds = self._file, self._model.bounds
        if slot.kind == "entry":
            return self._entries.get((slot.row, slot.column), 0.0)
        if slot.row >= 0:
            return (file.rhs if slot.kind == "rhs" else file.ranges).get(slot.row, 0.0)
        return float((bounds.lb if slot.kind == "lower" else bounds.ub)[slot.column])

    def take(self, slots: list[Slot], values: Array) -> None:
        file, model, n = self._file, self._model, self.order.size
        kinds = np.array([slot.kind for slot in slots], str)
        rows, columns = np.array([slot[1:] for slot in slots], int).reshape(-1, 2).T
        is_cost = (rows == file.objective) & (rows >= 0)
        self._require(
            slots,
            ~np.isnan(values) & (np.isfinite(values) | ((kinds != "entry") & ~is_cost)),
            "is not finite",
        )

        def varied(base: Array, chosen: Any, places: Indices, sign: float = 1.0) -> Array:
            if not chosen.any():
                return base[None]
            require_room(24 * len(values) * base.size, f"{len(values)} scenarios")
            table = np.tile(base, (len(values), 1))
            table[:, places[chosen]] = sign * values[:, chosen]
            return table

        column = self._column[columns]
        row = self._row[rows] if self._row.size else rows
        self._q = varied(model.q[self.order], (kinds == "entry") & is_cost, column, self._sign)
        constant = varied(
            np.array([model.constant]), (kinds == "rhs") & is_cost, 0 * rows, -self._sign
        )
        self.constants = np.broadcast_to(constant[:, 0], len(values))
        self._bounds = np.broadcast_arrays(
            varied(model.bounds.lb[self.order], kinds == "lower", column),
            varied(model.bounds.ub[self.order], kinds == "upper", column),
        )
        row_kinds, sides, widths = file.row_data(self.kept)
        self._limits = row_limits(
            row_kinds,
            varied(sides, (kinds == "rhs") & ~is_cost, row),
            varied(widths, kinds == "range", row),
        )
        for (low, high), places, chosen in (
            (self._bounds, column, rows < 0),
            (self._limits, row, (columns < 0) & ~is_cost),
        ):
            low, high = low[:, places[chosen]], high[:, places[chosen]]
            named_slots = [slot for slot, own in zip(slots, chosen, strict=True) if own]
            self._require(
                named_slots,
                (low <= high) & (low < np.inf) & (high > -np.inf),
                "leaves no value between its limits",
            )

        matrix, is_entry = sparse.coo_array(model.constraints.A), (kinds == "entry") & ~is_cost
        keys = matrix.row.astype(np.int64) * n + self._column[matrix.col]
        self._keys = np.union1d(keys, (row * n + column)[is_entry])
        data = np.zeros(self._keys.size)
        data[np.searchsorted(self._keys, keys)] = matrix.data
        self._data = varied(data, is_entry, np.searchsorted(self._keys, row * n + column))

    def _require(self, slots: list[Slot], is_valid: Any, complaint: str) -> None:
        if is_valid.all():
            return
        slot = slots[int(is_valid.all(axis=0).argmin())]
        names = self._file.rows if slot.column < 0 else self._file.columns
        name = quoted(list(names)[slot.row if slot.column < 0 else slot.column])
        line = next(source.line for source in self._stoch.sources if slot in source.slots)
        raise FileError(f"in some scenario, a random number of {name} {complaint}", line)

    def scenarios(self, p: Array, history: Indices) -> Iterator[Scenario]:
        n, m, P = self.order.size, self.kept.size, self._model.P
        require_room(3000 * p.size, f"{p.size} scenarios")
        hessian = sparse.csr_array((n, n)) if P is None else P[self.order][:, self.order]
        pattern = (
            (self._keys % n).astype(np.intc),
            np.searchsorted(self._keys, n * np.arange(m + 1)).astype(np.intc),
        )
        operators = [Affine(hessian, q) for q in self._q]
        bounds = list(map(Bounds, *self._bounds))
        matrices: list[Matrix] = [sparse.csr_array((data, *pattern), (m, n)) for data in self._data]
        shared = LinearConstraint(matrices[0], -np.inf, np.inf) if matrices else None
        for s, (probability, labels) in enumerate(zip(p.tolist(), history.tolist(), strict=True)):
            rows = copy.copy(shared)
            assert rows is not None
            rows.A, rows.lb, rows.ub = (_own(part, s) for part in (matrices, *self._limits))
            yield Scenario(
                _own(operators, s),
                probability,
                bounds=_own(bounds, s),
                constraints=rows,
                history=labels,
            )


def _own(parts: Any, s: int) -> Any:
    return parts[s if len(parts) > 1 else 0]
