"""Checks for the tests of `xpreg.nag`."""

from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from xpreg import nag


def assert_printed(values, printed):
    """`values` round to the figures `printed`, which are a list or separated by spaces."""
    figures = printed.split() if isinstance(printed, str) else printed
    for value, figure in zip(np.atleast_1d(values), figures, strict=True):
        unit = 10.0 ** Decimal(figure).as_tuple().exponent
        assert abs(value - float(figure)) <= 0.5 * unit, f"{value} was printed as {figure}"


@contextmanager
def nag_error(errno, message):
    with pytest.raises(nag.NagValueError, match=message) as caught:
        yield
    assert caught.value.errno == errno, caught.value


@contextmanager
def nag_warning(errno, message):
    """There is one warning, and it points at the caller."""
    with pytest.warns(nag.NagAlgorithmicWarning, match=message) as caught:
        yield
    seen = [(w.message.errno, Path(w.filename).parent) for w in caught]
    assert seen == [(errno, Path(__file__).parents[1] / "adapters")], seen
