import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("part", ["answers", "failures"])
def test_two_ranks(part):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        pytest.skip("mpiexec is not installed")
    command = [launcher, "-n", "2", sys.executable, Path(__file__).with_name("ranks.py"), part]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.stdout.count("ok") == 2, run.stderr


LABELS = """
import hybridprox as hp, numpy as np
from mpi4py import MPI
class Label: pass
scenario = hp.Scenario(hp.Affine(np.eye(3), np.ones(3)), 1, history=[Label()])
try:
    hp.solve_svi([scenario], [1, 1, 1], comm=MPI.COMM_SELF)
except TypeError as error:
    print(error)
"""


def test_labels_that_compare_by_identity_are_refused():
    assert b"compare by value" in subprocess.check_output([sys.executable, "-c", LABELS])
