"""What the spelling of a text column's levels gives away: numbers, dates, gaps and slips."""

import re
import unicodedata
from collections.abc import Sequence

_FLAGS = re.IGNORECASE | re.VERBOSE
_SIGN, _CURRENCY = r"[-+\u2212]?", r"[$€£¥₹]?"
_NUMBER = rf"""\(? {_SIGN} {_CURRENCY} \s? {_SIGN}
    [.,]? \d [\d.,'\u2019\s]* (e [-+]? \d+)?           # With anyone's separators.
    \s? (% | {_CURRENCY}) \)?"""
_DATE = r"""( \d{4} ([-/.]) \d\d? \2 \d\d?             # 2020-01-05
    | \d\d? ([-/.]) \d\d? \3 (\d\d){1,2}               # 5.1.20
    | \d\d? [-\s] [a-z]{3,9} [-\s] (\d\d){1,2}         # 5 Jan 2020
    | [a-z]{3,9} \s \d\d?, \s \d{4}                    # January 5, 2020
    ) ([T\s] \d\d? : .*)?"""
_GAP = r"""[-.?_\u2013\u2014\u2212\u2026]+ | \#? n [./]? a \.? | <na> | na[nt] | \\n
    | \(? (null | none | nil | missing | blank) \)?
    | \# (div/0! | value! | ref! | num! | null! | name\?)   # A spreadsheet's errors."""
_COLOUR = r"\x1b\[[\d;]*m"  # A terminal's.
_AMOUNTS = ("none", "nil", "blank")


def refuse_disguised(title: str, levels: Sequence[str]) -> None:
    """Refuse text that is mostly dates or numbers: as a factor it would give a senseless model.

    The usual ways to write a gap, such as "NA" and ".", count neither for that nor against it.
    """
    values = [level for level in levels if not re.fullmatch(_GAP, level, _FLAGS)]
    for pattern, kind in ((_DATE, "dates"), (_NUMBER, "numbers")):
        found = {level: bool(re.fullmatch(pattern, level, _FLAGS)) for level in levels}
        if 2 * sum(found.values()) > len(values):
            odd = [level for level in levels if not found[level]]
            example = next(level for level in levels if found[level])
            raise ValueError(
                f"{title} holds {kind} stored as text, such as {example!r}"
                + (f", and also {odd[0]!r}" if odd else "")
                + "; convert it to numbers, or make it categorical if the values are labels"
            )


def gap_levels(levels: Sequence[str]) -> list[str]:
    """The levels that spell a gap."""
    return [x for x in levels if re.fullmatch(_GAP, x, _FLAGS) and not _is_meant(x, levels)]


def _is_meant(level: str, levels: Sequence[str]) -> bool:
    """Whether it fits in with the others: "-" beside "+", or "none" beside "mild" and "severe"."""
    if level.lower() in _AMOUNTS:  # Python's None, made text, stands out by its capital.
        return level != "None" or any(x[0].isupper() for x in levels if x != level)
    return level.replace("-", "+").replace("\N{MINUS SIGN}", "+") in set(levels) - {level}


def lookalikes(levels: Sequence[str]) -> list[list[str]]:
    """The sets of levels that differ only in case, Unicode form, a closing stop or invisibles."""
    alike: dict[str, list[str]] = {}
    for level in levels:
        normal = unicodedata.normalize("NFKC", re.sub(_COLOUR, "", level)).casefold()
        visible = "".join(c for c in normal if unicodedata.category(c) not in ("Cc", "Cf", "Zs"))
        alike.setdefault(visible.rstrip(".\u3002"), []).append(level)
    return [same for key, same in alike.items() if key and len(same) > 1]


def is_saved_index(name: str) -> bool:
    """Whether a column has the name that a file reader gives to saved row labels."""
    return bool(re.fullmatch(r"\s*|Unnamed: \d+(\.\d+)*|__index_level_\d+__|\.\.\.1", name))
