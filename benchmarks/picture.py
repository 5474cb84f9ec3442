"""Draws docs/speedups.png from the summary table of docs/benchmarks.md."""

from __future__ import annotations

from itertools import groupby
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def summary() -> list[tuple[str, str, float]]:
    """Each row's job, label and speed-up."""
    parts = (DOCS / "benchmarks.md").read_text().split("\n\n")
    lines = next(part for part in parts if part.startswith("| job")).splitlines()[2:]
    rows, job = [], ""
    for line in lines:
        own, case, peer, ratio = (cell.strip() for cell in line.replace("`", "").split("|")[1:5])
        job = own.partition("]")[0].lstrip("[") or job
        rows.append((job, f"{case}, against {peer}", float(ratio)))
    return rows


if __name__ == "__main__":
    figure, place, places, labels = Figure(figsize=(9.5, 7), layout="constrained"), 0, [], []
    ax = figure.subplots()
    for job, rows in groupby(summary(), key=lambda row: row[0]):
        ax.text(
            -0.01,
            place,
            job,
            ha="right",
            va="center",
            weight="bold",
            transform=ax.get_yaxis_transform(),
        )
        for _, label, ratio in rows:
            places.append(place := place + 1)
            labels.append(label)
            bar = ax.barh(place, ratio - 1, left=1, color="C0" if ratio > 1 else "C3")
            ax.bar_label(bar, [f"{ratio:.2g}" if ratio < 100 else f"{ratio:.0f}"], padding=3)
        place += 1.3
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.08, 300), ylim=(place - 0.6, -0.7))
    ax.set_xlabel("times as fast, on two CPU cores\n(red: the other solver wins)")
    ax.set_xticks(ticks := [0.1, 0.3, 1, 3, 10, 30, 100], map(str, ticks))
    ax.set_yticks(places, labels, fontsize=9)
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speedups.png")
