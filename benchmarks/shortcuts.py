"""What each shortcut gains over the general code, on the work that it is meant for."""

from functools import partial
from unittest.mock import patch

import numpy as np

import xpreg
from measure import load_kernels, ratio, sized, table, times
from workloads import covariances, data
from xpreg import _tuning as tuning
from xpreg._backends.host import small
from xpreg._kernels.catalogue import KERNELS
from xpreg._kernels.numba import cache


def _kernels(call, *names):
    return [partial(call, kernel=KERNELS[name]) for name in names]


def _without(call, change):
    """The call under a patch that turns its shortcut off, and the call as it is."""
    return change(call), call


def _without_part(call, part):
    """The same for a compiled part that is taken only if the cache has it."""
    load_kernels()
    is_cached = cache.is_cached
    hidden = patch.object(cache, "is_cached", lambda name, x: name != part and is_cached(name, x))
    return _without(call, hidden)


def lone():
    call = partial(xpreg.stepwise_cov, covariances(1, 50, 5, 500), 500)
    return _kernels(call, "lockstep", "lone")


def small_path():
    X, y = data(1, 10, 3, 100)
    call = partial(xpreg.stepwise, X[0], y[0], kernel="portable")
    return _without(call, patch.object(small, "select", lambda *_: None))


def across():
    call = partial(xpreg.stepwise_cov, covariances(sized(100_000), 10, 3, 100), 100)
    return _kernels(call, "serial", "across")


def _responses(p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((480, p))
    return X, X[:, -3:].sum(axis=1) + rng.standard_normal((sized(10_000), 480))


def fixed_groups():
    groups = [0] * 11 + [*range(1, 11)]
    call = partial(xpreg.stepwise, *_responses(21), force=0, groups=groups)
    return _kernels(call, "groups", "fixed groups")


def narrow_products():
    call = partial(xpreg.stepwise, *data(sized(20_000), 10, 3, 100), kernel="compiled")
    return _without(call, patch.object(tuning, "NARROW_MOST_COLUMNS", 0))


def downdate():
    X, y = _responses(30)
    y[np.random.default_rng(1).random(y.shape) < 0.02] = np.nan
    call = partial(xpreg.stepwise, X, y, missing="drop", kernel="compiled")
    return _without_part(call, "downdate")


def windows():
    X, y = data(1, 20, 3, 999 + sized(19_001))
    return _without_part(partial(xpreg.stepwise, X[0], y[0], window=1_000), "windows")


# label: (the calls without it and with it, its work, rounds)
SHORTCUTS = {
    "`lone`": (lone, "one problem, p = 50", 200),
    "the small path": (small_path, "one problem, p = 10", 200),
    "`across`": (across, "a batch, p = 10", 9),
    "`fixed groups`": (fixed_groups, "a forced factor", 3),
    "narrow products": (narrow_products, "a batch of rows, p = 10", 7),
    "compiled gaps": (downdate, "2% gaps, p = 30", 5),
    "compiled windows": (windows, "1,000 rows, p = 20", 5),
}


def compare():
    rows = []
    for label, (case, work, repeats) in SHORTCUTS.items():
        general, shortcut = case()
        np.testing.assert_array_equal(general().selected, shortcut().selected)
        rows.append([label, work, times(ratio(general, shortcut, repeats))])
    return table(["shortcut", "work", "gain"], rows, text=2)


if __name__ == "__main__":
    print(compare())
