"""The paper's figures of Example 1 and of the optimal controls."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from backtest.arrays import Floats
from backtest.paper import printed
from backtest.paper.experiments import formula_optima
from backtest.plots.style import BLUE, GREEN, ORANGE


def example_plot(repetitions: Sequence[tuple[Floats, Floats]]) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    share, value = repetitions[0][1]
    time = np.linspace(0, 1, len(share))
    values = left.plot(time, value, color=BLUE)
    shares = left.plot(time, share, color="black", linestyle="--", linewidth=0.8)
    values[0].set_label("Y, explicit with k = 5")  # one line of each kind enters the legend
    shares[0].set_label("S, its true value")
    left.set(xlabel="Time (years)", ylabel="Price", title="Five paths")

    today = np.sort([values for values, _ in repetitions], axis=0).T
    styles = zip(printed.EXAMPLE_SCHEMES, today, (BLUE, ORANGE, GREEN), "ox+", strict=True)
    for name, prices, colour, marker in styles:
        right.plot(1 + np.arange(prices.size), prices, marker, color=colour, label=name)
    right.axhline(100, color="black", linestyle="--", linewidth=0.8)
    right.set(
        xlabel="Repetition, in increasing order", ylabel="Y today", title="The true value is 100"
    )
    left.legend()
    right.legend()
    return figure


def controls_plot(quantiles: Floats) -> Figure:
    """`quantiles` is what `experiments.controls` returns."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey="col")
    centre = np.array([printed.state(1).rate, printed.CENTRE.kappa, printed.CENTRE.beta])
    constant = centre + formula_optima()[0].shift
    labels = ("r (1/year)", "kappa (1/year)", "beta (1/year²)")
    time = np.arange(printed.STEPS) / printed.STEPS
    for row, method, found in zip(
        grid, ("The paper's scheme", "Converged"), quantiles, strict=True
    ):
        for n, axes in enumerate(row):
            low, lower, median, upper, high = found[..., n].T
            axes.fill_between(time, low, high, color=BLUE, alpha=0.15, lw=0, label="90% of paths")
            axes.fill_between(time, lower, upper, color=BLUE, alpha=0.3, lw=0, label="50% of paths")
            axes.plot(time, median, color=BLUE, label="median")
            axes.axhline(constant[n], color=ORANGE, linestyle=":", label="formula-optimal constant")
            axes.axhline(centre[n], color="grey", linewidth=0.8, label="estimate")
            axes.set(ylabel=labels[n], title=method)
    for axes in grid[1]:
        axes.set_xlabel("Time (years)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle("Worst-case parameters for the lower bound of a one-year call at the money")
    return figure
