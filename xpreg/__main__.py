"""``python -m xpreg`` shows the backends, and ``python -m xpreg compile`` fills the cache."""

import argparse
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import __version__, backends
from ._backends import probe
from ._backends.request import usable_cores
from ._kernels.numba import cache

_MOST_PROCESSES = 4  # Each compiler takes about 300 MB.


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m xpreg", description="Show each backend, its device, and why it is unusable."
    )
    parser.add_argument(
        "command",
        nargs="?",
        choices=["compile"],
        help="compile the Numba kernels ahead of time, and keep them in the cache",
    )
    if parser.parse_args(arguments).command == "compile":
        compile_all()
    else:
        print(f"xpreg {__version__}\n{backends()}")


def compile_all() -> None:
    """Compile each part that the cache lacks, in processes of their own."""
    if failure := probe.numba_failure():
        sys.exit(f"Cannot compile: {failure}.")
    parts = sorted(cache.PARTS, key=lambda part: -cache.PARTS[part].compile_seconds)
    wanted = [(part, dtype) for part in parts for dtype in cache.PARTS[part].dtypes]
    if missing := [job for job in wanted if not cache.stored_file(*job)]:
        if not any(map(_is_writable, cache.folders())):
            sys.exit(
                f"Cannot write to {' or '.join(map(str, cache.folders()))}. "
                "Set NUMBA_CACHE_DIR to a writable folder."
            )
        processes = min(usable_cores(), len(missing), _MOST_PROCESSES)
        print(f"Compiling {len(missing)} kernels, {processes} at a time.", flush=True)
        pool = ThreadPoolExecutor(processes)
        try:
            for line in pool.map(lambda job: _compile(*job), missing):
                print(line, flush=True)
        finally:
            pool.shutdown(cancel_futures=True)
    folders = {str(file.parent) for job in wanted if (file := cache.stored_file(*job))}
    print(f"All {len(wanted)} kernels are in {' and '.join(sorted(folders))}.")


def _compile(part: str, dtype: str) -> str:
    start = time.perf_counter()
    code = f"import sys; sys.path[:] = {sys.path!r}; import {cache.__name__} as cache; "
    code += f"cache.load({part!r}, {dtype!r})"
    if subprocess.run([sys.executable, "-c", code], check=False).returncode:
        sys.exit(f"Compiling {part} for {dtype} failed.")
    if not cache.stored_file(part, dtype):
        sys.exit(f"Could not save {part} for {dtype}. Is the disk full? See NUMBA_CACHE_DIR.")
    return f"  {part}, {dtype}: {time.perf_counter() - start:.1f} s"


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


if __name__ == "__main__":
    main()
