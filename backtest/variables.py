"""Every variable of a run's results and paths, declared once."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from backtest.models.heston import DIFFUSION, JUMPS


class Variable(NamedTuple):
    units: str | None
    description: str


class Status(IntEnum):
    PENDING = 0  # what a chunk that was never written reads as
    DONE = 1
    FAILED = 2


_PRICE, _YEARLY, _VARIANCE, _VOLATILITY = "index points", "1/year", "1/year", "1/sqrt(year)"

LABELS = {
    "date": Variable(None, "Date of the quote"),
    "expiry": Variable(None, "Day on which the option settles"),
    "kind": Variable(None, "call or put"),
    "strike": Variable(_PRICE, "Strike"),
}
INPUTS = {
    "morning": Variable("1", "1 if the option settles at the open of its expiry"),
    "maturity": Variable("year", "Calendar days to settlement / 365"),
    "spot": Variable(_PRICE, "Index level"),
    "variance": Variable(_VARIANCE, "Today's: from the last five days, or from the last fit"),
    "rate": Variable(_YEARLY, "Continuous zero rate to expiry"),
    "dividend": Variable(_YEARLY, "Continuous dividend yield"),
    "bid": Variable(_PRICE, "Bid, or the mid where there is no spread"),
    "ask": Variable(_PRICE, "Ask, or the mid where there is no spread"),
    "kappa": Variable(_YEARLY, "Speed of mean reversion"),
    "theta": Variable(_VARIANCE, "Long-run variance; infinite where kappa is 0"),
    "beta": Variable("1/year^2", "kappa times theta"),
    "sigma": Variable(_YEARLY, "Volatility of variance"),
    "rho": Variable("1", "Correlation of index and variance"),
    "lambda": Variable("1", "Price of volatility risk; options are priced at kappa + sigma lambda"),
    "sd_rate": Variable(_YEARLY, "Standard error of the rate"),
    "sd_kappa": Variable(_YEARLY, "Standard error of kappa"),
    "sd_beta": Variable("1/year^2", "Standard error of beta"),
    "corr": Variable("1", "Correlation of the errors of kappa and beta"),
    "feller": Variable("1", "1 if Feller's condition 2 beta >= sigma^2 holds"),
    "novikov_kappa": Variable("1", "1 if the paper's Novikov condition on kappa holds"),
    "novikov_beta": Variable("1", "1 if the paper's Novikov condition on the rate and beta holds"),
    "cut": Variable("1", "1 if the ellipsoid is cut at kappa = 0 or beta = 0"),
    "on_boundary": Variable("1", "1 if the estimate was held at a limit"),
    "naive_lower": Variable(_PRICE, "Lower end of the naive band; NaN without a recent quote"),
    "naive_upper": Variable(_PRICE, "Upper end of the naive band; NaN without a recent quote"),
    "naive_lower_iv": Variable(_VOLATILITY, "Implied volatility of naive_lower"),
    "naive_upper_iv": Variable(_VOLATILITY, "Implied volatility of naive_upper"),
}
_JUMPS = {
    "intensity": Variable(_YEARLY, "Jumps a year"),
    "jump_mean": Variable("1", "Mean of a jump's log"),
    "jump_sd": Variable("1", "Standard deviation of a jump's log"),
    "sd_intensity": Variable(_YEARLY, "Standard error of the intensity"),
}
_UNCERTAIN_VARIANCE = {"sd_variance": Variable(_VARIANCE, "Standard error of today's variance")}
_CALIBRATED = {
    "fit_age": Variable("day", "Calendar days since the chain whose fit is in force"),
    "fit_rmse": Variable(_VOLATILITY, "Root mean square error of that fit, on that chain"),
    "fallback": Variable("1", "1 if the last chain before this date gave no fit"),
}
ENDS = ("lower", "upper", "formula_lower", "formula_upper")
# NaN until the date is done.
OUTPUTS = {
    "price": Variable(_PRICE, "The model's price at the estimate"),
    "lower": Variable(_PRICE, "Lower bound"),
    "upper": Variable(_PRICE, "Upper bound"),
    "lower_se": Variable(_PRICE, "Standard error (bsde) or estimated grid error (pde) of lower"),
    "upper_se": Variable(_PRICE, "Standard error (bsde) or estimated grid error (pde) of upper"),
    "formula_lower": Variable(_PRICE, "Lowest price at constant parameters"),
    "formula_upper": Variable(_PRICE, "Highest price at constant parameters"),
    "covered": Variable("1", "1 if lower <= bid and ask <= upper, else 0"),
    "formula_covered": Variable("1", "1 if formula_lower <= bid and ask <= formula_upper, else 0"),
    "lower_delta": Variable("1", "Derivative of lower in the spot"),
    "upper_delta": Variable("1", "Derivative of upper in the spot"),
    "lower_variance_delta": Variable("index points year", "Derivative of lower in the variance"),
    "upper_variance_delta": Variable("index points year", "Derivative of upper in the variance"),
    "mid_iv": Variable(_VOLATILITY, "Implied volatility of the mid; NaN where none exists"),
    **{
        f"{name}_iv": Variable(_VOLATILITY, f"Implied volatility of {name}; NaN where none exists")
        for name in ("price", *ENDS)
    },
    "check_lower": Variable(_PRICE, "lower by the other engine; NaN outside the cross-check"),
    "check_upper": Variable(_PRICE, "upper by the other engine; NaN outside the cross-check"),
}
# NaN until the run has ended, since each date needs all before it.
_ADAPTED = {
    "adapted_lower": Variable(_PRICE, "Lower end of the band adapted to past misses; not a bound"),
    "adapted_upper": Variable(_PRICE, "Upper end of the band adapted to past misses; not a bound"),
    "adapted_covered": Variable("1", "1 if adapted_lower <= bid and ask <= adapted_upper, else 0"),
    "adapted_lower_iv": Variable(_VOLATILITY, "Implied volatility of adapted_lower"),
    "adapted_upper_iv": Variable(_VOLATILITY, "Implied volatility of adapted_upper"),
}
STATUS = {"status": Variable(None, "Of the quote's date: 0 pending, 1 done, 2 failed")}
VARIABLES = (
    LABELS | INPUTS | _JUMPS | _UNCERTAIN_VARIANCE | _CALIBRATED | OUTPUTS | _ADAPTED | STATUS
)
CHECKSUMS = {
    "input_checksum": Variable(None, "Of the row's labels and inputs"),
    "output_checksum": Variable(None, "Of the row's outputs and its input checksum"),
    "adapted_checksum": Variable(None, "Of the row's adapted band and its output checksum"),
}

FITTED = {
    **{name: VARIABLES[name] for name in (*DIFFUSION, *JUMPS)},
    "variance": Variable(_VARIANCE, "The date's fitted variance"),
    "rmse": Variable(_VOLATILITY, "Root mean square error of the implied volatilities"),
    "quotes": Variable("1", "Quotes that the fit rests on"),
    "on_boundary": INPUTS["on_boundary"],
    "spot": INPUTS["spot"],
    "problem": Variable(None, "Empty, or: thin chain, arbitrageable chain, failed fit"),
}

SIMULATED = {
    "spot": Variable(_PRICE, "Simulated index level, under the pricing measure"),
    "variance": Variable(_VARIANCE, "Simulated variance"),
    "w1": Variable("sqrt(year)", "The Brownian motion that drives the variance"),
    "w2": Variable("sqrt(year)", "The Brownian motion that drives the rest of the index"),
}


def at_level(name: str, level: float) -> str:
    return f"{name}_at_{level:g}"


class Declared(NamedTuple):
    """The variables of one run, in the order of their checksums."""

    given: dict[str, Variable]
    outputs: dict[str, Variable]
    adapted: dict[str, Variable]

    @classmethod
    def by(cls, attrs: Mapping[str, Any]) -> "Declared":
        given = LABELS | INPUTS
        given |= _JUMPS if attrs["model"] == "bates" else {}
        given |= _UNCERTAIN_VARIANCE if attrs["uncertain_variance"] else {}
        given |= _CALIBRATED if attrs["source"] == "quotes" else {}
        outputs = OUTPUTS | _further_outputs(attrs["further_levels"])
        return cls(given, outputs, _ADAPTED if attrs["adapt"] else {})


def _further_outputs(levels: Sequence[float]) -> dict[str, Variable]:
    return {
        at_level(name, level): Variable(_PRICE, f"{name} at the level {level:g}")
        for level in levels
        for name in ENDS
    }


def attributes(variable: Variable) -> dict[str, str]:
    return {key: value for key, value in variable._asdict().items() if value is not None}
