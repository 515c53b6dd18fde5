"""Try the fused kernel on a few small problems, against the portable kernel on the host."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import to_numpy
from ..._kernels.catalogue import KERNELS
from ..._kernels.problem.inputs import Arrays
from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule, tolerances
from ..._kernels.stepwise.cuda import Launch
from ..._status import COLLINEAR
from ..blocks import blockwise, engines
from ..blocks.layout import Layout, align
from ..selector import describe

_COUNT, _ROWS, _P = 12, 120, 40

# Each way in which threads cooperate, and each place in which they keep their vectors.
_LAUNCHES = (
    Launch(team=8, teams=4, blocks=2, resident=7),
    Launch(team=32, teams=2, blocks=2, resident=12),
    Launch(team=64, teams=1, blocks=5, resident=0),
)


def disagreement(dtype: str, engine_for: Callable[[Launch], engines.Engine]) -> str | None:
    """How the engine that launches in the given way is wrong, or None if it is always right."""
    tolerance = 1e4 * float(np.finfo(dtype).eps)
    for arrays, rule in _cases(dtype):
        layout = Layout(arrays)
        portable = engines.portable_engine(KERNELS["lockstep"], describe(layout, rule), np.empty(0))
        expected = blockwise.select(layout, rule, portable)
        for launch in _LAUNCHES:
            outcome = blockwise.select(layout, rule, engine_for(launch))
            for name, got, right in zip(Outcome._fields, outcome, expected, strict=True):
                if right is None:
                    continue
                close = tolerance if right.dtype == dtype else 0.0
                if not np.allclose(to_numpy(got), right, close, close, equal_nan=True):
                    return f"its {name} differs from the portable kernel's"
    return None


def _cases(dtype: str) -> Iterator[tuple[Arrays, Rule]]:
    """Searches with adds, drops, masks, a constant column, and two problems that fail."""
    rng = np.random.RandomState(0)  # Its stream is frozen, so no choice will ever be a near tie.
    data = rng.standard_normal((_COUNT, _ROWS, _P + 1))
    data[..., 0] += 2 * (data[..., 1] + data[..., _P - 1])
    data[..., _P] += 2 * (data[..., 1] + data[..., _P - 1]) + data[..., 17]
    data[2, :, 5] = 0
    mean = data.mean(axis=1)
    cov = (data - mean[:, None]).mT @ (data - mean[:, None]) / (_ROWS - 1)
    cov[3, 0, 9], cov[4, _P, 1] = np.nan, 0

    given = {"cov": cov, "mean": mean + 1, "n": np.asarray(_ROWS)}
    limits = {"enter": np.asarray(4.0), "remove": np.asarray(3.0)}
    column = np.arange(_P)
    masks = {"force": column == 7, "exclude": column == 8, "start": column % 9 == 2}
    rule = Rule(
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
        tol=tolerances(dtype, None, True),
        untrusted_matrix=True,
        on_refusal=COLLINEAR,
        on_tiny_rss=0,
        source="cov",
    )
    yield align(given | limits), rule
    yield align(given | masks), replace(rule, criterion="bic")
