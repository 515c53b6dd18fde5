"""Windows and keys against the loops that users would write in their place."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import xpreg
from measure import duration, load_kernels, rounds, sized, speedups, table, times
from workloads import data


def windows():
    X, y = (a[0] for a in data(1, 10, 3, 251 + sized(2_000)))
    views = sliding_window_view(X, 252, axis=0).mT, sliding_window_view(y, 252)
    return (
        lambda: xpreg.stepwise(X, y, window=252).selected[251:],
        lambda: [xpreg.stepwise(*rows).selected for rows in zip(*views, strict=True)],
        lambda: xpreg.stepwise(*views).selected,
    )


def keys():
    X, y = data(sized(1_000), 10, 3, 100)
    names = [f"x{j}" for j in range(10)]
    frame = pd.DataFrame(X.reshape(-1, 10), columns=names)
    frame = frame.assign(y=y.ravel(), key=frame.index // 100).sample(frac=1, random_state=0)

    def stacked():
        rows = frame.sort_values("key")[[*names, "y"]].to_numpy().reshape(len(X), 100, 11)
        return xpreg.stepwise(rows[..., :-1], rows[..., -1]).selected

    return (
        lambda: xpreg.stepwise(frame[names], frame["y"], by=frame["key"]).selected,
        lambda: [xpreg.stepwise(x[names], x["y"]).selected for _, x in frame.groupby("key")],
        stacked,
    )


def compare():
    load_kernels()
    rows = []
    for label, case in ("2,000 windows of 252 rows", windows), ("1,000 keys of 100 rows", keys):
        ours, *others = calls = case()
        for other in others:
            np.testing.assert_array_equal(other(), ours())
        spent = rounds(calls, 3)
        rows.append([label, duration(np.median(spent[0])), *map(times, 1 / speedups(spent))])
    return table(["p = 10", "`window` or `by`", "a loop", "stacking by hand"], rows)


if __name__ == "__main__":
    print(compare())
