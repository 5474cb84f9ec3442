"""Draws docs/speedups.png from the tables of docs/benchmarks.md and docs/gpu.md."""

from __future__ import annotations

import re
from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# Each bar's label, a pattern for the start of its rows, and the column of their speed-ups.
CPU = (
    (
        "20 everyday calls (mean), against the fastest peer",
        r"geometric mean \|  \|  \|  \| \S+ \|$",
        -1,
    ),
    (
        "refining 11 sparse matrices (mean), against SciPy or Spectra",
        r"geometric mean \|  \|  \| \d",
        -2,
    ),
    ("refining a dense matrix of order 4,000, against SciPy", "refining 16 pairs", -1),
    ("16 pairs of Cora with backward, against torch-sla", "16 pairs of Cora", -1),
    ("16 matrices of order 576 with backward, against eigh", "16 x 576", -1),
    ("128 molecules with backward, against padded eigh", "pairs of the molecules", -1),
    ("a road network's lowest modes, against SciPy", "luxembourg_osm", -1),
    ("a cheap operator, against SciPy", "operator on pubmed", -1),
    ("one matrix of order 32 with backward, against eigh", "1 x 32²", -1),
)
GPU = (
    (
        "refining 10 real matrices (mean), against CuPy or eigh",
        r"(?!sparse|dense)[\w-]+ \| [\d,]+ ",
        -1,
    ),
    ("refining a dense matrix of order 4,096, against CuPy", r"dense \| 4,096 \| 16 ", -1),
    ("256 matrices of order 128 with backward, against JAX", "256 of order 128", -1),
)


def speed_up(page: str, start: str, column: int) -> float:
    lines = (DOCS / page).read_text().splitlines()
    rows = [line.strip("| ").split("|") for line in lines if re.match(rf"\| (?:{start})", line)]
    return geometric_mean(float(row[column]) for row in rows)


if __name__ == "__main__":
    figure, place, places, labels = Figure(figsize=(9.5, 4.6), layout="constrained"), 0, [], []
    ax = figure.subplots()
    for job, page, rows in (("Two CPU cores", "benchmarks.md", CPU), ("An H100", "gpu.md", GPU)):
        ax.text(
            -0.01,
            place,
            job,
            ha="right",
            va="center",
            weight="bold",
            transform=ax.get_yaxis_transform(),
        )
        for label, start, column in rows:
            ratio = speed_up(page, start, column)
            places.append(place := place + 1)
            labels.append(label)
            bar = ax.barh(place, ratio - 1, left=1, color="C0" if ratio > 1 else "C3")
            ax.bar_label(bar, [f"{ratio:.2g}"], padding=3)
        place += 1.3
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.1, 20), ylim=(place - 0.6, -0.7))
    ax.set_xlabel("times as fast (red: the other solver wins)")
    ax.set_xticks(ticks := [0.1, 0.3, 1, 3, 10], map(str, ticks))
    ax.set_yticks(places, labels, fontsize=9)
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speedups.png")
