"""Every variable of a run's results and paths, declared once."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple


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
    "variance": Variable(_VARIANCE, "252 times the mean of the last five realised variances"),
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
GIVEN = LABELS | INPUTS
ENDS = ("lower", "upper", "formula_lower", "formula_upper")
# NaN until the date is done.
OUTPUTS = {
    "price": Variable(_PRICE, "Heston's price at the estimate"),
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
STATUS = {"status": Variable(None, "Of the quote's date: 0 pending, 1 done, 2 failed")}
VARIABLES = GIVEN | OUTPUTS | STATUS
CHECKSUMS = {
    "input_checksum": Variable(None, "Of the row's labels and inputs"),
    "output_checksum": Variable(None, "Of the row's outputs and its input checksum"),
}

SIMULATED = {
    "spot": Variable(_PRICE, "Simulated index level, under the pricing measure"),
    "variance": Variable(_VARIANCE, "Simulated variance"),
    "w1": Variable("sqrt(year)", "The Brownian motion that drives the variance"),
    "w2": Variable("sqrt(year)", "The Brownian motion that drives the rest of the index"),
}


def at_level(name: str, level: float) -> str:
    return f"{name}_at_{level:g}"


def further_outputs(levels: Sequence[float]) -> dict[str, Variable]:
    return {
        at_level(name, level): Variable(_PRICE, f"{name} at the level {level:g}")
        for level in levels
        for name in ENDS
    }


def attributes(variable: Variable) -> dict[str, str]:
    return {key: value for key, value in variable._asdict().items() if value is not None}
