"""Select on a Dask cluster: among a million rows, and then for many data sets.

It needs Dask and its scheduler: pip install ".[dask]" distributed
"""

import dask
import dask.array as da
from distributed import Client, LocalCluster

import xpreg


def main():
    rng = da.random.default_rng(0)

    # The rows are made, summarised and forgotten a chunk at a time.
    X = rng.standard_normal((1_000_000, 20), chunks=(50_000, 20))
    y = 0.5 * X[:, 3] - 0.02 * X[:, 11] + rng.standard_normal(1_000_000, chunks=50_000)
    (tall,) = dask.compute(xpreg.stepwise(X, y, criterion="bic"))
    print(f"{tall.n:,.0f} rows choose {tall.terms}, with {tall.coef[tall.selected].round(3)}")

    # Each chunk of 500 data sets is searched where it lies, and only the averages come back.
    X = rng.standard_normal((4000, 50, 8), chunks=(500, 50, 8))
    y = X[..., 0] + 0.3 * X[..., 1] + rng.standard_normal((4000, 50), chunks=(500, 50))
    batch = xpreg.stepwise(X, y, kernel="portable")  # Too brief to repay loading a compiler.
    shares, r2 = dask.compute(batch.selected.mean(axis=0), batch.r2.mean())
    print(f"{len(batch):,} data sets: each column is chosen in {shares.round(2)}; mean R² {r2:.2f}")


if __name__ == "__main__":
    # For a cluster that is running already, give Client its address instead.
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster):
        main()
