"""The table of the arrays that a call can bring, by which every backend cuts and places them."""

from typing import Literal, NamedTuple, TypeAlias

from ..._arrays import Array, Shape

Arrays: TypeAlias = dict[str, Array]
"""The arrays of a call, by their names in `INPUTS`."""

Grid: TypeAlias = dict[str, Array]
"""`Arrays` with two batch axes: D designs, and M problems on each. One of length 1 broadcasts."""


class Input(NamedTuple):
    """One kind of array. Problems share a design if they differ in none that belongs to it."""

    axes: str  # Those after the batch: "n" for the rows, "p" for the columns, "q" for p + 1.
    owner: Literal["design", "response", "problem", "option"]
    dtype: str | None = None  # Unless it is the working type of floats.


INPUTS = {
    # Rows of data
    "X": Input("np", "design"),
    "y": Input("n", "response"),
    "weights": Input("n", "design"),
    "frequencies": Input("n", "design"),
    # A covariance matrix
    "cov": Input("qq", "design"),
    "mean": Input("q", "problem"),
    "n": Input("", "problem"),
    # `Sums`, which have "n" too
    "xx": Input("pp", "design"),
    "xy": Input("p", "response"),
    "yy": Input("", "response"),
    "x_mean": Input("p", "design"),
    "y_mean": Input("", "response"),
    "weight": Input("", "design"),
    "dropped": Input("", "design"),
    "status": Input("", "design", "int32"),
    "squares": Input("p", "design"),  # The diagonal of "xx", from a source that has it at hand.
    # Options
    "enter": Input("", "option"),
    "remove": Input("", "option"),
    "force": Input("p", "option", "bool"),
    "start": Input("p", "option", "bool"),
    "exclude": Input("p", "option", "bool"),
}


def dtype_of(name: str, real: str) -> str:
    """The type that the kernels want for an input, when they work in the type `real`."""
    return INPUTS[name].dtype or real


def batch_of(name: str, x: Array) -> Shape:
    return tuple(x.shape[: x.ndim - len(INPUTS[name].axes)])


def has_rows(name: str) -> bool:
    """Whether the batch axes of an input are followed by the rows."""
    return INPUTS[name].axes.startswith("n")


def axis_length(arrays: Arrays, axis: str) -> int:
    """The number of rows ("n") or of columns ("p"); 0 if no array has that axis."""
    for name, x in arrays.items():
        if axis in (axes := INPUTS[name].axes):
            return int(x.shape[axes.index(axis) - len(axes)])
    return 0


def of_design(arrays: Arrays, drop_missing: bool = False, y_has_gaps: bool = True) -> set[str]:
    """The names of the arrays that tell one design from another."""
    names = {name for name in arrays if INPUTS[name].owner == "design"}
    if drop_missing:  # Then these decide which rows a problem has.
        names |= arrays.keys() & ({"exclude", "y"} if y_has_gaps else {"exclude"})
    return names
