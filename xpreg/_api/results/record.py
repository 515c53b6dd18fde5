"""The base of the result classes: immutable, picklable, and JAX pytrees."""

import dataclasses
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from ..._arrays import Array

FORMAT = 1
"""The version of the pickled state. A change to any record's fields needs a migration."""

STATIC = {"static": True}
"""Metadata for a field that holds no array: None, text, a number, or nested tuples of those."""


class Record:
    """A base for ``@dataclass(frozen=True, eq=False, repr=False)`` classes that hold arrays."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        _unregistered.append(cls)

    def __post_init__(self) -> None:
        fields = vars(self)
        for name in self._array_fields():
            if isinstance(value := fields[name], np.ndarray):
                view = value.view()
                view.setflags(write=False)
                fields[name] = view if view.ndim else view[()]
        register_pytrees()

    @classmethod
    @cache
    def _array_fields(cls) -> list[str]:
        return [name for name, f in cls.__dataclass_fields__.items() if "static" not in f.metadata]

    def _map(self, function: Callable[[Array], Array]) -> Self:
        """A copy with `function` applied to every array, those of nested records too."""
        changes = {
            name: value._map(function) if isinstance(value, Record) else function(value)
            for name in self._array_fields()
            if (value := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT} | {
            f.name: getattr(self, f.name) for f in dataclasses.fields(self)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(
                f"this {type(self).__name__} was stored in format {state['format']}, and this "
                f"xpreg reads formats up to {FORMAT}; upgrade xpreg to open it"
            )
        for f in dataclasses.fields(self):
            object.__setattr__(self, f.name, state[f.name])
        self.__post_init__()


_unregistered: list[type[Record]] = []


def register_pytrees() -> None:
    """Make the records pytrees if the program has imported JAX, which xpreg never does for it."""
    if _unregistered and sys.modules.get("jax") is not None:
        from ..._backends.jax.pytree import register

        for cls in list(_unregistered):
            register(cls, cls._array_fields())
        _unregistered.clear()
