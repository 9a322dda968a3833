"""Every example, and every block of Python in the manual, runs."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from hybridprox._commands import solve

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text = page.read_text()
    for block in re.findall(r"(?s)```python\n(.*?)```", text):
        if "nlp=True" in block:
            pytest.importorskip("cvxpy", minversion="1.9")
        exec(compile(block, page.name, "exec"), {})
    for words in re.findall(r"(?m)^hybridprox (solve .*)", text):
        assert solve.main(shlex.split(words)) == 0
    for target, anchor in re.findall(r"\]\(([\w/.]+)#?([\w-]*)\)", text):
        linked = page.parent / target
        assert linked.exists()
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", linked.read_text())
            assert anchor in [t.lower().replace("`", "").replace(" ", "-") for t in titles]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path, monkeypatch, capsys):
    picture = tmp_path / "picture.png"
    monkeypatch.setattr(sys, "argv", [script.name, str(picture)])
    runpy.run_path(str(script), run_name="__main__")
    assert "SOLVED" in capsys.readouterr().out
    assert picture.exists() == ("savefig" in script.read_text())
