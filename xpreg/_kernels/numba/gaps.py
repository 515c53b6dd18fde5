"""The two passes over responses with gaps. NumPy takes a dozen calls for each, and as many reads.

The responses are float64, with contiguous rows.
"""

from typing import Any

from ..._arrays import Array
from .compiling import array, entry
from .simd import (
    address,
    as_bits,
    cell,
    full,
    lanes,
    lanes_before,
    load_where,
    prefetch,
    store_where,
    total,
    where,
)

_AHEAD = 2048  # So many bytes of the responses are asked for before they are read.
_RESPONSES, _TABLE = array("float64", 3, "A", readonly=True), array("float64", 2, "A")


def _survey_signature(dtype: str) -> tuple[Any, ...]:
    return _RESPONSES, _TABLE, _TABLE, array("uint8", 3, "A"), array("int64", 2, "A"), _TABLE


@entry(_survey_signature)
def survey(y: Array, w: Array, count: Array, bits: Array, lacking: Array, mean: Array) -> None:
    """`sums.gaps.Gaps._survey`, for y (D, M, n) under the weights and counts (D, n)."""
    like, n = address(w, 0), y.shape[2]
    for d in range(y.shape[0]):
        for m in range(y.shape[1]):
            gaps = weight = sums = full(like, 0)
            for i in range(0, n, lanes(like)):
                prefetch(cell(y, d, m), 8 * i + _AHEAD)
                live = load_where(lanes_before(like, n - i), address(count, d), i) > 0
                values = load_where(live, cell(y, d, m), i)
                kept = values == values
                share = load_where(live & kept, address(w, d), i)
                bits[d, m, i >> 3] = as_bits(~kept)
                gaps, weight = where(kept, gaps, gaps + 1), weight + share
                sums = sums + where(kept, values, 0) * share
            lacking[d, m], mean[d, m] = total(gaps), total(sums) / total(weight)


def _deviations_signature(dtype: str) -> tuple[Any, ...]:
    return _RESPONSES, array("intp", 1), _TABLE, _TABLE, array("float64", 3)


@entry(_deviations_signature)
def deviations(y: Array, which: Array, origin: Array, root: Array, z: Array) -> None:
    """`sums.downdate._deviations`, into z."""
    like, n = address(root, 0), y.shape[2]
    for d in range(y.shape[0]):
        for k in range(len(which)):
            given, centre = cell(y, d, which[k]), origin[d, which[k]]
            for i in range(0, n, lanes(like)):
                prefetch(given, 8 * i + _AHEAD)
                inside = lanes_before(like, n - i)
                factor = load_where(inside, address(root, d), i)
                values = load_where(inside, given, i)
                kept = (values == values) & (factor > 0)
                store_where(inside, cell(z, d, k), i, where(kept, (values - centre) * factor, 0))
