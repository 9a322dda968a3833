"""Breaks each acceptance test and each step on purpose, and checks that a test then fails.

    python tests/methods/mutations.py [part of a name ...]

It works on a copy of the tree in a temporary folder, and needs meson and ninja.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
COPIED = [
    "fortran",
    "hs_problems",
    "src",
    "tests",
    "meson.build",
    "meson.options",
    "pyproject.toml",
]
ENGINE, MINIMIZE = "tests/methods/test_engine.py", "tests/convex/test_theory.py"
VI, HEDGING = "tests/methods/test_variational.py", "tests/methods/test_hedging.py"


class Mutation(NamedTuple):
    name: str
    file: str
    old: str
    new: str
    #: The file of tests that must catch it.
    tests: str


def within(file, tests, *changes):
    return [Mutation(name, file, old, new, tests) for name, old, new in changes]


MUTATIONS = [
    *within(
        "fortran/qp/proximal_step.f90", ENGINE,
        ("engine: extragradient step reversed and tripled",
         "centre = v - error/", "centre = v + 3*error/"),
        ("engine: extragradient step without its metric",
         "v - error/(proximal_weight*metric**2)", "v - error/proximal_weight"),
        ("engine: projection of length 1", "centre - normal*(", "centre - ("),
        ("engine: auxiliary step reversed", "centre(:n) - error(:n)/", "centre(:n) + error(:n)/"),
        ("engine: half a step to the trial point", "centre = v\n", "centre = (centre + v)/2\n"),
        ("engine: test without epsilon", " + 2*epsilon", ""),
        ("engine: test without the error", "t%error = sum(", "t%error = 0*sum("),
        ("engine: test without the inner product", "t%inner = sum(", "t%inner = 0*sum("),
        ("engine: epsilon halved", "epsilon + path%z(k)*", "epsilon + path%z(k)/2*"),
    ),
    *within(
        "fortran/qp/path_following.f90", ENGINE,
        ("engine: tolerance tripled", "criterion, self%tolerance", "criterion, 3*self%tolerance"),
    ),
    *within(
        "fortran/kkt/acceptance.f90", MINIMIZE,
        ("minimize: test (4) loosened", "**2*t%absolute_scale", "**2*4*t%absolute_scale"),
        ("minimize: tests (5) and (10) loosened",
         "*(t%primal_step + t%dual_step)", "*4*(t%primal_step + t%dual_step)"),
        ("minimize: simplified test loosened", "**2*t%primal_step", "**2*4*t%primal_step"),
        ("minimize: footnote 3 with a wrong sign", "error - 2*t%inner", "error + 2*t%inner"),
        ("minimize: classical test loosened", "**2*t%dual_step", "**2*4*t%dual_step"),
        ("minimize: relative test without the inner product", " - 2*abs(t%inner)", ""),
    ),
    *within(
        "src/hybridprox/_convex/methods.py", MINIMIZE,
        ("minimize: extragradient step removed",
         "x_trial[rows], batch.r[rows]", "x_trial[rows], 0 * batch.r[rows]"),
        ("minimize: projection of length 1", "ACCEPTED, length, 1)", "ACCEPTED, 1, 1)"),
        ("minimize: half a step to the trial point",
         "= batch.x_trial[rows]\n", "= (batch.x[rows] + batch.x_trial[rows]) / 2\n"),
        ("minimize: auxiliary step from the trial point",
         "step(batch.x[rows],", "step(batch.x_trial[rows],"),
        ("minimize: tolerances not summable", "sigma) ** 2", "sigma)"),
    ),
    *within(
        "src/hybridprox/_variational/hybrid.py", VI,
        ("vi hybrid: extragradient step removed",
         "centre = self._extragradient", "centre = self.point.z"),
        ("vi hybrid: test loosened", "<= allowed <", "<= 4 * allowed <"),
        ("vi hybrid: test without the eps of F", "* counted_eps(", "* 0 * counted_eps("),
    ),
    *within(
        "fortran/variational/saddle_form.f90", VI,
        ("vi hybrid: step in x shortened", "centre(j) - step*h(j)", "centre(j) - 0.9_dp*step*h(j)"),
        ("vi hybrid: step in y shortened", "step*(v - row)", "0.9_dp*step*(v - row)"),
        ("vi hybrid: test without the eps of the bounds", "+ 2*(v - next(j))", "+ 0*(v - next(j))"),
        ("vi hybrid: test without the eps of the rows", "+ 2*step*z(j)", "+ 0*step*z(j)"),
    ),
    *within(
        "src/hybridprox/_variational/interior.py", VI,
        ("vi interior: step (3.12) removed", "return new if", "return trial if"),
        ("vi interior: test (3.10) loosened", "sigma * TAU / 2", "sigma * TAU * 2"),
        ("vi interior: test (3.11) removed", "<= GAMMA * moved", "<= np.inf"),
    ),
    *within(
        "src/hybridprox/_variational/generalized.py", VI,
        ("vi generalized: half a step", "y = point.x,", "y = (x + point.x) / 2,"),
        ("vi generalized: test loosened", ") <= delta", ") <= 4 * delta"),
    ),
    *within(
        "src/hybridprox/_stochastic/hedging.py", HEDGING,
        ("hedging: step without alpha", "tau * alpha", "tau"),
        ("hedging: step without tau", "tau * alpha", "tau ** 0 * alpha"),
    ),
    *within(
        "src/hybridprox/_stochastic/function_solver.py", HEDGING,
        ("hedging: test (8) loosened for functions", "- sigma**2 *", "- 4 * sigma**2 *"),
        ("hedging: error dropped for functions", "error * passes[:, None]", "0"),
    ),
    *within(
        "fortran/stochastic/affine_scenario.f90", HEDGING,
        ("hedging: test (8) loosened for affine scenarios", "- sigma**2*", "- 4*sigma**2*"),
    ),
    *within(
        "fortran/stochastic/scenario.f90", HEDGING,
        ("hedging: test (8) loosened for stacks", "= sigma**2*", "= 4*sigma**2*"),
        ("hedging: error dropped for stacks", "x_hat = w_hat - ", "x_hat = w_hat - 0*"),
    ),
]  # fmt: skip


class Copy:
    """The tree, built without optimisation so that a mutant takes seconds."""

    def __init__(self, folder):
        self.tree, self.build = folder / "tree", folder / "build"
        self.tree.mkdir()
        for name in COPIED:
            copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
            copy(ROOT / name, self.tree / name)
        self.package = self.tree / "src/hybridprox"
        shutil.copy(self.tree / "hs_problems/catalogue.json", self.package)
        recipe = self.tree / "meson.build"
        recipe.write_text(recipe.read_text().replace("b_lto=true", "b_lto=false"))
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self.environment = {**os.environ, "PATH": path, "PYTHONDONTWRITEBYTECODE": "1"}
        self.environment["PYTHONPATH"] = str(self.tree / "src")
        self.require("meson", "setup", "-Doptimization=0", self.build)

    def run(self, *command):
        return subprocess.run(
            command, cwd=self.tree, env=self.environment, capture_output=True, text=True
        )

    def require(self, *command):
        if (done := self.run(*command)).returncode:
            raise RuntimeError(done.stdout[-4000:] + done.stderr[-4000:])

    def pytest(self, *files):
        """Builds, and returns the command that runs these tests on the copy."""
        self.require("ninja", "-C", self.build)
        for built in [*self.build.glob("_core*.so"), self.build / "_declarations.py"]:
            shutil.copy(built, self.package)
        return sys.executable, "-m", "pytest", "-xq", "--tb=line", "-p", "no:cacheprovider", *files

    def first_failure(self, mutation):
        """The test that catches the mutation, or None. An error in collection catches nothing."""
        path = self.tree / mutation.file
        text = path.read_text()
        if text.count(mutation.old) != 1:
            raise ValueError(f"{mutation.name}: its text does not occur exactly once")
        path.write_text(text.replace(mutation.old, mutation.new))
        try:
            lines = self.run(*self.pytest(mutation.tests)).stdout.splitlines()
        finally:
            path.write_text(text)
        return next((line for line in lines if line.startswith("FAILED")), None)


def survivors(mutations):
    """The names of the mutations that no test catches. The unchanged copy must pass."""
    with tempfile.TemporaryDirectory() as folder:
        copy, names = Copy(Path(folder)), []
        copy.require(*copy.pytest(*sorted({mutation.tests for mutation in mutations})))
        for mutation in mutations:
            failure = copy.first_failure(mutation)
            print(f"{mutation.name}: {failure or 'SURVIVED'}", flush=True)
            if failure is None:
                names.append(mutation.name)
        return names


if __name__ == "__main__":
    parts = sys.argv[1:] or [""]
    chosen = [m for m in MUTATIONS if any(part in m.name for part in parts)]
    if not chosen:
        sys.exit(f"no mutation has any of {parts} in its name")
    sys.exit(1 if survivors(chosen) else 0)
