"""The tests of the methods fail when a method is broken."""

import runpy
from pathlib import Path

import pytest

SCRIPT = runpy.run_path(str(Path(__file__).with_name("mutations.py")))
MUTATIONS, ROOT = SCRIPT["MUTATIONS"], SCRIPT["ROOT"]


def test_each_mutation_still_applies():
    """If this fails after a change to a method, bring its entry in mutations.py up to date."""
    assert [m.name for m in MUTATIONS if (ROOT / m.file).read_text().count(m.old) != 1] == []


@pytest.mark.slow
def test_every_mutation_is_caught():
    assert SCRIPT["survivors"](MUTATIONS) == []
