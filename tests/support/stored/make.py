"""Store one result of each kind in the present format: ``python tests/support/stored/make.py``.

Run it with the oldest NumPy that xpreg supports, once for each new format. It never replaces a
file, since the files stand for what users have stored.
"""

import pickle
from pathlib import Path

import numpy as np

import xpreg
from xpreg._api.results.migrations import FORMAT

ROW = np.arange(24)
X = np.sin(np.outer(ROW + 1, [1.0, 2.3, 3.7]))
SITE = np.array(["east", "north", "south"])[ROW % 3]
TABLE = {"dose": X[:, 0], "site": SITE, "age": X[:, 1]}
Y = 1 + 3 * X[:, 0] + 2 * (SITE == "north") + 0.3 * np.cos(ROW**2)
RESPONSES = np.stack([Y, X[:, 1] - 2 * X[:, 2] + 0.1 * np.cos(ROW**2)])
WEIGHTS = 1.0 + ROW % 4


def results():
    import pandas as pd
    import xarray as xr

    head = {name: cells[:16] for name, cells in TABLE.items()}
    indexed = pd.DataFrame(TABLE, index=[f"row {i}" for i in ROW])
    return {
        "batch": xpreg.stepwise(X, RESPONSES, trace=True),
        "table": xpreg.stepwise(TABLE, {"yield": Y}, criterion="bic", missing="drop"),
        "groups": xpreg.stepwise(TABLE, [Y, -Y, RESPONSES[1]], criterion="p", trace=True),
        "moments": xpreg.moments(head, Y[:16]),
        "linear_model": xpreg.fit(indexed, Y, weights=WEIGHTS).drop_variable(-1),
        "stability": xpreg.bootstrap(TABLE, Y, resamples=8, rng=0),
        "cross_validation": xpreg.cross_validate(X, Y, folds=ROW % 3, size="each"),
        "keys": xpreg.stepwise(TABLE, Y, by="site"),
        "windows": xpreg.stepwise(indexed, Y, by="site", window=6),
        "formula": xpreg.stepwise("y ~ center(dose) * site + age", indexed.assign(y=Y)),
        "grid": xpreg.stepwise(
            X, xr.DataArray(RESPONSES, {"lat": [10, 20], "time": ROW}), dim="time"
        ),
    }


if __name__ == "__main__":
    for name, result in results().items():
        file = Path(__file__).with_name(f"{name}-{FORMAT}.pickle")
        if not file.exists():
            file.write_bytes(pickle.dumps(result, protocol=4))
