"""The public types mean something to a type checker."""

import re
from pathlib import Path

import pytest

import xpreg

PROGRAM = """
import numpy as np
import xpreg

X, y = np.ones((9, 3)), np.ones(9)
result = xpreg.stepwise(X, y, trace=True)
size: float = float((2 * result.coef[0] - result.stderr / 3).mean() ** 2)
chosen = np.flatnonzero(result.selected & (result.pvalue < 0.05))
residuals = np.asarray(y - result.predict(X)) + X @ result.coef
shape: tuple[int, ...] = result[0].f_ratio.T.shape
steps = [int(j) for j in result.path.variable] if result.path and result.ok.all() else []
total = xpreg.moments(X, y).cov.sum(axis=0).tolist()

result.nonsense  # wrong
result.coef.nonsense()  # wrong
result.predict(X).mean().nonsense  # wrong
result[0].aic.nonsense  # wrong
result.path.df  # wrong: it may be None
result.coef[0] = 1  # wrong
name: str = result.rss  # wrong
xpreg.moments(X, y).mean.nonsense  # wrong
xpreg.bootstrap(X, y).original.coef.nonsense  # wrong
xpreg.fit(X, y).coef.nonsense  # wrong
xpreg.stepwise(X, y, criterion="cp")  # wrong
"""


@pytest.mark.slow
def test_mypy_passes_ordinary_use_and_finds_mistakes(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    (program := tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.chdir(Path(xpreg.__file__).parents[1])
    printed, _, _ = api.run(["--follow-imports=silent", str(program)])
    found = {int(line) for line in re.findall(r"program\.py:(\d+): error", printed)}
    assert found == {i for i, line in enumerate(PROGRAM.splitlines(), 1) if "# wrong" in line}
