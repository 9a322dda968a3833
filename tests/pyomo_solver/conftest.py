import os
import shutil
import sysconfig

import pytest
from pyomo.common import Executable


@pytest.fixture
def command_on_path(monkeypatch):
    """The `hybridprox` executable, even in an environment that was not activated."""
    monkeypatch.setenv("PATH", os.environ["PATH"] + os.pathsep + sysconfig.get_path("scripts"))
    Executable("hybridprox").rehash()
    return shutil.which("hybridprox")
