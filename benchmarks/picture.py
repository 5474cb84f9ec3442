"""Draws docs/speedups.png from the tables of docs/benchmarks.md."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# A bar's label, the first cell of its row, and the beginning of its column's heading.
BARS = [
    ("Cora, 16 pairs and backward, over eigh", "torch.linalg.eigh", "time over refine's"),
    ("refiner on 8 x 1,024² and backward, over eigh", "8 x 1,024²", "speed-up"),
    ("batch of 16 x 576² and backward, over eigh", "16 x 576²", "speed-up"),
    ("refiner on pubmed, over SciPy's warm eigsh", "SciPy eigsh, warm", "over the refiner's"),
    ("encoding 4,110 molecules, over PyG", "NCI1, as one batch", "speed-up"),
    ("encoding pubmed, over PyG", "pubmed", "speed-up"),
    ("128 modes of a mesh, over SciPy's shift-invert", "bunny", "speed-up"),
    ("refine on 11 sparse matrices, over the fastest of SciPy", "geometric mean", "speed-up"),
]


def figure_in(page: str, first_cell: str, heading: str) -> float:
    for table in page.split("\n\n"):
        rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
        columns = [j for j, cell in enumerate(rows[0]) if cell.startswith(heading)]
        for cells in rows[2:] if columns else ():
            if cells[0] == first_cell:
                return float(cells[columns[0]])
    raise LookupError(f"No table has the row {first_cell!r} and the column {heading!r}.")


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
