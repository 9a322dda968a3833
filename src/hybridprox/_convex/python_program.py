"""A program given by Python functions, which the core reaches through the host."""

import copy
import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._native.host import Handlers, Request
from .._native.records import MatrixView, array_at, view_of
from .._problem import checks, matrices
from .._problem.differences import Differences
from .._problem.region import Region
from .._problem.types import Array, Matrix
from .._result import Result
from .objective import BudgetSpentError, Objective
from .program import Program
from .records import Inner, JacobianForm
from .state import State
from .step_limits import StepLimits

#: Without a Hessian, dense Newton steps are chosen up to this many variables,
#: and up to this many multiplications to form one system.
DENSE_VARIABLES, DENSE_WORK = 100, 1e8
#: A gradient by differences costs n calls, so Newton's fewer steps pay up to this many variables.
ESTIMATED_VARIABLES = 500


def dense_newton_is_cheap(region: Region) -> bool:
    return region.n <= DENSE_VARIABLES and region.m * region.n**2 <= DENSE_WORK


class PythonProgram(Program):
    """Serves a batch of one start, which must be `region.start`."""

    def __init__(self, objective: Objective, region: Region, inner: str) -> None:
        self.objective, self._choice = objective, inner
        self._blocks: list[Matrix] = []
        self._estimated = [rows for rows in region.nonlinear if rows.jac is None]
        estimators = [rows.differences for rows in self._estimated]
        if objective.by_differences:
            estimators.append(objective.differences(region))
        limits = StepLimits(region) if estimators and region.m > region.m_nonlinear else None
        for estimator in estimators:
            estimator.forward, estimator.step_limits = inner != "lbfgsb", limits
        if region.nonlinear:
            self._blocks = region.jacobians(region.start, np.concatenate(region.start_values))[:-1]
        chosen, is_sparse = self._choose_inner(region, inner)
        linear = matrices.sparsify(region.linear) if is_sparse else None
        super().__init__(region, chosen, linear)
        self.sparse = is_sparse
        self.record.jacobian_form = self._form = self._choose_form()
        self.record.estimated, self.record.has_diagonal = bool(estimators), objective.by_differences
        self._views: dict[str, MatrixView] = {}
        self._at_start = True

    def _choose_inner(self, region: Region, inner: str) -> tuple[Inner, bool]:
        """The inner solver, and whether its systems are sparse."""
        if inner == "lbfgsb":
            return Inner.LBFGSB, False
        exact = self.objective.has_hessian and all(rows.hess for rows in region.nonlinear)
        dense = Inner.HESSIAN if exact else Inner.BFGS
        if dense_newton_is_cheap(region):
            return dense, False
        if exact and not any(isinstance(block, LinearOperator) for block in self._blocks):
            hessian = self.objective.hessian(region.start)
            if not isinstance(hessian, LinearOperator):
                return Inner.HESSIAN, sparse.issparse(hessian)
        is_expensive = self.objective.by_differences and region.n <= ESTIMATED_VARIABLES
        is_expensive = is_expensive and region.m * region.n**2 <= DENSE_WORK
        return dense if inner == "newton" or is_expensive else Inner.LBFGSB, False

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
        if self._form == JacobianForm.DENSE:
            self._dense_blocks = region.split(batch.jacobian.reshape(-1, n))
        self._dense_hessian = batch.hessian.reshape(-1, n)
        return {
            Request.EVALUATE: self._evaluate,
            Request.TRANSPOSED: self._multiply_transposed,
            Request.PRODUCT: self._multiply,
            Request.ROW_NORMS: self._measure_rows,
            Request.HESSIAN: self._evaluate_hessian,
            Request.CALIBRATE: self._refine_differences,
        }

    def _evaluate(self) -> None:
        x, objective = self._x, self.objective
        self._f[0] = f = objective.value(x)
        if not math.isfinite(f):
            return
        objective.gradient(x, f, self.region, self._gradient)
        for k, rows in enumerate(self.region.nonlinear):
            values = self._values[k]
            if self._at_start:
                values[:] = self.region.start_values[k]
                block = self._blocks[k]
            else:
                values[:] = rows.values(x)
                block = rows.jacobian(x, values)
            self._store(k, block)
        self._publish_blocks()
        self.record.precision = max(
            objective.precision, 0.0, *(rows.precision for rows in self.region.nonlinear)
        )
        if self._at_start:
            self._finish_first_evaluation()

    def _store(self, k: int, block: Matrix) -> None:
        if self._form == JacobianForm.DENSE:
            self._dense_blocks[k][:] = matrices.densify(block)
        else:
            self._blocks[k] = block if isinstance(block, LinearOperator) else block.copy()

    def _publish_blocks(self) -> None:
        if self._form == JacobianForm.SPARSE and self._blocks:
            self._publish("jacobian", matrices.sparsify(matrices.stack(self._blocks)))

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
        if self.inner == Inner.BFGS and self.objective.has_hessian:
            # The rows' Hessians are unknown, so that of f only starts the estimate.
            hessian = matrices.densify(self.objective.hessian(self._x))
            if (
                np.isfinite(hessian).all()
                and np.linalg.eigvalsh(hessian)[0] > 1e-10 * hessian.max()
            ):
                self._dense_hessian[:] = (hessian + hessian.T) / 2
                self._progress["updates"] = 1

    def _publish(self, field: str, matrix: Matrix) -> None:
        self._views[field] = view_of(matrix)
        setattr(self.record, field, self._views[field])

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
        convert = matrices.sparsify if self.sparse else matrices.densify
        total = convert(self.objective.hessian(self._x)).copy()
        for rows, y in zip(self.region.nonlinear, self._multipliers(), strict=False):
            total = total + convert(rows.hessian(self._x, y))
        # An infinite curvature, as of x log x at 0, leaves the choice of step to the line search.
        np.nan_to_num(total.data if self.sparse else total, copy=False, posinf=0, neginf=0)
        if self.sparse:
            self._publish("hessian", total)
        else:
            self._dense_hessian[:] = (total + total.T) / 2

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
        return PythonProgram(self.objective, self.region, inner or self._choice)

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
        for rows, values, block in zip(
            self.region.nonlinear, self._values, self._blocks, strict=False
        ):
            if not np.isfinite(values).all():
                return rows.name
            if not matrices.is_finite(block):
                return rows.jac_name
        return "The penalty, which overflowed,"


def feasibility_program(region: Region, x: Array) -> Program:
    region = copy.copy(region)
    region.restart(x.copy())
    zero = Objective(lambda x: (0.0, np.zeros(x.size)), jac=True)
    return PythonProgram(zero, region, "auto")
