"""The base of the result classes: immutable, picklable, and JAX pytrees."""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from ..._arrays import Array
from .import_hook import AfterImport
from .migrations import FORMAT, State, exported_state, upgrade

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
        if _unregistered:
            register_pytrees()
            if "jax" not in sys.modules:  # This record must be a pytree if JAX comes later.
                _after_jax.install()

    @classmethod
    @cache
    def _array_fields(cls) -> list[str]:
        return [name for name, f in cls.__dataclass_fields__.items() if "static" not in f.metadata]

    def _map(self, function: Callable[[Array], Array]) -> Self:
        """A copy with `function` applied to every array, those in dictionaries and records too."""

        def apply(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: apply(x) for key, x in value.items()}
            if isinstance(value, Record):
                return value._map(function)
            return None if value is None else function(value)

        changes = {name: apply(getattr(self, name)) for name in self._array_fields()}
        return dataclasses.replace(self, **changes)

    def __getstate__(self) -> State:
        return {"format": FORMAT} | {
            f.name: getattr(self, f.name) for f in dataclasses.fields(self)
        }

    def __setstate__(self, state: State) -> None:
        vars(self).update(self._stored_fields(state))
        self.__post_init__()

    @classmethod
    def _stored_fields(cls, state: State) -> State:
        """Every field, from a state of any format. Those that it lacks take their defaults."""
        stored = upgrade(cls.__name__, state)
        defaults = {f.name: f.default for f in dataclasses.fields(cls)}
        if unknown := stored.keys() - defaults.keys():
            raise ValueError(
                f"this {cls.__name__} was stored with the field {min(unknown)!r}, which this xpreg "
                "does not know; upgrade xpreg to open it"
            )
        fields = defaults | stored
        if lost := [name for name, value in fields.items() if value is dataclasses.MISSING]:
            raise ValueError(f"this stored {cls.__name__} is damaged: it lacks {lost[0]!r}")
        return fields

    @classmethod
    def _export_header(cls, static: State) -> State:
        """What `jax.export` stores beside the arrays, given the `static` fields."""
        return {"format": FORMAT, "arrays": cls._array_fields(), **static}

    @classmethod
    def _from_export(cls, header: State | Sequence[Any], arrays: Sequence[Any]) -> Self:
        """The record that `jax.export` stored, in any format. Its `arrays` are placeholders."""
        record = object.__new__(cls)
        vars(record).update(cls._stored_fields(exported_state(cls.__name__, header, arrays)))
        return record


_unregistered: list[type[Record]] = []


def register_pytrees() -> None:
    """Make the records pytrees once the program has imported JAX, which xpreg never does for it."""
    if not _unregistered or sys.modules.get("jax") is None:
        return
    from ..._backends.jax.pytree import register

    for cls in list(_unregistered):
        register(cls, cls._array_fields())
    _unregistered.clear()


_after_jax = AfterImport("jax", register_pytrees)
