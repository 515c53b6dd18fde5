"""The code in the docs, the docstrings and the examples runs, and prints what they show."""

import doctest
import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[1]
pages = SimpleNamespace(**runpy.run_path(ROOT / "ci" / "manual" / "pages.py"))
each_page = pytest.mark.parametrize(
    "page", pages.PAGES, ids=lambda path: path.relative_to(ROOT).as_posix()
)


@pytest.mark.slow
@each_page
def test_page(page):
    faults = pages.check(page)
    assert not faults, "\n".join(faults)


@each_page
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("r2  0.514884\n--  --------", "r2 0.514885\n-- -------", True),
        ("2923.0  [0. 1.5e-07]", "2923.1 [-0.  1.6e-07]", True),
        ("3562.9", "3562.89", True),
        ("0.514884", "0.514886", False),
        ("[198.]", "[199.]", True),
        ("[0. 1.]", "[0.3 1.]", False),
        ("0.5", "-0.5", False),
        ("6 of 10", "7 of 10", False),
        ("('x1',)", "('x2',)", False),
        ("nan", "0.0", False),
        ("a b", "a b c", False),
    ],
)
def test_output_may_differ_only_in_last_digits(shown, printed, same):
    assert pages.agrees(shown, printed) == same


@pytest.mark.slow
def test_stale_output_is_a_fault_until_it_is_refreshed(tmp_path):
    page, code = tmp_path / "page.md", "```python\nprint(6 * 7)\n```\n"
    for shown in "", "\n```text\n41\n```\n":
        page.write_text(code + shown)
        assert "+42" in pages.check(page)[0]
        assert pages.check(page, refresh=True) == []
        assert page.read_text() == code + "\n```text\n42\n```\n"

    page.write_text("```python\nimport matplotlib.pyplot as plt\nplt.figure()\n```\n")
    assert "draws 1 figures, and shows 0" in pages.check(page)[0]


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout


@pytest.mark.parametrize("name", ["xpreg", "xpreg.nag", "xpreg.plot", "xpreg.sklearn"])
def test_docstrings(name):
    module, runner = importlib.import_module(name), doctest.DocTestRunner()
    for public in module.__all__:
        for test in doctest.DocTestFinder().find(getattr(module, public), module=False):
            runner.run(test)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    assert runner.tries > 0
    assert runner.failures == 0
