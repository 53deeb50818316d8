"""QuantLib's fastest accurate engine for Heston's model, at its best settings."""

import math

import numpy as np
import QuantLib as ql

from benchmarks.measure import seconds

_CONTROL_VARIATES = (
    "OptimalCV",
    "AndersenPiterbarg",
    "AndersenPiterbargOptCV",
    "AsymptoticChF",
    "AngledContour",
    "AngledContourNoCV",
)


def engine(model: ql.HestonModel, control: str = "OptimalCV") -> ql.PricingEngine:
    return ql.ExponentialFittingHestonEngine(model, getattr(ql.AnalyticHestonEngine, control))


def fastest_control(
    model: ql.HestonModel, options: list[ql.VanillaOption], exact: np.ndarray, tolerance: float
) -> tuple[str, float]:
    """The fastest control variate that prices the options within the tolerance, and its seconds."""

    def prices() -> list[float]:
        for option in options:
            option.recalculate()
        return [option.NPV() for option in options]

    times = {}
    for control in _CONTROL_VARIATES:
        shared = engine(model, control)
        for option in options:
            option.setPricingEngine(shared)
        times[control] = seconds(prices) if abs(prices() - exact).max() <= tolerance else math.inf
    control = min(times, key=times.get)
    if math.isinf(times[control]):
        raise ArithmeticError(f"No control variate of QuantLib's is within {tolerance:g}.")
    return control, times[control]
