"""The compiled parts, and the files that keep their machine code. Only `load` imports Numba.

Numba's own cache watches a single source file, and raises if its files are damaged. Here a file's
name holds digests of all that went into the code, and its first bytes are a checksum of the rest.
A file that is missing, damaged or unwritable costs a compilation and nothing more.
"""

import hashlib
import logging  # noqa: F401  # See `no_fork`.
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from .sources import digest, machine_key, source_files, source_key

DTYPES = ("float64", "float32")


class Part(NamedTuple):
    """A function that is compiled on its own, once for each of its float types."""

    module: str
    function: str  # Its name there. It is decorated with `compiling.entry`.
    compile_seconds: float  # Roughly, on one core of an AMD EPYC.
    dtypes: tuple[str, ...] = DTYPES


PARTS = {
    "search": Part("xpreg._kernels.stepwise.numba.search", "solve", 7.0),
    "across": Part("xpreg._kernels.stepwise.numba.across", "solve", 6.0),
    "subsets": Part("xpreg._kernels.subsets.numba.tree", "solve", 12.0),
    "groups": Part("xpreg._kernels.stepwise.numba_groups.search", "solve", 12.0),
    "products": Part("xpreg._kernels.numba.products", "accumulate", 2.0),
    "windows": Part("xpreg._kernels.numba.windows", "slide", 2.0, ("float64",)),
    "survey": Part("xpreg._kernels.numba.gaps", "survey", 1.0, ("float64",)),
    "deviations": Part("xpreg._kernels.numba.gaps", "deviations", 1.0, ("float64",)),
    "downdate": Part("xpreg._kernels.numba.downdate", "take_out", 2.0),
}

no_fork = threading.RLock()
"""Held while Numba is imported or at work. A fork waits for it, so a child inherits no held lock.

Numba logs as it works, and `logging` also takes its lock before a fork. It is imported above, so
that this hook is the later one, and runs first.
"""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release
    )

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ABANDONED_SECONDS = 3600  # A temporary file of this age has lost its writer.
_IMPORTED_AT = time.time()

_loaded: dict[tuple[str, str], Any] = {}


def is_loaded(part: str, dtype: str) -> bool:
    return (part, dtype) in _loaded


def is_cached(part: str, dtype: str) -> bool:
    """Whether `load` has no need to compile."""
    return is_loaded(part, dtype) or stored_file(part, dtype) is not None


def load(part: str, dtype: str) -> Callable[..., Any]:
    """The machine code of a part. It trusts its arguments to have the types of its signature."""
    if not is_loaded(part, dtype):
        with no_fork:
            if not is_loaded(part, dtype):
                _loaded[part, dtype] = _restore_or_compile(part, dtype)
    return _loaded[part, dtype].entry_point


def stored_file(part: str, dtype: str) -> Path | None:
    """The file that holds a part, if there is one that is current and whole."""
    for path in _paths(part, dtype):
        with suppress(OSError):
            stat = path.stat()
            if _is_whole(path, stat.st_size, stat.st_mtime_ns):
                return path
    return None


def folders() -> list[Path]:
    """Where files are looked for. A new one goes to the first of these that takes it."""
    here = Path(__file__).parent
    own = f"xpreg-{digest([str(here)])}"  # Installations must not clear out each other's files.
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own)]
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual))
    return [here / "__pycache__", *([user / "numba" / own] if user.is_absolute() else [])]


def _restore_or_compile(part: str, dtype: str) -> Any:
    from . import compiling

    module, function = PARTS[part][:2]
    entry = getattr(import_module(module), function)
    paths = _paths(part, dtype)
    if paths and _edited_since_import(module):
        paths = []  # The digest may describe other code than this process holds.
    for path in paths:
        if (data := _read(path)) and (code := compiling.from_bytes(data)):
            return code
    code = entry.compile(dtype)
    if data := compiling.to_bytes(code):
        for path in paths:
            if _write(path, data):
                _remove_stale(path)
                break
    return code


def _paths(part: str, dtype: str) -> list[Path]:
    key = source_key(PARTS[part].module)
    name = f"{part}-{dtype}-{machine_key()}-{key}.bin"
    return [folder / name for folder in folders()] if key else []


def _edited_since_import(module: str) -> bool:
    try:
        times = [file.stat().st_ctime for file in source_files(module)]
    except OSError:
        return True
    return any(_IMPORTED_AT < changed <= time.time() for changed in times)


@lru_cache(maxsize=64)
def _is_whole(path: Path, size: int, modified: int) -> bool:
    """The last two arguments make a file that has changed be read again."""
    return _read(path) is not None


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return data if hashlib.sha256(data).digest() == checksum else None


def _write(path: Path, data: bytes) -> bool:
    """Write a file whole or not at all, whoever else is writing it. Returns which."""
    temporary = path.with_suffix(f".{os.urandom(8).hex()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(hashlib.sha256(data).digest() + data)
        temporary.replace(path)
    except OSError:
        with suppress(OSError):
            temporary.unlink()
        return False
    return True


def _remove_stale(current: Path) -> None:
    """Remove the part's files from other sources. Other machines may share the folder."""
    with suppress(OSError):
        for path in list(current.parent.glob(f"{current.name.rpartition('-')[0]}-*")):
            in_use = path.suffix == ".tmp" and (
                time.time() - path.stat().st_mtime < _ABANDONED_SECONDS
            )
            if path != current and not in_use:
                path.unlink(missing_ok=True)
