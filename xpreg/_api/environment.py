"""What xpreg can use on this machine."""

from typing import Any

from .._backends import survey


class Backends(dict[str, survey.Backend]):
    """Backends by name, printed a line each."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle must not name this private class, nor that of its values.
        return dict, ({name: found._asdict() for name, found in self.items()},)

    def __repr__(self) -> str:
        lines = []
        for name, found in self.items():
            state = (
                f"{found.device}; kernels: {', '.join(found.kernels)}"
                if found.usable
                else "unusable"
            )
            lines.append(f"{name:<6} {state}" + (f"; {found.reason}" if found.reason else ""))
        return "\n".join(lines)


def backends() -> Backends:
    """What is usable here, and why not. This imports the libraries that it asks about.

    Returns
    -------
    dict
        For each of "numpy", "jax" and "cupy": whether it is ``usable``, its ``device``, its
        ``kernels``, and the ``reason`` why it or its compiled kernel cannot run.

    Examples
    --------
    >>> import xpreg
    >>> xpreg.backends()["numpy"].usable
    True
    """
    return Backends((found.name, found) for found in (survey.numpy(), survey.jax(), survey.cupy()))
