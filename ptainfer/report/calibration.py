"""Plots and tables of calibration tests."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ptainfer.report.page import Section, Table, plain
from ptainfer.simulation.calibration import Calibration
from ptainfer.simulation.ensemble import Ensemble
from ptainfer.simulation.ranks import Ranks

NAMED = 5  # the worst quantities get a colour and a place in the legend


def figure(calibrations: Sequence[Calibration]) -> Figure:
    """For each method, every quantity's empirical distribution less the diagonal, within the K-S bound."""
    result = Figure(figsize=(9, 3.1 * len(calibrations)), layout="constrained")
    for axes, each in zip(result.subplots(len(calibrations), squeeze=False)[:, 0], calibrations, strict=True):
        _panel(axes, each)
    return result


def _panel(axes: Axes, calibration: Calibration) -> None:
    distances, bound, grid = calibration.distances, calibration.bound, np.linspace(0, 1, 501)
    tested = [name for name in calibration.names if name not in calibration.untested]
    axes.axhspan(-bound, bound, color="0.93", label="K-S bound, 1% over all")
    for place, name in enumerate(sorted(tested, key=lambda name: -distances[name])):
        levels = np.sort(calibration.levels[:, calibration.names.index(name)])
        excess = np.searchsorted(levels, grid, side="right") / len(levels) - grid
        if place < NAMED:
            axes.plot(grid, excess, linewidth=1.2, zorder=3, label=plain(f"{name} ({distances[name]:.3f})"))
        else:
            axes.plot(grid, excess, linewidth=0.5, color="0.6")
    kind = "Rank" if isinstance(calibration, Ranks) else "Credible level"
    verdict = "passes" if calibration.passed else f"fails in {len(calibration.failed)} of {len(tested)}"
    axes.set(xlim=(0, 1), xlabel=f"{kind} of the truth, a", ylabel="Share below a, less a")
    axes.set_title(plain(f"{calibration.method}: {verdict}"), loc="left")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)


def methods(result: Ensemble | Ranks) -> list[Calibration]:
    """The methods that a study tested."""
    if isinstance(result, Ranks):
        return [result]
    return [each for each in (result.bayesian, result.gls, result.wls) if each.names]


def section(result: Ensemble | Ranks, plot: Figure) -> Section:
    """The verdicts, the plot, and each quantity's K-S distance under each method."""
    tested = methods(result)
    first, distances = tested[0], [each.distances for each in tested]
    rows = [
        [name, *(f"{each[name]:.3f}" if name in each else "" for each in distances)] for name in first.names
    ]
    table = Table(
        ("Quantity", *(each.method for each in tested)), rows, [*map(first.names.index, first.failed)]
    )
    if isinstance(result, Ranks):
        title = "Ranks of the truth among the draws"
        guide = (
            "A curve that falls and then rises means draws too wide; the reverse, too narrow; a hump, a bias."
        )
    else:
        title = "Coverage in an ensemble of mock data sets"
        guide = (
            "A curve below zero means errors that are too small, and one above, errors that are too large."
        )
    return Section(title, *str(result).splitlines(), plot, guide, "The K-S distance of each quantity:", table)
