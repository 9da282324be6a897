"""Draw the README's picture from the first table of docs/benchmarks.md.

usage: python scripts/draw_benchmark.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
SAMPLERS = {"jaxiid": "#1f5f8b", "NUTS, nutpie": "#999999", "NUTS, NumPyro": "#e0912f"}


def first_table() -> list[list[str]]:
    text = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    lines = text[text.index("| model") :].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines if "**" not in line]


def main() -> None:
    rows = first_table()
    figure, panel = plt.subplots(figsize=(6.4, 0.9 + 0.36 * len(rows)), layout="constrained")
    for column, (name, colour) in enumerate(SAMPLERS.items(), start=1):
        seconds = [float(row[2 * column].replace(",", "")) for row in rows]
        panel.semilogx(seconds, np.arange(len(rows)), "o", color=colour, label=name)
    panel.set_yticks(np.arange(len(rows)), [row[0] for row in rows])
    panel.set(
        xlabel="seconds to 10,000 independent or effective draws, from the first call", ylim=(len(rows) - 0.5, -0.5)
    )
    panel.grid(axis="y", color="#dddddd")
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, ncols=3, loc="outside upper center")
    figure.savefig(DOCS / "figures" / "first_call.png", dpi=110)


if __name__ == "__main__":
    main()
