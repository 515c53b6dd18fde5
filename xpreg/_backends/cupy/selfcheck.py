"""Try the fused kernels on a few small problems, against the portable code on the host."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import cupy
import numpy as np

from ..._arrays import to_numpy
from ..._kernels.catalogue import KERNELS
from ..._kernels.problem.inputs import Arrays
from ..._kernels.problem.problems import Outcome, Problems
from ..._kernels.problem.rule import Rule, tolerances
from ..._kernels.stepwise.cuda import Launch
from ..._kernels.sums import cuda as fused_sums
from ..._kernels.sums.moments import Observations, summarise
from ..._status import COLLINEAR
from ..._tuning import GPU_BYTES, GPU_TILE_CELLS
from ..blocks import blockwise, engines
from ..blocks.layout import Layout, align
from ..selector import describe
from . import kernels

_COUNT, _ROWS, _P = 12, 120, 40

# Each way in which threads cooperate. The last pauses after every step.
_LAUNCHES = (
    Launch(team=8, teams=4, blocks=2, resident=7),
    Launch(team=32, teams=2, blocks=2, resident=12),
    Launch(team=64, teams=1, blocks=5, resident=6, ticks=0),
)


def of_search(dtype: str, near: bool) -> str | None:
    """How the fused search is wrong, or None if it is always right."""
    launches = _LAUNCHES if near else [_LAUNCHES[-1]._replace(resident=0)]
    for arrays, rule in _cases(dtype):
        expected = _on_host(arrays, rule)
        for launch in launches:
            outcome = blockwise.select(Layout(arrays), rule, _engine(launch))
            if wrong := _difference(outcome, expected, dtype):
                return wrong
    return None


def of_sums() -> str | None:
    """The same for the sums: of narrow designs in one run and in several, and of others."""
    rng = np.random.RandomState(0)
    for designs, responses, runs in [(2, 1, 1), (2, 2, 3), (1, fused_sums.MAX_COLUMNS, 1)]:
        X, y = rng.standard_normal((designs, 1, 150, 34)), rng.rand(designs, responses, 150)
        X[0, 0, 70, 3] = np.nan
        data = Observations(X.astype(np.float32), y, rng.randint(0, 4, (designs, 1, 150)))
        there = Observations._make(x if x is None else cupy.asarray(x) for x in data)
        plan = fused_sums.Plan(designs, 150, 34, 34 + responses, True, True).in_runs(runs)
        sums = fused_sums.summarise(there, plan, "float64", kernels.sums_kernel, GPU_TILE_CELLS)
        if wrong := _difference(sums, summarise(data, "float64", drop_missing=True), "float64"):
            return wrong
    return None


def of_route(dtype: str, search: Callable[[Arrays, Rule], Outcome]) -> str | None:
    """The same for another library's route to both kernels, which is given NumPy's arrays."""
    data = _data().astype(dtype)
    weights = (np.arange(_ROWS) % 3).astype(dtype)
    arrays = {"X": data[..., :_P], "y": data[..., _P], "weights": weights}
    arrays = align(arrays | {"force": np.arange(_P) == 7})
    rule = replace(plain_rule(dtype), criterion="bic")
    return _difference(search(arrays, rule), _on_host(arrays, rule), dtype)


def _on_host(arrays: Arrays, rule: Rule) -> Outcome:
    layout = Layout(arrays)
    portable = engines.portable_engine(KERNELS["lockstep"], describe(layout, rule), np.empty(0))
    return blockwise.select(layout, rule, portable)


def _engine(launch: Launch) -> engines.Engine:
    def fill(problems: Problems, rule: Rule, out: Outcome, stop: np.ndarray) -> None:
        kernels.run_search(problems, rule, out, launch)

    return engines.Engine(cupy.empty(0), fill, GPU_BYTES, GPU_TILE_CELLS)


def _difference(found: Any, expected: Any, dtype: str) -> str | None:
    for name, got, right in zip(expected._fields, found, expected, strict=True):
        if right is None:
            continue
        close = 1e4 * float(np.finfo(dtype).eps) if right.dtype == dtype else 0.0
        if not np.allclose(to_numpy(got), right, close, close, equal_nan=True):
            return f"its {name} differs from the portable kernel's"
    return None


def _data() -> np.ndarray:
    """Rows, with the response last, whose searches add and drop. One has a constant column."""
    rng = np.random.RandomState(0)  # Its stream is frozen, so no choice will ever be a near tie.
    data = rng.standard_normal((_COUNT, _ROWS, _P + 1))
    data[..., 0] += 2 * (data[..., 1] + data[..., _P - 1])
    data[..., _P] += 2 * (data[..., 1] + data[..., _P - 1]) + data[..., 17]
    data[2, :, 5] = 0
    return data


def _cases(dtype: str) -> Iterator[tuple[Arrays, Rule]]:
    """Searches from covariances, with and without masks. Two of the problems fail."""
    data, rule = _data(), replace(plain_rule(dtype, True), source="cov")
    mean = data.mean(axis=1)
    cov = (data - mean[:, None]).mT @ (data - mean[:, None]) / (_ROWS - 1)
    cov[3, 0, 9], cov[4, _P, 1] = np.nan, 0

    given = {"cov": cov, "mean": mean + 1, "n": np.asarray(_ROWS)}
    limits = {"enter": np.asarray(4.0), "remove": np.asarray(3.0)}
    column = np.arange(_P)
    masks = {"force": column == 7, "exclude": column == 8, "start": column % 9 == 2}
    yield align(given | limits), rule
    yield align(given | masks), replace(rule, criterion="bic")


def plain_rule(dtype: str, untrusted_matrix: bool = False) -> Rule:
    return Rule(
        p=_P,
        dtype=dtype,
        criterion="f",
        forward=True,
        backward=True,
        intercept=True,
        max_features=_P,
        max_size=_P,
        max_steps=24,
        trace=True,
        tol=tolerances(dtype, None, untrusted_matrix),
        untrusted_matrix=untrusted_matrix,
        on_refusal=COLLINEAR,
        on_tiny_rss=0,
    )
