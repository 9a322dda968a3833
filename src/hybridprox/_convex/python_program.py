"""A program given by Python functions, which the core reaches through the host."""

import contextlib
import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._native.host import Handlers, Request
from .._native.records import MatrixView, array_at, view_of
from .._problem import checks, matrices
from .._problem.assembly import Assembly
from .._problem.differences import Differences
from .._problem.region import Region
from .._problem.types import Array, Matrix
from .._result import Result
from .hessian import LagrangianHessian
from .inner import Derivatives, Preference, dense_steps_are_cheap
from .objective import BudgetSpentError, Objective
from .program import Program
from .records import Inner, JacobianForm
from .state import State
from .step_limits import StepLimits


class PythonProgram(Program):
    """Serves a batch of one start, which must be `region.start`."""

    def __init__(
        self,
        objective: Objective,
        region: Region,
        preference: Preference,
        hessian: LagrangianHessian | None = None,
    ) -> None:
        """`hessian` is that of an earlier attempt, whose pattern need not be sought again."""
        self.objective, self._preference, self._hessian = objective, preference, hessian
        self._blocks: list[Matrix] = []
        self._estimated = [rows for rows in region.nonlinear if rows.jac is None]
        estimators = [rows.differences for rows in self._estimated]
        if objective.by_differences:
            estimators.append(objective.differences(region))
        limits = StepLimits(region) if estimators and region.m > region.m_nonlinear else None
        for estimator in estimators:
            estimator.forward, estimator.step_limits = preference.inner != "lbfgsb", limits
        if region.nonlinear:
            self._blocks = region.jacobians(region.start, np.concatenate(region.start_values))[:-1]
        is_given = objective.has_hessian or preference.hess_sparsity is not None
        is_given = is_given or any(rows.hess for rows in region.nonlinear)
        self.derivatives = Derivatives(
            has_second=is_given,
            can_estimate=not estimators,
            by_differences=objective.by_differences,
            by_products=any(isinstance(block, LinearOperator) for block in self._blocks),
        )
        inner, is_dense = preference.choose(region, self.derivatives)
        if inner == Inner.LBFGSB or is_dense:
            super().__init__(region, inner)
        else:
            self._set_up_hessian(region, inner)
        self.record.jacobian_form = self._form = self._choose_form()
        self.record.estimated, self.record.has_diagonal = bool(estimators), objective.by_differences
        self._views: dict[str, tuple[Matrix, MatrixView]] = {}
        self._assembly = Assembly((region.m_nonlinear, region.n))
        self._jacobian: Matrix = None
        self._at_start = True

    def _set_up_hessian(self, region: Region, inner: Inner) -> None:
        if self._hessian is None:
            x, sparsity = region.start, self._preference.hess_sparsity
            sizes = np.minimum(np.where(x == 0, 1, abs(x)), region.upper - region.lower)
            # If the budget is spent, the solve ends at once, and says why.
            with contextlib.suppress(BudgetSpentError):
                self._hessian = LagrangianHessian(self.objective, region, sparsity, x, sizes)
        hessian = self._hessian
        is_empty = hessian is None or hessian.is_empty
        super().__init__(region, inner, is_sparse=is_empty or hessian is None or hessian.sparse)
        self.record.has_hessian = not is_empty
        if hessian is not None:
            self._record_omissions(hessian)

    def _record_omissions(self, hessian: LagrangianHessian) -> None:
        self.is_omitted[:] = hessian.is_omitted
        self.record.has_products = hessian.has_products and self.inner == Inner.INTERIOR_POINT

    def _choose_form(self) -> JacobianForm:
        if self.sparse:
            return JacobianForm.SPARSE
        if self.inner != Inner.LBFGSB or all(isinstance(b, np.ndarray) for b in self._blocks):
            return JacobianForm.DENSE
        if any(isinstance(block, LinearOperator) for block in self._blocks):
            return JacobianForm.OPERATOR
        return JacobianForm.SPARSE

    def connect(self, batch: State) -> Handlers:
        region, n = self.region, self.region.n
        self._x, self._gradient = batch.x_trial[0], batch.gradient[0]
        self._progress = batch.progress
        self._f, self._f_noise = batch.progress["f"], batch.progress["f_noise"]
        self._noise, self._fd_change, self._diagonal = (
            batch.noise[0],
            batch.fd_change[0],
            batch.hessian_diagonal[0],
        )
        self._values = region.split(batch.g[0])
        self._scale = batch.scale[0]
        if self._form == JacobianForm.DENSE:
            self._jacobian = batch.jacobian.reshape(-1, n)
            self._dense_blocks = region.split(self._jacobian)
        return {
            Request.EVALUATE: self._evaluate,
            Request.VALUES: self._evaluate_values,
            Request.DERIVATIVES: self._evaluate_derivatives,
            Request.TRANSPOSED: self._multiply_transposed,
            Request.PRODUCT: self._multiply,
            Request.ROW_NORMS: self._measure_rows,
            Request.HESSIAN: self._evaluate_hessian,
            Request.HESSIAN_PRODUCT: self._multiply_hessian,
            Request.CALIBRATE: self._refine_differences,
        }

    def _evaluate(self) -> None:
        self._evaluate_values()
        if math.isfinite(self._f[0]):
            self._evaluate_derivatives()

    def _evaluate_values(self) -> None:
        """If f is not finite, the rows are left alone."""
        x = self._x
        self._f[0] = f = self.objective.value(x)
        if not math.isfinite(f):
            return
        is_known = self._at_start and np.array_equal(x, self.region.start)
        for k, rows in enumerate(self.region.nonlinear):
            self._values[k][:] = self.region.start_values[k] if is_known else rows.values(x)

    def _evaluate_derivatives(self) -> None:
        x, objective = self._x, self.objective
        objective.gradient(x, self._f[0], self.region, self._gradient)
        is_known = self._at_start and np.array_equal(x, self.region.start)
        for k, rows in enumerate(self.region.nonlinear):
            self._store(k, self._blocks[k] if is_known else rows.raw_jacobian(x, self._values[k]))
        self._publish_blocks()
        self.record.precision = max(
            objective.precision, 0.0, *(rows.precision for rows in self.region.nonlinear)
        )
        if self._at_start:
            self._finish_first_evaluation()

    def _store(self, k: int, raw: Any) -> None:
        """Takes the Jacobian of a block of rows, as the user's function returned it."""
        rows = self.region.nonlinear[k]
        if self._form == JacobianForm.SPARSE:
            # The next function may overwrite it; the last goes straight to the assembly.
            self._blocks[k] = raw if k + 1 == len(self._blocks) else copy.deepcopy(raw)
            return
        if self._form == JacobianForm.DENSE and sparse.issparse(raw) and raw.ndim == 2:
            raw = raw.toarray()
        block = checks.returned_matrix(rows.jac_name, raw, (rows.size, self.region.n))
        if self._form == JacobianForm.DENSE:
            self._dense_blocks[k][:] = matrices.densify(block)
        else:
            self._blocks[k] = block if isinstance(block, LinearOperator) else block.copy()

    def _publish_blocks(self) -> None:
        if self._form != JacobianForm.SPARSE or not self._blocks:
            return
        parts, first = [], 0
        for rows, block in zip(self.region.nonlinear, self._blocks, strict=True):
            parts.append((first, rows.jac_name, block))
            first += rows.size
        self._jacobian = self._assembly(parts)
        self._publish("jacobian", self._jacobian)

    def _refine_differences(self) -> None:
        """Recomputes every finite difference accurately, and estimates its error."""
        if self.objective.by_differences:
            estimator = self.objective.differences(self.region)
            self._gradient[:] = estimator.calibrate(self._x, self._f.copy())[0]
        for k, rows in enumerate(self.region.nonlinear):
            if rows.jac is None:
                self._store(k, rows.differences.calibrate(self._x, self._values[k].copy()))
        self._publish_blocks()
        self._report_errors(self._multipliers())

    def _report_errors(self, weights: list[Array]) -> None:
        parts = [
            (rows.differences, y)
            for rows, y in zip(self.region.nonlinear, weights, strict=False)
            if rows.jac is None
        ]
        if self.objective.by_differences:
            parts.append((self.objective.differences(self.region), np.ones(1)))
        with np.errstate(all="ignore"):
            self._noise[:] = 2 * sum(abs(y) @ estimator.errors for estimator, y in parts)
            self._fd_change[:] = sum(abs(y) @ estimator.slope_changes for estimator, y in parts)
            self._f_noise[0] = sum(abs(y) @ estimator.noise for estimator, y in parts)
            diagonal = abs(
                np.sum([y @ estimator.second_derivatives for estimator, y in parts], axis=0)
            )
            self._diagonal[:] = np.where(self._fd_change > 20 * self._noise, diagonal, 0)
            # Report the larger error of forward differences, so that a step below it makes the core
            # ask for central ones at once.
            if parts[0][0].forward:
                self._noise[:] = 2 * sum(abs(y) @ each.forward_errors() for each, y in parts)

    def _finish_first_evaluation(self) -> None:
        self._at_start = False
        if self.record.estimated and np.isfinite(self._gradient).all():
            self._report_errors([np.zeros(rows.size) for rows in self.region.nonlinear])

    def _publish(self, field: str, matrix: Matrix) -> None:
        """An assembly overwrites the same matrix, whose view then stands."""
        if self._views.get(field, (None,))[0] is not matrix:
            self._views[field] = matrix, view_of(matrix)
            setattr(self.record, field, self._views[field][1])

    def _multipliers(self) -> list[Array]:
        return self.region.split(array_at(self.record.host.input, self.region.m))

    def _multiply_transposed(self) -> None:
        total = array_at(self.record.host.output, self.region.n)
        for rows, block, y in zip(
            self.region.nonlinear, self._blocks, self._multipliers(), strict=False
        ):
            product = block.rmatvec(y.copy()) if isinstance(block, LinearOperator) else y @ block
            total += checks.returned_vector(rows.jac_name, product, total.size)

    def _multiply(self) -> None:
        step = array_at(self.record.host.input, self.region.n)
        product = array_at(self.record.host.output, self.region.m_nonlinear)
        product[:] = np.concatenate([np.ravel(block @ step.copy()) for block in self._blocks])

    def _measure_rows(self) -> None:
        scale = array_at(self.record.host.input, self.region.n)
        norms = array_at(self.record.host.output, self.region.m_nonlinear)
        norms[:] = np.concatenate([matrices.row_norms(block, scale) for block in self._blocks])

    def _evaluate_hessian(self) -> None:
        assert self._hessian is not None
        y, sizes = array_at(self.record.host.input, self.region.m), self._scale
        sizes = sizes * self._progress["length"][0]
        self._publish("hessian", self._hessian(self._x, y, self._gradient, self._jacobian, sizes))
        self._record_omissions(self._hessian)
        if self._hessian.has_been_nan:
            self.stall_hint = " A Hessian had entries that were NaN; they were taken as 0."

    def _multiply_hessian(self) -> None:
        assert self._hessian is not None
        n, host = self.region.n, self.record.host
        p, y = np.split(array_at(host.input, n + self.region.m), [n])
        sizes = self._scale * self._progress["length"][0]
        product = self._hessian.multiply(self._x, y, self._gradient, self._jacobian, sizes, p)
        array_at(host.output, n)[:] = product

    def value(self, x: Array) -> float:
        return self.objective.value(x)

    def count_calls(self, evaluations: int) -> dict[str, int]:
        objective = self.objective
        return {"nfev": objective.nfev, "njev": objective.njev, "nhev": objective.nhev}

    def nonlinear_jacobians(self, batch: State, start: int) -> list[Matrix]:
        is_dense = self._form == JacobianForm.DENSE
        return super().nonlinear_jacobians(batch, start) if is_dense else self._blocks

    def owns(self, error: BudgetSpentError) -> bool:
        return error.args[0] is self.objective

    def is_spent(self) -> bool:
        return self.objective.nfev >= self.objective.budget

    def restarted(self, x: Array, inner: str) -> Program:
        self.region.restart(x.copy())
        preference = replace(self._preference, inner=inner or self._preference.inner)
        return PythonProgram(self.objective, self.region, preference, self._hessian)

    def complete(self, result: Result) -> None:
        """Adds what only Python knows: the true counts, and the derivatives in fixed variables."""
        region, objective = self.region, self.objective
        if result.success and self.record.estimated:
            for j in np.flatnonzero(region.lower == region.upper).tolist():
                of_f, of_rows = self._fixed_derivatives(result.x, region.to_internal(result.y), j)
                result.jac[j] += of_f
                result.z[j] -= of_f + of_rows
        result.nfev, result.njev = objective.nfev, objective.njev

    def _fixed_derivatives(self, x: Array, y: Array, j: int) -> Array:
        """The slopes of f and y'g in x_j that differences inside the bounds cannot see.

        These are the only calls outside the bounds. A slope is NaN if the functions are there, or
        if the budget of evaluations is spent.
        """
        region, objective = self.region, self.objective

        def parts(t: Array) -> Array:
            point, totals = x.copy(), np.zeros(2)
            point[j] = t[0]
            totals[0] = self.value_or_nan(point) if objective.by_differences else 0.0
            for rows, weights in zip(region.nonlinear, region.split(y), strict=False):
                totals[1] += weights @ rows.values(point) if rows.jac is None else 0.0
            return totals

        here, free = x[j : j + 1], np.array([np.inf])
        with np.errstate(all="ignore"):
            estimator = Differences(parts, -free, free)
            estimator.precision = self.record.precision
            return estimator.calibrate(here, parts(here))[:, 0]

    def without_objective(self, x: Array) -> Program:
        return feasibility_program(self.region, x)

    def name_non_finite(self, batch: State, start: int) -> str:
        if not np.isfinite(self._f[0]):
            return "fun"
        if not np.isfinite(self._gradient).all():
            return "fun, near that point," if self.objective.by_differences else "jac"
        for rows, values in zip(self.region.nonlinear, self._values, strict=False):
            if not np.isfinite(values).all():
                return rows.name
            if not matrices.is_finite(rows.jacobian(self._x, values.copy())):
                return rows.jac_name
        return "The penalty, which overflowed,"


def feasibility_program(region: Region, x: Array) -> Program:
    region = copy.copy(region)
    region.restart(x.copy())
    zero = Objective(lambda x: (0.0, np.zeros(x.size)), jac=True)
    return PythonProgram(zero, region, Preference(moving_centre=not dense_steps_are_cheap(region)))
