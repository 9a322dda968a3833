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
