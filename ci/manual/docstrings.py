"""A Griffe extension that gives the reference the docstrings that `help` shows.

The searches get their shared options at import, so the source alone lacks them. Here they are
spelt out for `stepwise`, and the other searches point to it.
"""

import functools
import inspect
import pkgutil
import re
import textwrap

import griffe

import xpreg
from xpreg._api.arguments.options import _DOC

OPTIONS = _DOC.rstrip()
POINTER = "**options\n    The options of `stepwise`, from ``criterion`` on."
NAME = re.compile(r"(?<![`\[])`((?:xpreg\.)?[A-Za-z][\w.]*)`(?!`)")


@functools.cache
def public_paths() -> frozenset[str]:
    """What has a heading in the reference."""
    paths = set()
    for module in xpreg, xpreg.nag, xpreg.plot, xpreg.sklearn:
        paths |= {f"{module.__name__}.{name}" for name in module.__all__}
    for name in xpreg.__all__:
        for member, value in getattr(getattr(xpreg, name), "__dict__", {}).items():
            if inspect.isfunction(value) and not member.startswith("_"):
                paths.add(f"xpreg.{name}.{member}")
    return frozenset(paths | {f"xpreg.Status.{flag}" for flag in xpreg.Status.__members__})


def linked(text: str, module: str) -> str:
    """`text`, with each public name in single backticks made a link."""
    home = next((x for x in ("xpreg.nag", "xpreg.plot") if module.startswith(x)), "xpreg")

    def link(match: re.Match) -> str:
        path = match[1] if match[1].startswith("xpreg.") else f"{home}.{match[1]}"
        return f"[{match[0]}][{path}]" if path in public_paths() else match[0]

    return NAME.sub(link, text)


def see_also(text: str) -> str:
    """`text`, with the ``name : why`` lines of its "See Also" as sentences."""
    return re.sub(r"(?<=See Also\n--------\n)([\w.]+) : ", r"`\1`: ", text)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_) -> None:
        if obj.docstring is None or not obj.path.startswith("xpreg"):
            return
        text = obj.docstring.value
        if "{options}" in text:
            is_home = pkgutil.resolve_name(obj.path) is xpreg.stepwise
            text = text.replace("{options}", textwrap.dedent(OPTIONS) if is_home else POINTER)
        obj.docstring.value = linked(see_also(text), obj.path)
