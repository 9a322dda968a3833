"""Wherever a sparse matrix is taken, its storage does not matter and is not written to."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import hybridprox as hp

N = 40
LINE = sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(N, N)).toarray()
SKEW = LINE + np.eye(N, k=2) - np.eye(N, k=-2)
PAIRS = np.eye(N - 1, N) + 2 * np.eye(N - 1, N, 1)
Q, X0, BOX = 3 * np.sin(np.arange(N)), np.zeros(N), Bounds(-0.5, 0.6)


def untidy(kind, index=np.int32):
    """Each entry is given in two parts, and each line runs backwards."""

    def form(dense):
        lines = dense.T if kind is sparse.csc_array else dense
        i, j = (k.repeat(2) for k in np.nonzero(lines[:, ::-1]))
        j = lines.shape[1] - 1 - j
        values = lines[i, j] * np.resize([3, -2], i.size)
        if kind is sparse.coo_array:
            return kind((values, (i.astype(index), j.astype(index))), dense.shape)
        matrix = kind((values, j, np.searchsorted(i, np.arange(len(lines) + 1))), dense.shape)
        matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
        return matrix

    return form


def reversed_behind_scipys_back(dense):
    matrix = sparse.csr_array(dense)
    assert matrix.has_canonical_format
    for first, last in zip(matrix.indptr, matrix.indptr[1:], strict=False):
        for array in (matrix.data, matrix.indices):
            array[first:last] = array[first:last][::-1].copy()
    return matrix


def wide_and_strided(dense):
    matrix = sparse.csr_array(dense)
    matrix.data, matrix.indices = matrix.data.repeat(2)[::2], matrix.indices.astype(np.int64)
    matrix.indptr = matrix.indptr.astype(np.int64)
    return matrix


FORMS = {
    "untidy csr": untidy(sparse.csr_array),
    "untidy csr_matrix, 64-bit": untidy(sparse.csr_matrix, np.int64),
    "untidy csc, 64-bit": untidy(sparse.csc_array, np.int64),
    "untidy coo, 64-bit": untidy(sparse.coo_array, np.int64),
    "stale flag": reversed_behind_scipys_back,
    "wide and strided": wide_and_strided,
    "integers": lambda dense: sparse.csr_array(dense.astype(np.int8)),
    "dia": sparse.dia_array,
    "bsr": sparse.bsr_array,
}


def region(A):
    return {"bounds": BOX, "constraints": LinearConstraint(A, ub=0.4)}


def updated(P, M, A):
    solver = hp.QPSolver(sparse.csr_array(2 * LINE), Q, **region(sparse.csr_array(3 * PAIRS)))
    solver.update(P=P, A=A)
    return solver.solve()


def curved(P, M, A):
    rows = NonlinearConstraint(lambda x: PAIRS @ x, -np.inf, 0.4, lambda x: A, lambda x, y: 0 * P)
    derivatives = {"jac": lambda x: LINE @ x + Q, "hess": lambda x: P}
    return hp.minimize(lambda x: x @ (LINE @ x / 2 + Q), X0, **derivatives, constraints=rows)


def tree(method):
    def solve(P, M, A):
        scenarios = [hp.Scenario(hp.Affine(M, k * Q), 0.5, **region(A)) for k in (1, -0.5)]
        return hp.solve_svi(scenarios, [5, N - 5], method=method)

    return solve


def F(x):
    return SKEW @ x + Q


SOLVES = {
    "solve_qp": lambda P, M, A: hp.solve_qp(P, Q, **region(A)),
    "update": updated,
    "minimize": curved,
    "Affine": lambda P, M, A: hp.solve_vi(hp.Affine(M, Q), X0, **region(A)),
    "jac": lambda P, M, A: hp.solve_vi(F, X0, jac=lambda x: M, **region(A), method="interior"),
    "jac_sparsity": lambda P, M, A: hp.solve_vi(F, X0, jac_sparsity=M, **region(A)),
    "regularizer": lambda P, M, A: hp.solve_vi(
        hp.Affine(M, Q), X0, bounds=BOX, method="generalized", options={"regularizer": P, "gram": P}
    ),
    "extensive": tree("extensive"),
    "hedging": tree("newton"),
}


@pytest.mark.parametrize("name", SOLVES)
def test_every_form_gives_the_dense_answer(name):
    expected = SOLVES[name](LINE, SKEW, PAIRS)
    for label, form in FORMS.items():
        matrices = [form(dense) for dense in (LINE, SKEW, PAIRS)]
        before = pickle.dumps([matrix.data for matrix in matrices])
        result = SOLVES[name](*matrices)
        assert result.success and abs(result.x - expected.x).max() < 1e-5, label
        assert pickle.dumps([matrix.data for matrix in matrices]) == before, label


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize(
    ("part", "at", "value"),
    [("indices", 5, N), ("indices", 0, -1), ("indptr", 3, 0), ("indptr", -1, 10**6)],
)
def test_indices_out_of_range_are_refused(kind, part, at, value):
    P = kind(LINE)
    getattr(P, part)[at] = value
    with pytest.raises(ValueError, match="P is a damaged sparse matrix"):
        hp.solve_qp(P, Q)
