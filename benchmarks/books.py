"""One core: the time and memory of a large book, and the accuracy of random ones."""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from backtest import (
    Bates,
    Book,
    Call,
    Digital,
    Heston,
    Portfolio,
    Put,
    Uncertainty,
    bounds,
    open_run,
)
from backtest.engines.pde.book_equation import BookEquation
from backtest.models.book import Expiry, gross_size
from backtest.models.payoffs import as_legs
from backtest.pricing.whole_book import by_expiry
from benchmarks.measure import Figure, process_pool, seconds, usage
from benchmarks.studies import BACKTEST, PAPERS_PARAMETERS
from tests import markets
from tests.cases import BOOK_CASE, TODAY, TOLERANCES, for_kernels, tolerance

BUTTERFLY = Portfolio(legs=[(1, Call(strike=90)), (-2, Call(strike=100)), (1, Call(strike=110))])
POSITIONS, EXPIRIES, RANDOM_BOOKS = 1000, 20, 60


def large_positions(spot: float) -> pd.DataFrame:
    """Long and short calls and puts from a week to two years, within two standard deviations."""
    random = np.random.default_rng(0)
    days = np.geomspace(7, 730, EXPIRIES).round().repeat(POSITIONS // EXPIRIES)
    moves = 0.18 * np.sqrt(days / 365) * random.uniform(-2, 2, POSITIONS)
    return pd.DataFrame(
        {
            "days": days,
            "kind": random.choice(["call", "put"], POSITIONS),
            "strike": spot * np.exp(moves).round(3),
            "quantity": random.integers(1, 11, POSITIONS) * random.choice([-1, 1], POSITIONS),
        }
    )


def bound_large_book(engine: str) -> object:
    legs = [
        (row.quantity, (Put if row.kind == "put" else Call)(strike=row.strike), row.days / 365)
        for row in large_positions(TODAY["spot"]).itertuples()
    ]
    return bounds(*BOOK_CASE, Book(legs=legs), **TODAY, engine=engine)


def large_book() -> Iterator[Figure]:
    baselines = {}
    for engine in TOLERANCES:
        one = baselines[engine] = seconds(
            partial(bounds, *BOOK_CASE, BUTTERFLY, maturity=1, **TODAY, engine=engine), 3
        )
        time = seconds(partial(bound_large_book, engine), 3)
        source = f"{time:.2f} s against {one:.2f} s"
        yield Figure(
            f"The book against a butterfly, {engine}", time / one, "times", source, at_most=10
        )
        script = f"from benchmarks.books import bound_large_book; bound_large_book({engine!r})"
        peak = usage(sys.executable, "-c", script).own_mb
        yield Figure("Its peak memory", peak, "MB", "a process of its own", at_most=600)

    simulated, solved = map(bound_large_book, ("bsde", "pde"))
    apart = max(abs(simulated.lower - solved.lower), abs(simulated.upper - solved.upper))
    source = f"on a width of {solved.upper - solved.lower:.0f}"
    yield Figure(
        "The engines' distance", apart / tolerance("bsde", solved), "tolerances", source, at_most=1
    )
    with tempfile.TemporaryDirectory() as folder:
        yield from _under_a_run(Path(folder), baselines["pde"])


def _under_a_run(folder: Path, baseline: float) -> Iterator[Figure]:
    """With the prudent value, each leg's own bounds and its shares."""
    index = markets.simulated_index()
    study = markets.write_study(
        folder, index, markets.simulated_quotes(index, [700]), PAPERS_PARAMETERS
    )
    usage(*BACKTEST, "run", study, "--out", folder / "run", "--workers", 1)
    positions = large_positions(index["close"][700])
    positions["expiry"] = index["date"][700] + pd.to_timedelta(positions.pop("days"), "D")
    positions.to_csv(file := folder / "positions.csv", index=False)

    time = seconds(partial(open_run(folder / "run").value, file), 3)
    yield Figure(
        "Run.value, against the pde butterfly",
        time / baseline,
        "times",
        f"{time:.2f} s",
        at_most=10,
    )
    used = usage(*BACKTEST, "value", folder / "run", file)
    yield Figure(
        "The command's peak memory", used.own_mb, "MB", f"in {used.seconds:.1f} s", at_most=600
    )


def random_book(seed: int) -> tuple[Heston, Uncertainty, Book, dict]:
    """Three to six calls, puts and digitals on two to four expiries. A fifth have jumps."""
    random = np.random.default_rng(seed)
    kappa, theta, sigma, rho = random.uniform((0.5, 0.015, 0.2, -0.9), (8, 0.09, 1.2, 0))
    model = Heston(kappa=kappa, theta=theta, sigma=sigma, rho=rho)
    errors = Uncertainty(
        sd_rate=random.choice([0, 0.001, 0.005]),
        sd_kappa=kappa * random.uniform(0.02, 0.35),
        sd_beta=model.beta * random.uniform(0.02, 0.3),
        corr=random.uniform(0, 0.9),
    )
    if seed % 5 == 0:
        model = Bates(
            **vars(model), intensity=random.uniform(0.2, 2), jump_mean=-0.06, jump_sd=0.08
        )
        errors = replace(errors, sd_intensity=0.1)
    years = np.exp(random.uniform(np.log(5), np.log(730), random.integers(2, 5))) / 365
    legs = []
    for maturity in (*years, *random.choice(years, random.integers(1, 3))):
        kind = random.choice([Call, Put, Digital], p=[0.45, 0.45, 0.1])
        strike = 100 * np.exp(0.2 * np.sqrt(maturity) * random.uniform(-1.7, 1.7))
        legs.append((random.choice([-2, -1, 1, 2]), kind(strike=strike), maturity))
    return model, errors, Book(legs=legs), TODAY | {"variance": random.uniform(0.005, 0.12)}


def errors_of(seed: int) -> list[tuple[float, bool]]:
    """For each engine, its error in tolerances and whether it warned.

    The reference is the PDE solver's extrapolation from fixed grids, three times as fine as usual.
    """
    model, errors, book, today = random_book(seed)
    payoffs = by_expiry(book, **today).items()
    expiries = [Expiry(as_legs(payoff, state.forward, 1), state) for state, payoff in payoffs]
    coarse, fine = (
        np.array([grid.premium(side, today["variance"])[0] for side in (-1.0, 1.0)])
        for grid in (BookEquation(*for_kernels(model, errors), expiries, n) for n in (6, 12))
    )
    reference, found = fine + (fine - coarse) / 3, []
    for engine, (of_width, of_size) in TOLERANCES.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            band = bounds(model, errors, book, **today, engine=engine)
        error = np.abs(np.array([band.lower, band.upper]) - band.price - reference).max()
        allowed = max(of_width * np.ptp(reference), of_size * gross_size(expiries))
        found.append((error / allowed, bool(caught)))
    return found


def random_books() -> Iterator[Figure]:
    with process_pool() as pool:
        found = np.array(list(pool.map(errors_of, range(RANDOM_BOOKS))))
    for engine, (errors, warned) in zip(TOLERANCES, found.transpose(1, 2, 0), strict=True):
        flagged = errors[warned == 1]
        source = f"{errors.size} books, median {np.median(errors):.2f}; {flagged.size} flagged, "
        source += f"the worst by {flagged.max(initial=0):.2f}"
        worst = errors[warned == 0].max(initial=0)
        yield Figure(f"The worst unflagged error, {engine}", worst, "tolerances", source, at_most=1)
