"""The model behind the band: its estimates, its paths and its worst cases."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from backtest.errors import BacktestWarning, InputError
from backtest.models.heston import JUMPS, Parameters, parameters
from backtest.models.payoffs import Call, Put
from backtest.models.rows import model_in, uncertainty_in
from backtest.plots.picks import central, date_number, priced_dates
from backtest.plots.style import BLUE, GREY, ORANGE, finish, new_figure
from backtest.pricing.bounds import bounds
from backtest.results.run import Day, dated_results, overview_of
from backtest.results.subsets import Results, as_run

_ELLIPSES, _SAMPLE_PATHS = 4, 5
_UNITS = {
    "rate": "1/year",
    "kappa": "1/year",
    "beta": "1/year²",
    "sigma": "1/year",
    "intensity": "1/year",
}


def estimates(run: Results) -> Figure:
    """The parameters over time, their range within the ellipsoid, and a few of its outlines."""
    run = as_run(run)
    table, radius = overview_of(run).dates, np.sqrt(run.results.attrs["chi"])
    rows = [["kappa", "sigma", "ellipse"], ["beta", "rho", "ellipse"]]
    if "intensity" in table:
        rows.append(list(JUMPS))
    title, names = "The parameters and their ellipse", [n for n in Parameters._fields if n in table]
    figure = new_figure(title, 1 + 2 * len(rows), run.results.attrs["look_ahead"])
    panels = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    for name in names:
        _draw_parameter(panels[name], table, name, radius)
        panels[name].set(ylabel=_label(name), xlabel="Date" if name in rows[-1] else "")
    _draw_ellipses(panels["ellipse"], table, radius)
    return finish(figure, *(panels[name] for name in names), ticks=4)


def paths(run: Results, date: Day = None) -> Figure:
    """The stored paths to the longest expiry of `date`, by default the last that has any."""
    run = as_run(run)
    if not run.folder:
        raise InputError("A subset of the results has no paths. Give the run itself.")
    done = dated_results(run).dates[priced_dates(run)]
    stored = run.paths.sel(date=run.paths["date"].isin(done)) if run.paths else run.paths
    if not stored.sizes.get("date"):
        raise InputError('The run has stored no paths. They need the engine "bsde".')
    day = stored.isel(date=date_number(stored["date"].to_numpy(), date, "stored paths"))
    longest = int(day["expiry"].count()) - 1
    day = day.isel(tenor=longest)[["spot", "variance"]].compute(scheduler="sync")
    title = (
        f"{day.sizes['path']:,} simulated paths from {pd.Timestamp(day['date'].item()):%Y-%m-%d}"
    )
    figure = new_figure(title, 3.8, run.results.attrs["look_ahead"])
    series = {
        "Index (points)": day["spot"].to_numpy(),
        "Volatility (%)": 100 * np.sqrt(day["variance"].to_numpy().clip(min=0)),
    }
    for axes, (label, values) in zip(figure.subplots(1, 2), series.items(), strict=True):
        for share, alpha in ((0.9, 0.15), (0.5, 0.3)):
            low, high = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
            axes.fill_between(
                day["time"], low, high, color=BLUE, alpha=alpha, lw=0, label=f"{share:.0%} of paths"
            )
        axes.plot(
            day["time"], values[:_SAMPLE_PATHS].T, color=GREY, linewidth=0.6, label="single paths"
        )
        axes.plot(day["time"], np.median(values, axis=0), color=BLUE, label="median")
        axes.set(xlabel="Time (years)", ylabel=label)
    return finish(figure)


def controls(run: Results, date: Day = None) -> Figure:
    """The worst-case parameters against the volatility, for a quote near the money on `date`."""
    run = as_run(run)
    quotes = central(run)
    quote = quotes.iloc[date_number(quotes["date"].to_numpy(), date)]
    model, errors = model_in(quote), uncertainty_in(quote, run.results.attrs["chi"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BacktestWarning)  # the run has reported its accuracy
        found = bounds(
            model,
            replace(errors, sd_variance=0),
            (Put if quote["kind"] == "put" else Call)(strike=quote["strike"]),
            **quote[["spot", "variance", "maturity", "rate", "dividend"]],
            engine=run.results.attrs["engine"],
        )
    volatility = np.linspace(0.01, max(0.6, 1.5 * np.sqrt(quote["variance"])), 60)
    worst = found.worst_case(
        time=quote["maturity"] / 2, spot=quote["spot"], variance=volatility**2
    ).squeeze()

    option = f"the {quote['strike']:g} {quote['kind']} of {quote['date']:%Y-%m-%d}"
    title = f"Worst-case parameters for {option}, halfway to expiry"
    figure = new_figure(title, 3.6, run.results.attrs["look_ahead"])
    centre = parameters(model)._asdict() | {"rate": quote["rate"]}
    for axes, name in zip(figure.subplots(1, len(worst)), map(str, worst), strict=True):
        for side, colour, dashes in (("lower", BLUE, "-"), ("upper", ORANGE, "--")):
            axes.plot(
                100 * volatility,
                worst[name].sel(side=side),
                dashes,
                color=colour,
                label=f"{side} bound",
            )
        axes.axhline(centre[name], color=GREY, linestyle=":", label="estimate")
        axes.ticklabel_format(useOffset=False)
        axes.set(xlabel="Volatility then (%)", ylabel=_label(name))
    return finish(figure)


def _draw_parameter(axes: Axes, table: pd.DataFrame, name: str, radius: float) -> None:
    dates, value, marker = table["date"], table[name], "." if len(table) < 30 else ""
    axes.plot(dates, value, color=BLUE, linewidth=1, marker=marker, label="in force")
    if f"sd_{name}" in table:
        semi_axis, label = radius * table[f"sd_{name}"], "range within the ellipsoid"
        low, high = (value - semi_axis).clip(lower=0), value + semi_axis
        axes.fill_between(dates, low, high, color=BLUE, alpha=0.2, lw=0, label=label)


def _draw_ellipses(axes: Axes, table: pd.DataFrame, radius: float) -> None:
    """In the plane of kappa and beta, on a few evenly spaced dates."""
    angle = np.linspace(0, 2 * np.pi, 200)
    shown = table.iloc[np.linspace(0, len(table) - 1, _ELLIPSES).astype(int)]
    for n, (_, row) in enumerate(shown.drop_duplicates(["kappa", "beta"]).iterrows()):
        kappa = row["kappa"] + radius * row["sd_kappa"] * np.cos(angle)
        beta = row["beta"] + radius * row["sd_beta"] * np.cos(angle - np.arccos(row["corr"]))
        colour, dashes = colormaps["viridis"](n / _ELLIPSES), ("-", "--", "-.", ":")[n]
        axes.plot(kappa, beta, color=colour, linestyle=dashes, label=f"{row['date']:%Y-%m-%d}")
        axes.plot(row["kappa"], row["beta"], "+", color=colour)
    axes.set(xlabel=_label("kappa"), ylabel=_label("beta"), xlim=(0, None), ylim=(0, None))


def _label(name: str) -> str:
    return f"{name} ({_UNITS[name]})" if name in _UNITS else name
