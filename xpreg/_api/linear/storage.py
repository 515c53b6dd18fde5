"""What a `LinearModel` stores of its factorisation.

The keys are part of the stored format, and stay whatever becomes of the kernels' tuples.
"""

from typing import TypeAlias

from ..._arrays import Array
from ..._kernels.qr.factor import Factor
from ..._kernels.qr.subsets import Layout

Arrays: TypeAlias = dict[str, Array]


def store(factor: Factor, layout: Layout | None = None) -> Arrays:
    arrays = {
        "root": factor.root,
        "n": factor.n,
        "fault": factor.fault,
        "norm": factor.norm,
        "shift": factor.shift,
        "basis": factor.basis,
        "recent": factor.recent,
        "rotation": factor.rotation,
        "triangle": factor.triangle,
        "y_norm": factor.y_norm,
        "y_shift": factor.y_shift,
        "y_inside": factor.y_inside,
        "y_outside": factor.y_outside,
        "y_outside_ss": factor.y_outside_ss,
    }
    return arrays if layout is None else arrays | {"columns": layout.columns, "slots": layout.slots}


def factor_of(arrays: Arrays) -> Factor:
    return Factor(
        root=arrays["root"],
        n=arrays["n"],
        fault=arrays["fault"],
        norm=arrays["norm"],
        shift=arrays["shift"],
        basis=arrays["basis"],
        recent=arrays["recent"],
        rotation=arrays["rotation"],
        triangle=arrays["triangle"],
        y_norm=arrays["y_norm"],
        y_shift=arrays["y_shift"],
        y_inside=arrays["y_inside"],
        y_outside=arrays["y_outside"],
        y_outside_ss=arrays["y_outside_ss"],
    )


def layout_of(arrays: Arrays) -> Layout | None:
    """Which columns each problem holds; None if all hold all."""
    return Layout(columns=arrays["columns"], slots=arrays["slots"]) if "slots" in arrays else None
