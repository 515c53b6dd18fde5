"""Problems a second on a GPU, beside the CPU: ``python benchmarks/gpu.py [cupy] [jax]``.

"On device" times input that is there already. "From host" includes the transfers both ways.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import xpreg
from workloads import WORKLOADS, covariances
from xpreg._arrays import to_numpy

Contender = tuple[str, Callable[[], xpreg.Selection]]


def on_cupy(cov: np.ndarray, n: int) -> Iterator[Contender]:
    import cupy

    there = cupy.asarray(cov)
    yield "CuPy, fused, on device", partial(xpreg.stepwise_cov, there, n, kernel="compiled")
    yield "CuPy, portable, on device", partial(xpreg.stepwise_cov, there, n, kernel="portable")
    yield "CuPy, from host", partial(xpreg.stepwise_cov, cov, n, backend="cupy")


def on_jax(cov: np.ndarray, n: int) -> Iterator[Contender]:
    import jax

    jax.config.update("jax_enable_x64", True)
    there = jax.device_put(cov)
    for label, kernel in (("fused", "compiled"), ("portable", "portable")):
        search = jax.jit(partial(xpreg.stepwise_cov, n=n, kernel=kernel))
        yield f"JAX, {label}, on device", lambda f=search: jax.block_until_ready(f(there))
    yield "JAX, from host", partial(xpreg.stepwise_cov, cov, n, backend="jax")


LIBRARIES = {"cupy": on_cupy, "jax": on_jax}


def best_time(search: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        search()  # It reads the statuses before it returns, and so waits for the device.
        times.append(time.perf_counter() - start)
    return min(times)


def race(workload: str, dtype: str, libraries: list[str], scale: float, repeats: int) -> None:
    batch, p, k, n = WORKLOADS[workload]
    cov = covariances(max(2, int(batch * scale)), p, k, n).astype(dtype)
    on_cpu = partial(xpreg.stepwise_cov, cov, n)
    expected = on_cpu()
    contenders = [(f"CPU, {expected.kernel}", on_cpu)]
    contenders += [entry for name in libraries for entry in LIBRARIES[name](cov, n)]
    for label, search in contenders:
        same = (to_numpy(search().selected) == expected.selected).all(axis=-1).mean()
        rate = len(cov) / best_time(search, repeats)
        print(f"| {workload} | {p} | {dtype} | {label} | {rate:,.0f} | {same:.2%} |", flush=True)
        if dtype == "float64" and same < 1:  # In float32, rounding may decide a near tie.
            sys.exit(f"{label} chose other models than the CPU")


def race_sums(dtype: str, scale: float, repeats: int) -> None:
    """How fast the fused sums read narrow, tall and shared designs."""
    import cupy

    def summed(X: cupy.ndarray, y: cupy.ndarray) -> None:
        xpreg.moments(X, y)
        cupy.cuda.get_current_stream().synchronize()

    m = max(2, int(20_000 * scale))
    for shapes in [((m, 100, 20), (m, 100)), ((100 * m, 20), (100 * m,)), ((2000, 50), (m, 2000))]:
        X, y = (cupy.random.standard_normal(shape, dtype=dtype) for shape in shapes)
        rate = (X.nbytes + y.nbytes) / best_time(partial(summed, X, y), repeats + 1)
        print(f"| {X.shape} | {y.shape} | {dtype} | {rate / 1e9:,.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libraries", nargs="*", help="cupy, jax, or by default both")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the batch sizes")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    libraries, found = options.libraries or list(LIBRARIES), xpreg.backends()
    print(found)
    for name in libraries:
        if name not in LIBRARIES:
            parser.error(f"the libraries are cupy and jax, not {name}")
        if not (found[name].device or "").startswith("gpu"):
            sys.exit(f"{name} finds no GPU")

    print("\n| workload | p | type | where | problems a second | same model as the CPU |")
    print("|---|--:|---|---|--:|--:|")
    for workload in WORKLOADS:
        for dtype in ("float64", "float32"):
            race(workload, dtype, libraries, options.scale, options.repeats)
    if "cupy" in libraries:
        print("\n| X | y | type | GB of input summed a second |\n|---|---|---|--:|")
        for dtype in ("float64", "float32"):
            race_sums(dtype, options.scale, options.repeats)


if __name__ == "__main__":
    main()
