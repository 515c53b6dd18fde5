"""Run the code in the README and the docs, and check the output that they show.

A page's ``python`` blocks run in order, in one namespace. What a block prints, xpreg's warnings
included, stands in a ``text`` block right after it. If it draws a figure, a link to a file in
``pictures/`` comes next. A block after the line ``<!-- needs a GPU -->`` is only compiled.
"""

import argparse
import contextlib
import difflib
import io
import logging
import os
import re
import sys
import time
import warnings
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

BLOCK = re.compile(
    r"(?P<code>(?P<gpu>^<!-- needs a GPU -->\n)?^```python\n(?P<source>.*?)^```\n)"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<link>\n!\[[^]]*\]\((?P<picture>[./]*pictures/[\w-]+\.png)\)\n)?",
    re.MULTILINE | re.DOTALL,
)
# A number that is no part of a name, a word, a table's rule, or any other character.
TOKEN = re.compile(r"(?P<number>-?\d+\.?\d*(?:e[-+]?\d+)?)|\w+|-{2,}|\S")


def agrees(shown: str, printed: str) -> bool:
    """Whether two outputs are the same, but for spacing and a unit in a fraction's last digit."""
    left, right = (list(TOKEN.finditer(text)) for text in (shown, printed))
    return len(left) == len(right) and all(map(_same_token, left, right))


def _same_token(a: re.Match, b: re.Match) -> bool:
    if a["number"] and b["number"] and "." in a[0] + b[0]:
        x, y = Decimal(a[0]), Decimal(b[0])
        return abs(x - y) <= Decimal(1).scaleb(min(x.as_tuple().exponent, y.as_tuple().exponent))
    return a[0] == b[0] or (a[0].startswith("--") and b[0].startswith("--"))


class _NoCompiling(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if "is compiling" in record.getMessage():
            raise RuntimeError("this example is so large that it compiles a kernel; shrink it")


def _show_warning(message, category, *_):
    print(f"{category.__name__}: {message}")


@contextlib.contextmanager
def _as_in_a_new_process():
    """Let no page depend on the one before, on the tests' settings, or on the terminal's width."""
    import matplotlib.pyplot as plt
    import numpy as np
    import pandas as pd

    import xpreg

    guard, logger = _NoCompiling(), logging.getLogger("xpreg")
    table = pd.option_context("display.width", 100, "display.max_columns", 20)
    with np.printoptions(), table, plt.rc_context(), warnings.catch_warnings(action="ignore"):
        warnings.showwarning = _show_warning
        for kind in xpreg.DataWarning, xpreg.FallbackWarning, xpreg.SelectionWarning:
            warnings.simplefilter("always", kind)
        plt.switch_backend("agg")
        plt.close("all")
        logger.addHandler(guard)
        try:
            yield plt
        finally:
            logger.removeHandler(guard)
            plt.close("all")


def check(page: Path, refresh: bool = False, pictures: Path | None = None) -> list[str]:
    """Run a page, and return its faults. Its figures are saved in `pictures`, if that is given.

    With `refresh`, output that disagrees is rewritten, and is no fault.
    """
    text, namespace, faults = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, []

    def run(block: re.Match) -> str:
        line = text.count("\n", 0, block.start("source"))
        code = compile("\n" * line + block["source"], str(page), "exec")
        if block["gpu"]:
            return block[0]
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(code, namespace)
        if fault := _take_figure(plt, page, block["picture"], pictures):
            faults.append(f"{page}:{line}: {fault}")

        shown, printed = block["output"] or "", re.sub(r" +\n", "\n", stream.getvalue())
        if agrees(shown, printed):
            return block[0]
        if not refresh:
            lines = difflib.unified_diff(shown.splitlines(), printed.splitlines(), lineterm="")
            faults.append("\n".join([f"{page}:{line}: other output", *list(lines)[2:]]))
        output = f"\n```text\n{printed}```\n" if printed else ""
        return block["code"] + output + (block["link"] or "")

    with _as_in_a_new_process() as plt:
        fresh = BLOCK.sub(run, text)
    if refresh and fresh != text:
        page.write_text(fresh, encoding="utf-8")
    return faults


def _take_figure(plt, page: Path, link: str | None, folder: Path | None) -> str | None:
    """Save and close the figure that a block drew. Return what is wrong with it, if anything."""
    try:
        if len(plt.get_fignums()) != bool(link):
            return f"it draws {len(plt.get_fignums())} figures, and shows {int(bool(link))}"
        if link and folder:
            plt.savefig(folder / Path(link).name, dpi=110, metadata={"Software": None})
        if link and not (page.parent / link).exists():
            return f"{link} is missing"
        return None
    finally:
        plt.close("all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all")
    parser.add_argument("--refresh", action="store_true", help="rewrite the output and pictures")
    parser.add_argument("--pictures", type=Path, help="also save the figures in this folder")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Idle threads spin, on work this small.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")  # Compile quickly.

    faults = []
    for page in options.pages:
        start = time.process_time()
        pictures = ROOT / "docs" / "pictures" if options.refresh else options.pictures
        faults += check(page, options.refresh, pictures)
        print(f"{time.process_time() - start:5.1f} s  {os.path.relpath(page)}", flush=True)
    if faults:
        sys.exit("\n\n".join([*faults, "If the new output is right, run `ci/docs --refresh`."]))


if __name__ == "__main__":
    main()
