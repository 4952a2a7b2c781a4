"""Draw the manual's picture from the table at the top of its page on benchmarks."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parent.parent / "docs"
BAR = 0.2  # of the distance between two cohorts


def first_table() -> tuple[list[str], list[list[str]]]:
    lines = re.search(r"(^\|.*\n)+", (DOCS / "benchmarks.md").read_text("utf-8"), re.MULTILINE)[0].splitlines()
    header, _, *rows = ([cell.strip().replace("`", "") for cell in line.strip("|").split("|")] for line in lines)
    return header, rows


def main() -> None:
    header, rows = first_table()
    figure, ax = plt.subplots(figsize=(7.5, 0.9 * len(rows) + 1), layout="constrained")
    places = np.arange(len(rows))
    for column, name in enumerate(header[1:], 1):
        cells = [row[column] for row in rows]
        seconds = [float(found[0]) if (found := re.search(r"[\d.]+", cell)) else 0 for cell in cells]
        bars = ax.barh(places + BAR * (column - len(header) / 2), seconds, BAR, label=name)
        ax.bar_label(bars, cells, padding=3, fontsize=8)
    ax.set(xlabel="seconds for a cross-validated fit", yticks=places, yticklabels=[row[0] for row in rows])
    ax.invert_yaxis()
    ax.margins(x=0.12)
    figure.legend(loc="outside upper center", ncols=len(header) - 1, frameon=False)
    figure.savefig(DOCS / "benchmarks.png", dpi=110)


if __name__ == "__main__":
    main()
