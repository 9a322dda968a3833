import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hybridprox as hp


def on_two_ranks(*command):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        pytest.skip("mpiexec is not installed")
    return subprocess.run(
        [launcher, "-n", "2", *command], capture_output=True, text=True, timeout=120
    )


@pytest.mark.parametrize("part", ["answers", "failures", "certificates"])
def test_two_ranks(part):
    run = on_two_ranks(sys.executable, Path(__file__).with_name("ranks.py"), part)
    assert run.stdout.count("ok") == 2, run.stderr


@pytest.mark.parametrize("samples", ["1", "25"])
def test_the_command_shares_its_scenarios(tmp_path, samples):
    path, output = Path(__file__).parents[2] / "examples/smps/power.sto", tmp_path / "out.json"
    command = [Path(sys.executable).with_name("hybridprox"), "solve", path, "--samples", samples]
    run = on_two_ranks(*command, "--json", output)
    assert run.returncode == 0 and run.stdout.count("status: solved") == 1, run.stderr
    document, model = json.loads(output.read_text()), hp.read_smps(path, samples=int(samples))
    whole = hp.solve_svi(model.scenarios, model.stages)
    assert (document["method"], document["objective"]) == ("newton", pytest.approx(whole.fun))
    assert list(document["solution"].values()) == pytest.approx(whole.x[0, :2], abs=1e-3)
    run = on_two_ranks(*command, "--time", path)
    assert run.returncode != 0 and run.stderr.count("line 1") == 1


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
