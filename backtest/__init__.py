"""Backtests of option price bounds under Heston parameter uncertainty.

The names in `__all__` are the whole public interface. Every other submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from backtest import plots
    from backtest.engines.schemes.scheme import Scheme
    from backtest.errors import BacktestWarning, InputError, RunStopped
    from backtest.estimation.fitted_chain import Calibration
    from backtest.estimation.from_index import Estimate
    from backtest.models.assets import Assets, Basket, BestOf, Spread
    from backtest.models.book import Book
    from backtest.models.heston import Bates, Heston
    from backtest.models.joint import JointUncertainty
    from backtest.models.payoffs import Call, Custom, Digital, Portfolio, Put
    from backtest.models.protocol import Model
    from backtest.models.uncertainty import Uncertainty
    from backtest.pricing.bounds import bounds
    from backtest.pricing.result import Bounds
    from backtest.results.queries import compare, coverage
    from backtest.results.run import Run, open_run
    from backtest.results.sweep import Sweep, open_sweep
    from backtest.study.index_estimates import estimate
    from backtest.study.one_fit import calibrate
    from backtest.study.run import run
    from backtest.study.unquoted import conformal_band

__all__ = [
    "Assets",
    "BacktestWarning",
    "Basket",
    "Bates",
    "BestOf",
    "Book",
    "Bounds",
    "Calibration",
    "Call",
    "Custom",
    "Digital",
    "Estimate",
    "Heston",
    "InputError",
    "JointUncertainty",
    "Model",
    "Portfolio",
    "Put",
    "Run",
    "RunStopped",
    "Scheme",
    "Spread",
    "Sweep",
    "Uncertainty",
    "bounds",
    "calibrate",
    "compare",
    "conformal_band",
    "coverage",
    "estimate",
    "open_run",
    "open_sweep",
    "plots",
    "run",
]

# Each name is imported at its first use, so that pricing an option does not load dask.
_MODULES = {
    "errors": ("BacktestWarning", "InputError", "RunStopped"),
    "engines.schemes.scheme": ("Scheme",),
    "estimation.fitted_chain": ("Calibration",),
    "estimation.from_index": ("Estimate",),
    "models.assets": ("Assets", "Basket", "BestOf", "Spread"),
    "models.book": ("Book",),
    "models.heston": ("Bates", "Heston"),
    "models.joint": ("JointUncertainty",),
    "models.payoffs": ("Call", "Custom", "Digital", "Portfolio", "Put"),
    "models.protocol": ("Model",),
    "models.uncertainty": ("Uncertainty",),
    "pricing.bounds": ("bounds",),
    "pricing.result": ("Bounds",),
    "results.run": ("Run", "open_run"),
    "results.queries": ("compare", "coverage"),
    "results.sweep": ("Sweep", "open_sweep"),
    "study.index_estimates": ("estimate",),
    "study.one_fit": ("calibrate",),
    "study.run": ("run",),
    "study.unquoted": ("conformal_band",),
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return import_module("backtest.plots")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"backtest.{module}"), name)
        raise AttributeError(f"module 'backtest' has no attribute {name!r}")
