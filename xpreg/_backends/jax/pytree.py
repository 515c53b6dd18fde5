"""Result classes as pytrees that can cross `jax.jit` and `jax.export`."""

import dataclasses
import json
import threading
from typing import Any

import jax

_lock = threading.Lock()
_registered: set[type] = set()


def register(cls: Any, leaves: list[str]) -> None:
    """Register the record class `cls`, whose fields other than `leaves` are static."""
    static = [f.name for f in dataclasses.fields(cls) if f.name not in leaves]

    def flatten(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in leaves]
        return children, tuple(getattr(record, name) for name in static)

    def unflatten(values: tuple[Any, ...], children: Any) -> Any:
        record = object.__new__(cls)  # JAX passes placeholders, which __init__ must not see.
        vars(record).update(zip([*static, *leaves], [*values, *children], strict=True))
        return record

    def serialise(values: tuple[Any, ...]) -> bytes:
        return json.dumps(cls._export_header(dict(zip(static, values, strict=True)))).encode()

    with _lock:
        if cls in _registered:
            return
        _registered.add(cls)
        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"xpreg.{cls.__name__}",
            serialize_auxdata=serialise,
            deserialize_auxdata=lambda text: _as_tuples(json.loads(text)),
            from_children=cls._from_export,
        )


def _as_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_tuples(x) for name, x in value.items()}
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
