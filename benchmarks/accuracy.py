"""The PDE engine's calls and puts, against much finer solves of the full equation in x and v."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from backtest import Put
from backtest.engines.by_pde import FiniteDifferences
from backtest.engines.pde.one_payoff import acceptable_error
from backtest.models.legs import Legs
from backtest.models.rows import model_in, uncertainty_in
from backtest.models.state import Chain, State
from benchmarks.measure import Figure, process_pool
from benchmarks.studies import calibrated_run
from tests import full_equation
from tests.cases import chain_problem, for_kernels, random_bates, random_case

CASES, CHAINS = 2000, 50
_UNSURE = 0.5  # tolerances, of the reference's own estimated error
_SHARP = 0.25  # tolerances; a reference that is less certain, or further off, is solved again


def compared(found: np.ndarray, reference: np.ndarray, spot: np.ndarray) -> np.ndarray:
    """Rows of the distance, the stated error and the reference's, in tolerances."""
    errors = abs(found[:, 0] - reference[:, 0]), found[:, 1], reference[:, 1]
    return np.max(np.broadcast_arrays(*errors), axis=1) / acceptable_error(
        found[1, 0] - found[0, 0], spot
    )


def random_option(seed: int) -> np.ndarray:
    """A fifth have jumps. Each is priced alone, as `bounds` does, and as one of a study's chain."""
    model, errors, payoff, state = (random_case if seed % 5 else random_bates)(seed)
    terms, state, put = for_kernels(model, errors), State(**state), isinstance(payoff, Put)
    engine, chain = FiniteDifferences(), Chain.single(payoff.strike, put, state)
    alone = engine.bounds(*terms, Legs.vanilla(payoff.strike, put), state, seed=())
    found = np.dstack(
        [[side[:4] for side in alone], engine.chain_bounds(chain_problem(*terms, chain))]
    )
    for level in (2, 3):
        result = compared(found, full_equation.one_option(*terms, chain, level), chain.spot)
        if result[[0, 2]].max() < _SHARP:
            break
    return result


def real_chain(quotes: pd.DataFrame, chi: float) -> np.ndarray:
    """Judges the stored results. A doubtful quote's reference is solved again on its own grid."""
    row, chain = quotes.iloc[0].to_dict(), Chain.of(quotes)
    terms = for_kernels(model_in(row), uncertainty_in(row, chi))
    found = np.array([quotes[[side, f"{side}_se"]].to_numpy().T for side in ("lower", "upper")])
    reference = full_equation.whole_chain(*terms, chain, density=(1.75, 1.5, 2))
    for i in np.flatnonzero(
        compared(found, reference, chain.spot)[[0, 2]].max(axis=0) > 2 * _SHARP
    ):
        reference[..., [i]] = full_equation.one_option(*terms, chain.take([i]), level=3)
    return compared(found, reference, chain.spot)


def _figures(what: str, results: list[np.ndarray]) -> Iterator[Figure]:
    distance, stated, references = np.hstack(results)
    flagged, unsure = ~(stated <= 1), references > _UNSURE
    source = f"{distance.size:,} results, {flagged.sum()} flagged; 99% are within "
    source += f"{np.quantile(distance, 0.99):.2f}"
    worst = distance[~flagged & ~unsure].max()
    yield Figure(f"{what}: the worst unflagged error", worst, "tolerances", source, at_most=1)
    worst, source = distance[~flagged & unsure].max(initial=0), f"{unsure.sum()} results"
    yield Figure("The same, where the reference is unsure", worst, "tolerances", source, at_most=1)


def random_options() -> Iterator[Figure]:
    with process_pool() as pool:
        yield from _figures("Random calls and puts", list(pool.map(random_option, range(CASES))))


def real_chains() -> Iterator[Figure]:
    results = calibrated_run()[1].results
    days = [day for _, day in results.to_dataframe().groupby("date")]
    days = [days[n] for n in np.linspace(0, len(days) - 1, CHAINS).astype(int)]
    with process_pool() as pool:
        found = list(pool.map(real_chain, days, [results.attrs["chi"]] * CHAINS))
    yield from _figures("Calibrated chains", found)
