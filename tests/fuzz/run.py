"""Runs a fuzzer under caps on memory and time: run.py NAME FIRST-SEED COUNT."""

import faulthandler
import resource
import sys
import tempfile
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "support"))

from allocations import allocation
from factors import factor
from nl_reader import nl
from readers import mps, smps
from starvation import memory

FUZZERS = {fuzzer.__name__: fuzzer for fuzzer in (mps, smps, nl, factor, memory, allocation)}
BYTES, SECONDS_OF_A_CASE = 2 << 30, 60

if __name__ == "__main__":
    fuzzer, first, count = FUZZERS[sys.argv[1]], int(sys.argv[2]), int(sys.argv[3])
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + BYTES, used + BYTES))
    warnings.filterwarnings("error", category=RuntimeWarning, module="hybridprox")
    faulthandler.enable()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            print(f"seed {seed}", flush=True)
            faulthandler.dump_traceback_later(SECONDS_OF_A_CASE, exit=True)
            fuzzer(seed, Path(folder))
    print("done")
