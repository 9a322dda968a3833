"""A short seeded run of each fuzzer, and a long one in the slow set."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs Linux and glibc")

SHORT = {"mps": 150, "smps": 50, "nl": 40, "factor": 300, "memory": 24, "allocation": 9}
LONG = {"mps": 6000, "smps": 1500, "nl": 2000, "factor": 10_000, "memory": 240, "allocation": 21}


@pytest.mark.parametrize(
    ("name", "first", "count"),
    [
        *((name, 0, count) for name, count in SHORT.items()),
        *(pytest.param(name, SHORT[name], n, marks=pytest.mark.slow) for name, n in LONG.items()),
    ],
)
def test_fuzzer(name, first, count, tmp_path):
    environment = dict(os.environ)
    if name == "allocation":
        environment["LD_PRELOAD"] = library = str(tmp_path / "failing_malloc.so")
        subprocess.check_call(["cc", "-shared", "-fPIC", HERE / "failing_malloc.c", "-o", library])
    command = [sys.executable, HERE / "run.py", name, str(first), str(count)]
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert run.stdout.splitlines()[-1:] == ["done"], run.stdout[-20:] + run.stderr[-3000:]
