"""Backtests of option price bounds under Heston parameter uncertainty.

The names in `__all__` are the whole public interface. Every other submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from backtest import plots
    from backtest.errors import BacktestWarning, InputError, RunStopped
    from backtest.estimation.fit import Estimate
    from backtest.models.assets import Assets, Basket, BestOf, Spread
    from backtest.models.heston import Bates, Heston
    from backtest.models.joint import JointUncertainty
    from backtest.models.payoffs import Call, Custom, Digital, Portfolio, Put
    from backtest.models.protocol import Model
    from backtest.models.uncertainty import Uncertainty
    from backtest.pricing.bounds import bounds
    from backtest.pricing.result import Bounds
    from backtest.schemes.scheme import Scheme
    from backtest.study.estimates import estimate
    from backtest.study.folder import Run, compare, open_run
    from backtest.study.run import run

__all__ = [
    "Assets",
    "BacktestWarning",
    "Basket",
    "Bates",
    "BestOf",
    "Bounds",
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
    "Uncertainty",
    "bounds",
    "compare",
    "estimate",
    "open_run",
    "plots",
    "run",
]

# Each name is imported at its first use, so that pricing an option does not load dask.
_MODULES = (
    "errors",
    "models.heston",
    "models.payoffs",
    "models.uncertainty",
    "models.joint",
    "models.assets",
    "schemes.scheme",
    "pricing.bounds",
    "study.estimates",
    "study.folder",
    "study.run",
)


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return import_module("backtest.plots")
        for module in _MODULES if name in __all__ else ():
            if found := getattr(import_module(f"backtest.{module}"), name, None):
                return found
        raise AttributeError(f"module 'backtest' has no attribute {name!r}")
