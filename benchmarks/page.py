"""Run every CPU benchmark, and write docs/benchmarks.md and the README's chart.

Each section runs in a process of its own and saves its figures. Name sections to measure only
those again; the page is written once all have figures.
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import xpreg
from measure import figure, in_new_process
from workloads import WORKLOADS

DOCS = Path(__file__).parents[1] / "docs"
TEMPLATE = Path(__file__).with_suffix(".md")

# name: (module, function). It returns the text for `{name}` in the template, or a dict of such.
SECTIONS = {
    "machine": ("page", "machine"),
    "standard": ("race", "standard"),
    "other_work": ("race", "other_work"),
    "criteria": ("race", "criteria"),
    "shapes": ("shapes", "compare"),
    "cliffs": ("cliffs", "worst"),
    "peers": ("peers", "compare"),
    "subsets": ("subsets", "compare"),
    "loops": ("loops", "compare"),
    "cross_validation": ("cross_validation", "compare"),
    "qr": ("qr", "compare"),
    "precision": ("precision", "compare"),
    "shortcuts": ("shortcuts", "compare"),
    "scale": ("scale", "layouts"),
    "one_problem": ("startup", "one_problem"),
    "first_calls": ("startup", "first_calls"),
}


def machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "Numba", "JAX"))
    cores = xpreg.backends()["numpy"].device.removeprefix("cpu ")
    processor = model[1] if model else platform.machine()
    blas = {x["architecture"] for x in threadpool_info() if x.get("architecture")}
    tuned = f"; BLAS for {', '.join(sorted(blas))}" if blas else ""
    return f"{processor} {cores}; Python {platform.python_version()}, {libraries}{tuned}"


def chart(ratios, file):
    import matplotlib.pyplot as plt

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "xpreg", "font.size": 10})
    fig, ax = plt.subplots(figsize=(7.2, 3.1), layout="constrained")
    colours = {
        "compiled": "#0b5394",
        "compiled, inside `jax.jit`": "#6fa8dc",
        "plain NumPy": "#e69138",
    }
    places = np.arange(len(WORKLOADS))
    for i, (name, colour) in enumerate(colours.items()):
        heights = np.array(ratios[name]) - 1
        bars = ax.bar(
            places + 0.27 * (i - 1),
            heights,
            0.25,
            bottom=1,
            color=colour,
            label=name.replace("`", ""),
        )
        ax.bar_label(bars, [f"{figure(x)}x" for x in ratios[name]], padding=2)
    ax.axhline(1, color="black", linewidth=1)
    shown = [x for name in colours for x in ratios[name]]
    ax.set(
        yscale="log",
        ylim=(min(*shown, 1) / 1.8, max(shown) * 1.8),
        ylabel="speed over one thread of C",
    )
    ax.set_yticks([1, 3, 10, 30], ["1x", "3x", "10x", "30x"])
    ax.set_xticks(
        places, [f"p = {p:,}\n{batch:,} problems" for batch, p, _, _ in WORKLOADS.values()]
    )
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")
    fig.savefig(file, metadata={"Date": None, "Creator": None})


def measure(name, folder):
    """Save a section's figures, and print them. A failure spoils no other section."""
    (module, function), file = SECTIONS[name], folder / f"{name}.json"
    start = time.perf_counter()
    try:
        found = in_new_process(getattr(import_module(module), function))
    except (ImportError, subprocess.CalledProcessError) as error:
        print(f"{name} FAILED: {error}", flush=True)
        return
    found = found if isinstance(found, dict) else {name: found}
    file.write_text(json.dumps(found))
    print(f"\n{name}, {time.perf_counter() - start:.0f} s", flush=True)
    for key, text in found.items():
        if isinstance(text, str):
            print(text if "\n" in text else f"{key}: {text}", flush=True)


def write(folder, target):
    files = [folder / f"{name}.json" for name in SECTIONS]
    if lacking := [file.stem for file in files if not file.exists()]:
        sys.exit(f"No page is written, for want of these sections: {' '.join(lacking)}")
    figures = {key: x for file in files for key, x in json.loads(file.read_text()).items()}
    page = TEMPLATE.read_text(encoding="utf-8").format(**figures)
    (target / "benchmarks.md").write_text(page, encoding="utf-8")
    chart(figures["ratios"], target / "speed.svg")
    print(f"\nThe page and the chart are in {target}, and the figures in {folder}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="try it on tiny sizes; spare docs/")
    parser.add_argument("--saved", action="store_true", help="write the page from saved figures")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)!r}")
    folder = Path(tempfile.gettempdir(), "xpreg-benchmarks" + "-quick" * args.quick)
    folder.mkdir(exist_ok=True)
    if args.quick:
        os.environ["XPREG_QUICK_BENCHMARKS"] = "1"
    if not args.saved:
        subprocess.run([sys.executable, "-m", "xpreg", "compile"], check=True)
        for name in args.sections or SECTIONS:
            (folder / f"{name}.json").unlink(missing_ok=True)
        for name in args.sections or SECTIONS:
            measure(name, folder)
    write(folder, folder if args.quick else DOCS)


if __name__ == "__main__":
    main()
