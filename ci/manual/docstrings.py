"""A Griffe extension that turns the docstrings into the reference's Markdown.

Griffe's own parser of this style would take the first of a set of choices for the default, read
shapes as Python, and repeat an entry that has two names. So the entries are laid out here, word for
word. The searches' shared options are spelt out for `stepwise`, and the others point to it.
"""

import functools
import inspect
import pkgutil
import re

import griffe

import xpreg
from xpreg._api.arguments.options import _DOC

POINTER = "**options\n    The options of `stepwise`, from ``criterion`` on."
SECTION = re.compile(r"^([A-Z][\w ]+)\n-{3,}\n", re.MULTILINE)
ENTRY = re.compile(r"^(\S.*?)(?: : (.*))?$((?:\n    .*)*)", re.MULTILINE)
NAME = re.compile(r"(?<![`\[])`((?:xpreg\.)?[A-Za-z][\w.]*)`(?!`)")


def markdown(docstring: str) -> str:
    summary, *rest = SECTION.split(docstring)
    sections = map(_section, rest[::2], map(str.strip, rest[1::2]))
    return "\n\n".join([summary, *sections])


def _section(title: str, body: str) -> str:
    if title == "Examples":
        body = f"```pycon\n{body}\n```"
    elif title == "See Also":
        body = re.sub(r"^(\S+) : ", r"- `\1`: ", body, flags=re.MULTILINE)
    elif title != "Notes":
        body = ENTRY.sub(_definition, body)
    return f"{title}\n{{ .rubric }}\n\n{body}"


def _definition(entry: re.Match) -> str:
    name, kind, text = entry.groups("")
    return f"`{name}` {kind and f'*{kind}*'}\n:   {text.strip() or '<!-- -->'}\n"


@functools.cache
def _public_paths() -> frozenset[str]:
    """What has a heading in the reference."""
    modules = xpreg, xpreg.nag, xpreg.plot, xpreg.sklearn
    paths = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    for name in xpreg.__all__:
        for member, value in vars(getattr(xpreg, name)).items():
            if inspect.isfunction(value) and not member.startswith("_"):
                paths.add(f"xpreg.{name}.{member}")
    return frozenset(paths | {f"xpreg.Status.{flag}" for flag in xpreg.Status.__members__})


def linked(text: str, owner: str) -> str:
    """`text`, with each public name in single backticks made a link."""
    home = "xpreg.nag" if owner.startswith("xpreg.nag") else "xpreg"

    def link(match: re.Match) -> str:
        path = match[1] if match[1].startswith("xpreg.") else f"{home}.{match[1]}"
        return f"[{match[0]}][{path}]" if path in _public_paths() else match[0]

    return NAME.sub(link, text)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_) -> None:
        if obj.docstring is None:
            return
        text = obj.docstring.value
        if "{options}" in text:
            is_home = pkgutil.resolve_name(obj.path) is xpreg.stepwise
            text = text.replace("{options}", _DOC.rstrip() if is_home else POINTER)
        obj.docstring.value = linked(markdown(text), obj.path)
