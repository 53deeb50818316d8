"""`backtest price`."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

import backtest
from backtest.cli.printing import AsJson, print_json
from backtest.errors import InputError

if TYPE_CHECKING:
    from backtest.models.payoffs import Payoff

PayoffName = Literal["call", "put", "digital", "straddle", "spread", "butterfly"]


def _option(text: str, **more: Any) -> Any:
    return typer.Option(help=text, **more)


def price(
    *,
    payoff: Annotated[
        PayoffName,
        _option("A spread is short 1.2 times the strike; a butterfly's wings are at 0.8 and 1.2."),
    ] = "call",
    spot: Annotated[float, _option("Today's price of the underlying.")],
    strike: Annotated[float, _option("In the units of the spot.")],
    maturity: Annotated[float, _option("In years.")],
    variance: Annotated[float, _option("Today's, yearly: 0.04 for a volatility of 20%.")],
    rate: Annotated[float, _option("Continuous: 0.05 for 5%.")] = 0.0,
    dividend: Annotated[float, _option("A continuous yield.")] = 0.0,
    kappa: Annotated[float, _option("Speed of mean reversion.")],
    theta: Annotated[float | None, _option("Long-run variance.")] = None,
    beta: Annotated[float | None, _option("kappa times theta, in place of --theta.")] = None,
    sigma: Annotated[float, _option("Volatility of variance.")],
    rho: Annotated[float, _option("Correlation of price and variance.")],
    lambda_: Annotated[float, typer.Option("--lambda", help="Price of volatility risk.")] = 0.0,
    sd_rate: Annotated[float, _option("Standard error of the rate.")] = 0.0,
    sd_kappa: Annotated[float, _option("Standard error of kappa.")] = 0.0,
    sd_beta: Annotated[float, _option("Standard error of beta.")] = 0.0,
    corr: Annotated[float, _option("Correlation of the estimates of kappa and beta.")] = 0.0,
    level: Annotated[float | None, _option("Confidence level.  [default: 0.95]")] = None,
    chi: Annotated[float | None, _option("The squared radius, in place of --level.")] = None,
    intensity: Annotated[float, _option("Jumps a year, for Bates's model.")] = 0.0,
    jump_mean: Annotated[float, _option("Mean of a jump's log: -0.1 for about -10%.")] = 0.0,
    jump_sd: Annotated[float, _option("Standard deviation of a jump's log.")] = 0.0,
    sd_intensity: Annotated[float, _option("Standard error of the intensity.")] = 0.0,
    sd_jump_mean: Annotated[float, _option("Standard error of --jump-mean; bsde only.")] = 0.0,
    sd_jump_sd: Annotated[float, _option("Standard error of --jump-sd; bsde only.")] = 0.0,
    sd_variance: Annotated[float, _option("Standard error of today's variance.")] = 0.0,
    engine: Annotated[Literal["bsde", "pde"], _option("Simulation, or the PDE solver.")] = "bsde",
    seed: Annotated[int, _option("Of the simulation.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Bound the price of one option."""
    model = backtest.Heston(
        kappa=kappa, theta=theta, beta=beta, sigma=sigma, rho=rho, lambda_=lambda_
    )
    if intensity or sd_intensity or jump_mean or jump_sd:
        if not (jump_mean or jump_sd):
            raise InputError("The jumps have no size. Give --jump-mean or --jump-sd.")
        model = backtest.Bates(
            **vars(model), intensity=intensity, jump_mean=jump_mean, jump_sd=jump_sd
        )
    band = backtest.bounds(
        model,
        backtest.Uncertainty(
            sd_rate=sd_rate,
            sd_kappa=sd_kappa,
            sd_beta=sd_beta,
            corr=corr,
            sd_intensity=sd_intensity,
            sd_jump_mean=sd_jump_mean,
            sd_jump_sd=sd_jump_sd,
            sd_variance=sd_variance,
            level=level,
            chi=chi,
        ),
        _named(payoff, strike),
        spot=spot,
        variance=variance,
        maturity=maturity,
        rate=rate,
        dividend=dividend,
        engine=engine,
        seed=seed,
    )
    values = {name: value for name, value in vars(band).items() if not name.startswith("_")}
    if as_json:
        print_json(values)
        return
    columns = {
        "": "value",
        "_se": "error",
        "_iv": "implied vol",
        "_delta": "delta",
        "_variance_delta": "d/dvariance",
    }
    print(" " * 14 + "".join(f"{title:>13}" for title in columns.values()))
    for row in ("upper", "formula_upper", "price", "formula_lower", "lower"):
        cells = [
            (values.get(row + suffix, math.nan), 2 if suffix == "_se" else 6) for suffix in columns
        ]
        text = "".join(" " * 13 if math.isnan(v) else f"{v:>13.{digits}g}" for v, digits in cells)
        print(f"{row:<14}{text}".rstrip())


def _named(name: PayoffName, strike: float) -> "Payoff":
    call, put = backtest.Call(strike=strike), backtest.Put(strike=strike)
    low, high = (backtest.Call(strike=share * strike) for share in (0.8, 1.2))
    payoffs: dict[str, Payoff] = {
        "call": call,
        "put": put,
        "digital": backtest.Digital(strike=strike),
        "straddle": backtest.Portfolio(legs=[(1, call), (1, put)]),
        "spread": backtest.Portfolio(legs=[(1, call), (-1, high)]),
        "butterfly": backtest.Portfolio(legs=[(1, low), (-2, call), (1, high)]),
    }
    return payoffs[name]
