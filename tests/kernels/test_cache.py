"""The cache of machine code, tried on a part that compiles in a moment."""

import inspect
import os
import subprocess
import sys
import time
from importlib import import_module, invalidate_caches
from importlib.util import find_spec
from pathlib import Path

import pytest

from xpreg import __main__ as command
from xpreg._kernels.numba import cache, sources

pytestmark = pytest.mark.skipif(not find_spec("numba"), reason="it needs Numba")

TINY = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2\n",
    "formulas.py": "from .constants import FACTOR\ndef scaled(x): return FACTOR * x\n",
    "kernel.py": """
import numba
from xpreg._kernels.numba.compiling import entry, part
from . import (
    formulas as shared,  # A module, by way of its package.
)
scaled = part(shared.scaled)
@entry(lambda dtype: (getattr(numba, dtype),))
def run(x): return scaled(x) + 1
""",
}
PREAMBLE = """
from xpreg._kernels.numba import cache
cache.PARTS.clear()
cache.PARTS["tiny"] = cache.Part("tiny.kernel", "run", 0.1)
"""


def forget():
    """Be as a process that has just started."""
    for function in (sources.machine_key, sources.source_key, sources.source_files, sources._text):
        function.cache_clear()
    cache._is_whole.cache_clear()
    for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
        del sys.modules[name]
    invalidate_caches()
    cache._loaded.clear()
    cache._IMPORTED_AT = time.time()


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """The folder of a package whose part "tiny" computes 2 x + 1."""
    (tmp_path / "tiny").mkdir()
    for name, text in TINY.items():
        (tmp_path / "tiny" / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.setattr(cache, "PARTS", {"tiny": cache.Part("tiny.kernel", "run", 0.1)})
    monkeypatch.setattr(cache, "_loaded", {})
    monkeypatch.setattr(cache, "_IMPORTED_AT", 0)
    forget()
    yield tmp_path / "tiny"
    forget()


def call():
    return cache.load("tiny", "float64")(10.0)


def files():
    return sorted(cache.folders()[0].iterdir())


def python(code):
    arguments = [sys.executable, "-c", PREAMBLE + code]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.slow
def test_a_part_is_compiled_once_for_each_type(tiny, monkeypatch):
    assert not cache.is_cached("tiny", "float64")
    assert call() == 21
    assert cache.is_loaded("tiny", "float64")
    forget()
    assert cache.is_cached("tiny", "float64")
    assert not cache.is_loaded("tiny", "float64")
    assert not cache.is_cached("tiny", "float32")
    monkeypatch.delattr("xpreg._kernels.numba.compiling.Entry.compile")
    assert call() == 21


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("constants.py", "2", "3", 31),
        ("formulas.py", "* x", "+ x", 13),
        ("kernel.py", "1", "5", 25),
    ],
)
def test_an_edit_to_any_source_replaces_the_file(tiny, file, old, new, expected):
    call()
    [before] = files()
    (tiny / file).write_text(TINY[file].replace(old, new))
    forget()
    assert not cache.is_cached("tiny", "float64")
    assert call() == expected
    [after] = files()
    assert after != before


@pytest.mark.slow
def test_a_process_that_holds_older_code_than_the_disk_stores_nothing(tiny):
    import_module("tiny.formulas")
    time.sleep(0.02)  # The file system's clock is coarse.
    (tiny / "constants.py").write_text("FACTOR = 3\n")
    assert call() == 21
    forget()
    assert call() == 31


def test_another_compiler_or_processor_has_another_file(tiny, monkeypatch):
    def name():
        forget()
        return cache._paths("tiny", "float64")[0].name

    names, folder = [name()], sources._folder
    for package in ("numba", "llvmlite"):
        (tiny / "_version.py").write_text(f"version = 'a later {package}'")
        with monkeypatch.context() as patch:
            patch.setattr(sources, "_folder", lambda x, p=package: tiny if x == p else folder(x))
            names.append(name())
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    names.append(name())
    monkeypatch.setattr(sys, "version", "3.99.0")
    names.append(name())
    assert len(set(names)) == 5


@pytest.mark.slow
def test_code_for_another_processor_is_not_run(tiny, monkeypatch):
    from xpreg._kernels.numba import compiling

    data = compiling.to_bytes(import_module("tiny.kernel").run.compile("float64"))
    assert compiling.from_bytes(data).entry_point(10.0) == 21
    monkeypatch.setattr(compiling, "_target", lambda: "another")
    assert compiling.from_bytes(data) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:999] + bytes([x[999] ^ 1]) + x[1000:]],
    ids=["empty", "truncated", "one bit"],
)
def test_a_damaged_file_is_replaced(tiny, damage):
    call()
    [file] = files()
    file.write_bytes(damage(file.read_bytes()))
    forget()
    assert not cache.is_cached("tiny", "float64")
    assert call() == 21
    assert cache.stored_file("tiny", "float64") == file


@pytest.mark.slow
def test_a_whole_file_that_numba_cannot_read_is_replaced(tiny):
    [file] = cache._paths("tiny", "float64")
    cache._write(file, b"no pickle")
    assert call() == 21
    assert b"no pickle" not in file.read_bytes()


@pytest.mark.slow
def test_a_failed_write_leaves_nothing_behind(tiny, monkeypatch):
    def fill_the_disk(path, data):
        path.write_text("a start")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert call() == 21
    assert files() == []


@pytest.mark.slow
def test_the_users_folder_serves_where_the_packages_cannot_be_written(tiny, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tiny.parent / "home"))
    monkeypatch.setattr(cache, "__file__", str(tiny / "cache.py"))
    (tiny / "__pycache__").touch()  # Unlike permissions, this stops root too.
    assert call() == 21
    assert cache.stored_file("tiny", "float64").is_relative_to(tiny.parent / "home")


@pytest.mark.slow
def test_only_stale_and_abandoned_files_are_removed(tiny):
    [file] = cache._paths("tiny", "float64")
    file.parent.mkdir(parents=True)
    kept = [file.with_name("tiny-float64-another_machine-0.bin"), file.with_suffix(".busy.tmp")]
    abandoned = file.with_suffix(".old.tmp")
    for path in (*kept, abandoned):
        path.touch()
    os.utime(abandoned, (0, 0))
    call()
    assert files() == sorted([file, *kept])


@pytest.mark.slow
def test_processes_may_compile_the_same_part_at_once(tiny):
    writers = [python("print(cache.load('tiny', 'float64')(10.0))") for _ in range(3)]
    assert [writer.communicate()[0] for writer in writers] == ["21.0\n"] * 3
    assert files() == [cache.stored_file("tiny", "float64")]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.parametrize("moment", ["import", "compile"])
def test_a_child_may_be_forked_while_another_thread_loads(tiny, moment):
    forker = python(f"""
import os, signal, sys, threading, time, warnings
warnings.simplefilter("ignore", DeprecationWarning)  # It is about forking beside threads.
signal.alarm(120)
loader = threading.Thread(target=cache.load, args=("tiny", "float64"))
loader.start()
while {"numba" if moment == "import" else "tiny.formulas"!r} not in sys.modules:
    time.sleep(0.001)
time.sleep(0.02)
if os.fork() == 0:
    signal.alarm(60)
    print(cache.load("tiny", "float64")(10.0), cache.load("tiny", "float32")(1.0), flush=True)
    os._exit(0)
os.wait()
""")
    assert forker.communicate()[0] == "21.0 3.0\n"


@pytest.mark.slow
def test_asking_the_cache_does_not_import_numba(tiny):
    asker = python("""
import sys, xpreg._kernels.stepwise.numba, xpreg._kernels.sums.narrow
print(cache.is_cached("tiny", "float64"), {"numba", "llvmlite"} & set(sys.modules))
""")
    assert asker.communicate()[0] == "False set()\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", cache.PARTS)
def test_the_key_covers_every_function_that_a_part_reaches(name):
    part, root = cache.PARTS[name], Path(command.__file__).parent
    reached = [getattr(import_module(part.module), part.function).function]
    for function in reached:
        for value in map(function.__globals__.get, function.__code__.co_names):
            callee = getattr(value, "py_func", None) or getattr(value, "_defn", value)
            if inspect.isfunction(callee) and callee not in reached:
                reached.append(callee)
    own = {file for x in reached if (file := Path(inspect.getfile(x))).is_relative_to(root)}
    assert len(own) > 1
    assert own <= set(sources.source_files(part.module))


@pytest.mark.slow
def test_the_command_fills_the_cache_for_both_types(tiny, monkeypatch, capsys):
    run = subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda x, **k: run([*x[:2], PREAMBLE + x[2]], **k))
    command.main(["compile"])
    assert "Compiling 2 kernels" in capsys.readouterr().out
    assert all(cache.is_cached("tiny", dtype) for dtype in ("float32", "float64"))
    command.main(["compile"])
    assert capsys.readouterr().out == f"All 2 kernels are in {cache.folders()[0]}.\n"


def test_the_command_says_why_it_cannot_compile(tiny, monkeypatch):
    monkeypatch.setattr(command.probe, "numba_failure", lambda: None)
    (tiny.parent / "cache").touch()
    with pytest.raises(SystemExit, match=r"Cannot write to .*Set NUMBA_CACHE_DIR"):
        command.main(["compile"])
    monkeypatch.setattr(command.probe, "numba_failure", lambda: "numba is not installed")
    with pytest.raises(SystemExit, match="Cannot compile: numba is not installed"):
        command.main(["compile"])
