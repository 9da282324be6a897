"""The paper's two kinds of figure: marginal densities against a reference, and correlation maps."""

import numpy as np
from matplotlib.figure import Figure

MAPPED = 20


def plot_experiment(
    title: str, names: list[str], x: np.ndarray, reference: np.ndarray, label: str, correlations: bool
) -> Figure:
    dim = x.shape[1]
    # Scalar parameters first: they are the ones that a reader looks for.
    order = np.argsort(["[" in name for name in names], kind="stable")
    scalars = sum("[" not in name for name in names)
    shown = order[:4] if scalars else np.unique(np.linspace(0, dim - 1, 4).astype(int))
    mapped = correlations and dim > 2
    figure = Figure(figsize=(max(4.0, 2.6 * len(shown)), 5.8 if mapped else 2.8), dpi=80, layout="constrained")
    figure.suptitle(title)
    top, *bottom = np.atleast_1d(figure.subfigures(1 + mapped, 1))
    panels = top.subplots(1, len(shown), squeeze=False)[0]
    for panel, column in zip(panels, shown, strict=True):
        least, low, high, most = np.quantile(reference[:, column], [0.0005, 0.25, 0.75, 0.9995])
        edges = np.linspace(max(least, low - 4 * (high - low)), min(most, high + 4 * (high - low)), 51)
        for values, name, colour in ((reference, label, "#1f5f8b"), (x, "jaxiid", "#c0392b")):
            heights = np.histogram(values[:, column], edges)[0] / len(values) / np.diff(edges)
            panel.plot((edges[1:] + edges[:-1]) / 2, heights, color=colour, label=name, lw=1.2)
        panel.set(xlabel=names[column], ylim=(0, None))
        panel.locator_params(nbins=4)
    panels[0].set_ylabel("density")
    panels[0].legend(frameon=False, fontsize=8)
    for row in bottom:
        maps = row.subplots(1, 2)
        for panel, values, name in zip(maps, (reference, x), (label, "jaxiid"), strict=True):
            image = panel.imshow(np.corrcoef(values[:, order[:MAPPED]].T), vmin=-1, vmax=1, cmap="RdBu_r")
            panel.set(title=f"correlations: {name}", xticks=[], yticks=[])
        row.colorbar(image, ax=maps, shrink=0.8)
    return figure
