"""Everything that decides a part's machine code, found without importing the part or Numba."""

import hashlib
import os
import platform
import re
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_RELATIVE_IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CPU_LINE = re.compile(r"^(?:model name|flags|CPU part|Features|cpu)\s*:.*", re.MULTILINE)
_CODE_SETTINGS = (
    "NUMBA_BOUNDSCHECK",
    "NUMBA_CPU_FEATURES",
    "NUMBA_CPU_NAME",
    "NUMBA_DEBUGINFO",
    "NUMBA_ENABLE_AVX",
    "NUMBA_LOOP_VECTORIZE",
    "NUMBA_OPT",
    "NUMBA_SLP_VECTORIZE",
)


def digest(pieces: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(pieces).encode(errors="replace")).hexdigest()[:16]


@cache
def machine_key() -> str:
    """A digest of the processor, of Python, and of the settings that change Numba's output."""
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
            cpu = _CPU_LINE.findall(file.read(8192).partition("\n\n")[0])
    except OSError:
        cpu = [os.environ.get("PROCESSOR_IDENTIFIER", "")]
    settings = [os.environ.get(name, "") for name in _CODE_SETTINGS]
    return digest([sys.platform, platform.machine(), sys.version, *cpu, *settings])


@cache
def source_key(module: str) -> str | None:
    """A digest of the code that `module` reaches, and of the compiler. None without sources."""
    try:
        versions = [_folder(name) / "_version.py" for name in ("numba", "llvmlite")]
        return digest(map(_text, [*versions, *source_files(module)]))
    except (ImportError, OSError):
        return None


@cache
def source_files(module: str) -> list[Path]:
    """The file of `module`, and those of its package that it imports, directly or not."""
    package, *inner = module.split(".")
    files = [_file(_folder(package).joinpath(*inner))]
    for file in files:  # The list grows as it is read.
        files.extend(x for x in dict.fromkeys(_imported_by(file)) if x not in files)
    return files


def _imported_by(file: Path) -> Iterator[Path]:
    for dots, module, names in _RELATIVE_IMPORT.findall(_text(file)):
        origin = file.parents[len(dots) - 1].joinpath(*module.split("."))
        if not origin.is_dir():
            yield _file(origin)
            continue
        for name in re.findall(r"\w+", re.sub(r"#.*|\bas \w+", "", names)):
            yield _file(origin / name) if _file(origin / name).exists() else _file(origin)


def _file(module: Path) -> Path:
    return module / "__init__.py" if module.is_dir() else module.with_suffix(".py")


@cache
def _text(file: Path) -> str:
    return file.read_text("utf-8")


def _folder(package: str) -> Path:
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise ImportError(f"{package} is not installed")
    return Path(spec.origin).parent
