"""`solve_vi` beside quantecon's Lemke and PETSc's VI solvers, all to a residual of 1e-8.

Arguments choose among the sections peers, costs, meshes, traffic, planted and million; the
default is all. PETSc comes from Debian's python3-petsc4py-real and python3-scipy.
"""

import glob
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import SHARED, describe_machine, header, peak_megabytes, row, timed
from quantecon.optimize import lcp_lemke
from scipy import linalg, sparse
from vi_problems import PlantedVI, planted_affine, sioux_falls

import hybridprox as hp
from hybridprox._problem.types import Array

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import obstacle
import traffic as network

TOL = 1e-8


def residual(problem: dict[str, Any], x: Array) -> float:
    return float(abs(np.minimum(x - problem["bounds"].lb, problem["F"](x))).max())


def petsc(problem: dict[str, Any]) -> Iterator[tuple[str, float, float]]:
    matrix, q = sparse.csr_array(problem["F"].M), problem["F"].q
    folders = glob.glob("/usr/lib/petscdir/petsc[0-9]*/*-real")
    environment = {**os.environ, "PETSC_DIR": folders[0] if folders else "", "PYTHONPATH": ""}
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
        np.savez(file, **parts, q=q, x0=problem["x0"], lower=problem["bounds"].lb + 0 * q)
        file.flush()
        command = ["/usr/bin/python3", str(Path(__file__).with_name("petsc_vi.py")), file.name]
        run = (
            subprocess.run(command, env=environment, capture_output=True, text=True)
            if folders
            else None
        )
    if run is None or run.returncode:
        print(
            "PETSc is skipped: it needs python3-petsc4py-real and python3-scipy.", file=sys.stderr
        )
        return
    for line in run.stdout.splitlines():
        name, seconds, error = line.split(",")
        yield name, float(seconds), float(error)


def peers() -> None:
    header("Beside peers", "problem", "solver", "seconds", "residual")
    for name, problem in (
        ("skew LCP, n = 500", planted_affine(500, 5, 10)[0]),
        ("easy LCP, n = 500", planted_affine(500, 250, 1)[0]),
        ("obstacle, n = 1e4", obstacle.mesh(101)),
    ):
        seconds, result = timed(partial(hp.solve_vi, **problem, tol=TOL), 3)
        row(name, "hybridprox", seconds, residual(problem, result.x))
        if "LCP" in name:
            seconds, lemke = timed(partial(lcp_lemke, problem["F"].M, problem["F"].q), 3)
            row(name, "Lemke", seconds, residual(problem, lemke.z))
        for entry in petsc(problem):
            row(name, *entry)


def costs() -> None:
    header("Costs in other units", "work", "seconds", "compared with", "its seconds", "ratio")
    skew, tiny = planted_affine(500, 5, 10)[0], planted_affine(10, 5, 1)[0]
    F = tiny["F"]
    symmetric = partial(hp.solve_qp, F.M + F.M.T, F.q, bounds=tiny["bounds"])
    for name, ours, other, theirs, repeats in (
        ("skew LCP", skew | {"tol": TOL}, "a dense LU", partial(linalg.lu_factor, skew["F"].M), 5),
        ("affine, n = 10", tiny, "a QP of that size", symmetric, 200),
    ):
        own, unit = (timed(call, repeats)[0] for call in (partial(hp.solve_vi, **ours), theirs))
        row(name, own, other, unit, own / unit)


def meshes() -> None:
    header("The obstacle on 256 by 256 cells", "way", "seconds", "residual")
    alone = obstacle.mesh(256)
    for name, problem in (
        ("nested meshes", obstacle.nested(256)),
        ("finest mesh alone, generalized", alone | {"method": "generalized"}),
        ("finest mesh alone, hybrid", alone),
    ):
        seconds, result = timed(partial(hp.solve_vi, **problem, tol=TOL), 2)
        row(name, seconds, residual(problem, result.x))


def million() -> None:
    header("The obstacle on 1024 by 1024 cells, nested", "unknowns", "seconds", "MB", "residual")
    problem = obstacle.nested(1024)
    seconds, result = timed(partial(hp.solve_vi, **problem, tol=TOL))
    row(result.x.size, seconds, round(peak_megabytes()), residual(problem, result.x))


def traffic() -> None:
    if not (SHARED / "traffic").exists():
        print("Sioux Falls is skipped: see docs/development.md for its data.", file=sys.stderr)
        return
    header("Sioux Falls", "seconds", "largest error in a link's flow")
    links, trips, flows = sioux_falls(SHARED / "traffic")
    seconds, result = timed(partial(hp.solve_vi, **network.equilibrium(links, trips)), 2)
    row(seconds, float(abs(result.x[: len(flows)] - flows).max()))


def planted() -> None:
    header(
        "200 planted problems", "method", "solved", "largest residual of a SOLVED, before scaling"
    )
    for method in ("hybrid", "interior", "generalized"):
        problems = [PlantedVI(seed, curved=method != "interior") for seed in range(200)]
        results = [hp.solve_vi(**p.arguments(), method=method, tol=TOL) for p in problems]
        errors = [p.error(r) for p, r in zip(problems, results, strict=True) if r.success]
        row(method, len(errors), float(max(errors)))


if __name__ == "__main__":
    describe_machine()
    for section in sys.argv[1:] or ("peers", "costs", "meshes", "traffic", "planted", "million"):
        globals()[section]()
