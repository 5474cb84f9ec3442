"""Draws docs/speedups.png from the tables of docs/benchmarks.md."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# A bar's label; and how its table's first heading, its row and its column's heading begin.
BARS = [
    ("Cora, 16 pairs and backward, over eigh", "Cora", "torch.linalg.eigh", "time over"),
    ("the same, over torch-sla", "Cora", "torch-sla", "time over"),
    ("refiner on 8 x 1,024² and backward, over eigh", "float32 batch", "8 x 1,024²", "speed-up"),
    ("batch of 16 x 576² and backward, over eigh", "float32 batch", "16 x 576²", "speed-up"),
    (
        "a training step on pubmed, over our cold eigsh",
        "matrix | rate",
        "pubmed | 0.01 | steps=16",
        "speed-up",
    ),
    ("encoding 4,110 molecules, over PyG", "positional encoding", "NCI1", "speed-up"),
    ("encoding pubmed, over PyG", "positional encoding", "pubmed", "speed-up"),
    ("128 modes of a mesh, over SciPy's shift-invert", "lowest 128", "bunny", "speed-up"),
    ("refine on 11 sparse matrices, over SciPy's best", "case", "geometric mean", "speed-up"),
]


def figure_in(page: str, table: str, row: str, column: str) -> float:
    """From the first such table."""
    text = next(part for part in page.split("\n\n") if part.startswith(f"| {table}"))
    first, *lines = text.splitlines()
    (line,) = (line for line in lines if line.startswith(f"| {row}"))
    headings, cells = ([cell.strip() for cell in each.split("|")[1:]] for each in (first, line))
    return float(cells[next(j for j, name in enumerate(headings) if name.startswith(column))])


if __name__ == "__main__":
    text = (DOCS / "benchmarks.md").read_text()
    ratios = [figure_in(text, *place) for _, *place in BARS]
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh([label for label, *_ in BARS], [ratio - 1 for ratio in ratios], left=1)
    ax.bar_label(bars, [f"{ratio:.{ratio < 10:d}f}" for ratio in ratios], padding=3)
    ax.set(xscale="log", xlim=(0.8, 1.6 * max(ratios)), xlabel="times as fast, on two CPU cores")
    ax.set_xticks(ticks := [1, 2, 5, 10, 20, 50], map(str, ticks))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speedups.png")
