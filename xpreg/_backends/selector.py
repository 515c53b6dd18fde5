"""The one place where a kernel is chosen: by what each supports, and by estimates of cost."""

import logging
from collections import defaultdict
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from .. import _tuning as tuning
from .._kernels.catalogue import KERNELS
from .._kernels.numba import cache
from .._kernels.problem.inputs import INPUTS, Arrays
from .._kernels.problem.rule import Rule
from .._kernels.problem.work import Kernel, Work, fewest_sweeps, usual_sweeps
from . import probe
from .blocks.layout import Layout
from .request import Request

_FORMS = {"numpy": ("numpy", "numba"), "jax": ("numba",), "cupy": ("cuda",)}  # Besides "array".
_WORDS = {"groups": "groups of columns", "wide": "designs too wide for a Gram matrix"}

_log = logging.getLogger("xpreg")


class _Missed:
    """The seconds that compiled kernels would have saved, by estimate, on work they support."""

    # By library, because what keeps one from a compiled kernel need not hold for another.
    seconds: ClassVar[dict[str, float]] = defaultdict(float)
    advised = False


class _Call(NamedTuple):
    """The arguments of `choose` that say where the work comes from."""

    library: str
    obstacle: Callable[[], str | None]
    repeated: bool


def needs(arrays: Arrays, rule: Rule) -> frozenset[str]:
    """The features and options that a kernel must support."""
    return rule.features | {name for name in arrays if INPUTS[name].owner == "option"}


def describe(layout: Layout, rule: Rule) -> Work:
    asked = needs(layout.arrays, rule) | ({"wide"} if layout.is_wide else set())
    sweeps = usual_sweeps(rule, "start" in asked)
    if layout.sweeps is not None and layout.is_wide:  # This guess knows the threshold.
        sweeps = min(sweeps, 2 * layout.sweeps)
    return Work(rule, layout.size, asked, sweeps)


def able(work: Work, library: str) -> list[Kernel]:
    """The kernels that can do the work on a library's arrays, the fastest first."""
    found = [x for x in _candidates(work, library) if not _objection(x, work)]
    return sorted(found, key=lambda kernel: kernel.seconds(work))


def choose(
    work: Work,
    request: Request,
    library: str,
    obstacle: Callable[[], str | None] = probe.numba_failure,
    repeated: bool = False,
) -> Kernel:
    """The kernel for the work.

    `obstacle` says why no compiled kernel can run here; it may be slow, and is asked last.
    `repeated` says that the same choice will serve an unknown number of calls, as under a trace.
    """
    kernels = sorted(able(work, library), key=lambda kernel: kernel.name != request.by_name)
    portable = next((x for x in kernels if x.family == "portable"), None)
    compiled = [x for x in kernels if x.family == "compiled"]
    if request.kernel == "auto" or request.thrifty:
        compiled.sort(key=lambda x: _seconds_to_compile(x, work) + _seconds(x, work, request))

    if request.kernel == "compiled":
        if reason := (obstacle() if compiled else _why_none(work, library, "compiled")):
            raise ValueError(f'kernel="compiled" cannot run: {reason}; use kernel="auto"')
        return compiled[0]
    if request.kernel == "auto" and compiled:
        call = _Call(library, obstacle, repeated)
        wanted = portable is None or _repays(compiled[0], portable, work, request, call)
        if wanted and not obstacle():
            if seconds := _seconds_to_compile(compiled[0], work):
                _log.warning("xpreg is compiling a kernel, once; it takes up to %.0f s", seconds)
            return compiled[0]
    if portable is None:
        reason = _why_none(work, library, "portable")
        if request.kernel == "auto" and library == "numpy":
            other = obstacle() if compiled else _why_none(work, library, "compiled")
            reason += f". Here the compiled kernel cannot run: {other}"
        raise ValueError(reason)
    return portable


def _candidates(work: Work, library: str) -> list[Kernel]:
    forms = ("array", *_FORMS.get(library, ()))
    return [x for x in KERNELS.values() if x.search == work.rule.search and x.form in forms]


def _objection(kernel: Kernel, work: Work) -> str | None:
    if lacking := sorted(work.needs - kernel.supports):
        return f"it does not take {' or '.join(_WORDS.get(name, name) for name in lacking)}"
    return kernel.objection(work)


def _why_none(work: Work, library: str, family: str) -> str:
    """Why no kernel of a family takes the work, in the words of the one that comes nearest."""
    kernels = [x for x in _candidates(work, library) if x.family == family]
    if not kernels:
        return f"there is none for {library} arrays"
    return str(_objection(min(kernels, key=lambda x: len(work.needs - x.supports)), work))


def _seconds(kernel: Kernel, work: Work, request: Request) -> float:
    return request.calls * kernel.seconds(work) / max(1, min(request.n_threads, work.problems))


def _seconds_to_compile(kernel: Kernel, work: Work) -> float:
    missing = (x for x in kernel.parts if not cache.is_cached(x, work.rule.dtype))
    return sum(cache.PARTS[part].compile_seconds for part in missing)


def _repays(kernel: Kernel, portable: Kernel, work: Work, request: Request, call: _Call) -> bool:
    """Whether a compiled kernel saves more than it costs to get it ready."""

    def saving(work: Work) -> float:
        return _seconds(portable, work, request) - _seconds(kernel, work, request)

    if kernel.form == "cuda":  # The portable kernel would compile far more, an operation at a time.
        return True
    if not saving(work) > 0:
        return False
    if all(cache.is_loaded(part, work.rule.dtype) for part in kernel.parts):
        return True
    if seconds := _seconds_to_compile(kernel, work):
        # Compiling must repay itself in this one call, even if the searches turn out short.
        shortest = work._replace(
            sweeps=min(work.sweeps, fewest_sweeps(work.rule, "start" in work.needs))
        )
        if saving(shortest) > seconds + tuning.IMPORT_NUMBA_SECONDS:
            return True
        if _add_missed(saving(work), call) > tuning.ADVISE_AFTER_SECONDS:
            _advise(call)
        return False
    loading = tuning.LOAD_SECONDS if probe.is_imported("numba") else tuning.IMPORT_NUMBA_SECONDS
    return _add_missed(saving(work), call) > loading or call.repeated


def _add_missed(seconds: float, call: _Call) -> float:
    _Missed.seconds[call.library] += seconds
    return _Missed.seconds[call.library]


def _advise(call: _Call) -> None:
    if not _Missed.advised and probe.is_installed("numba") and not call.obstacle():
        _Missed.advised = True
        _log.warning("xpreg would be several times faster here, after `python -m xpreg compile`")
