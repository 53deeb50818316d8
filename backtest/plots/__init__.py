"""Matplotlib figures of a run, its folder or a subset of its results; and two of a sweep."""

from backtest.plots.market import band, index, smile
from backtest.plots.misses import coverage_by_date
from backtest.plots.model import controls, estimates, paths
from backtest.plots.statistics import coverage_map, level_curve
from backtest.plots.sweeps import coverage_against_width, halves

__all__ = [
    "band",
    "controls",
    "coverage_against_width",
    "coverage_by_date",
    "coverage_map",
    "estimates",
    "halves",
    "index",
    "level_curve",
    "paths",
    "smile",
]
