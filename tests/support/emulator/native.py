"""Compile CUDA source with g++, and launch it on the CPU."""

import atexit
import ctypes
import itertools
import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from xpreg._kernels.stepwise.cuda import arguments as of_search
from xpreg._kernels.sums.cuda import arguments as of_sums

HERE = Path(__file__).parent
ASCENDING, DESCENDING, SHUFFLED = 0, 1, 2  # Any larger order is another shuffle.
BARRIER = re.compile(r"(?<![\w.])(team\.)?sync\(\);|(?<=  )__syncthreads\(\);")
KERNEL = re.compile(r"__global__ void (?:__launch_bounds__\(.*?\) )?(\w+)")

FLAGS = {
    # Fused multiply-adds, where the CPU has them, round as a GPU's do.
    "plain": "-O2 -march=native -ffp-contract=fast",
    # The fibers' stacks are unknown to AddressSanitizer, and the kernel keeps no array on them.
    "address": "-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all --param asan-stack=0",
    "race": "-O1 -fsanitize=thread --param tsan-instrument-func-entry-exit=0",
}


class CompileError(Exception):
    pass


def launch(library, name, grid, block, args, shared_bytes, *settings):
    """Run a grid to its end. Each of `args` is a NumPy array whose one element goes by value.

    The `settings` are the rest of device.cpp's `Launch`. Returns the traffic, in a "race" build.
    """
    (blocks,), (width, height) = grid, (*block, 1)[:2]
    assert all(x.size == 1 for x in args)
    settings = blocks, width, height, shared_bytes, *settings
    pointers = (ctypes.c_void_p * len(args))(*(x.ctypes.data for x in args))
    entry = getattr(library, f"run_{name}")
    if error := library.launch_grid((ctypes.c_int * len(settings))(*settings), entry, pointers):
        raise RuntimeError(error.decode())
    return library.global_traffic()


@cache
def build(source, kind):
    """The kernels of `source` as a library, with the checks of one of the `FLAGS`."""
    if kind == "race":
        number = itertools.count()
        source = BARRIER.sub(lambda m: f"if (emulator::keeps({next(number)})) {m[0]}", source)
    entries = [
        f'extern "C" void run_{name}(void** arguments) {{ emulator::call({name}, arguments); }}'
        for name in KERNEL.findall(source)
    ]
    stem = Path(tempfile.mkdtemp(dir=_folder())) / "kernel"
    stem.with_suffix(".cpp").write_text("\n".join([source, *_layout_checks(source), *entries]))
    strict = [
        "-Wall",
        "-Wextra",
        "-Wdouble-promotion",
        "-Werror",
        "-Wno-unknown-pragmas",
        "-fno-strict-aliasing",
    ]
    flags = [*FLAGS[kind].split(), *strict, "-include", HERE / "device.h"]
    _gxx(*flags, "-c", f"{stem}.cpp", "-o", f"{stem}.o")
    runtime = ["-fsanitize=address,undefined"] if kind == "address" else []
    _gxx("-shared", "-Wl,-Bsymbolic", *runtime, f"{stem}.o", _scheduler(), "-o", f"{stem}.so")
    library = ctypes.PyDLL(f"{stem}.so")  # It holds the GIL: the emulator runs one grid at a time.
    library.launch_grid.restype = ctypes.c_char_p
    library.global_traffic.restype = ctypes.c_long
    return library


def _layout_checks(source):
    """Assertions that each field is where Python puts it. NVRTC has no offsetof to make them."""
    real = "float32" if "using real = float;" in source else "float64"
    for struct, record in (
        of_sums.STRUCTS if "sums.cu" in source else of_search.structs(real)
    ).items():
        for name, (_, offset) in record.fields.items():
            member = "std_err" if name == "stderr" else name  # C has a macro of that name.
            yield f"static_assert(offsetof({struct}, {member}) == {offset});"


@cache
def _scheduler():
    target = _folder() / "device.o"
    _gxx("-O2", "-fno-semantic-interposition", "-c", HERE / "device.cpp", "-o", target)
    return target


@cache
def _folder():
    folder = tempfile.mkdtemp(prefix="xpreg-emulator-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _gxx(*options):
    command = ["g++", "-std=c++17", "-fPIC", "-fcf-protection=none", *options]
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise CompileError(done.stderr)
