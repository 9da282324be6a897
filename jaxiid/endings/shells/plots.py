"""A picture of how an envelope fits its mode, and the colours that all pictures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiid.endings.shells.checks import Family

INK, ACCENT, ALARM = "#1f5f8b", "#e0912f", "#c0392b"


def plot_shells(family: Family, panels: Sequence[Any], log_total: float) -> None:
    mass, bounds, acceptance = panels
    envelope, tally, geometry = family.envelope, family.tally, family.envelope.geometry
    shells = np.arange(len(geometry))
    style = {"drawstyle": "steps-mid"}
    weights = np.exp(envelope.log_weights - log_total)
    with np.errstate(all="ignore"):
        mean = envelope.log_masses - geometry.log_volumes
        above = weights * (tally.mean_weights - tally.acceptance)
        mass.semilogy(shells, weights, color=ACCENT, label="envelope", **style)
        mass.semilogy(shells, weights * tally.mean_weights, color=INK, label="target", **style)
        mass.semilogy(shells[above > 0], above[above > 0], "v", color=ALARM, label="above the envelope")
        bounds.plot(shells, envelope.bounds - mean, color=ACCENT, label="bound S", **style)
        bounds.plot(shells, envelope.lowest - mean, color=INK, label="minimum s", **style)
    mass.set(ylabel="share of the mass")
    mass.set_ylim(1e-8, max(1.0, 3 * weights.max()))
    bounds.set_yscale("symlog", linthresh=1.0)
    bounds.set(ylabel="log of bound / shell's mean", ylim=(-100, 100))
    acceptance.plot(shells, tally.acceptance, color=INK, **style)
    acceptance.set(ylabel="acceptance", ylim=(0, 1.02), xlabel="shell, labelled by its inner radius in latent space")
    ticks = np.unique(np.linspace(0, len(shells) - 1, 8).astype(int))
    acceptance.set_xticks(ticks, [f"{radius:.3g}" for radius in np.exp(geometry.edges[ticks])])
    for panel in (mass, bounds):
        panel.sharex(acceptance)
        panel.legend(frameon=False, fontsize=8)
