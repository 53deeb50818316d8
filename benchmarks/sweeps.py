"""A sweep's time and its results, and how often its confidence set drops an equally good model."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from backtest import open_sweep, run
from backtest.analysis.confidence_set import confidence_set_p
from benchmarks.measure import Figure, baseline_seconds, market_data
from benchmarks.studies import CHAIN, run_study
from cluster import connect
from tests.equal_models import equal_models

WEEKLY = '[select]\nstart = 2007-01-01\nend = 2010-12-31\nevery = "week"'
EULER = '[index]\novernight = false\n[model]\nlikelihood = "euler"\n'
SWEEP = """
[sweep]
"model.window" = [104, 260, "expanding"]
"model.errors" = ["information", "sandwich"]
"uncertainty.sd_variance" = [0.0, "estimate"]
"""
KEYS = ("model.window", "model.errors", "uncertainty.sd_variance")
CASES = (0, 0.9, 0.98, "heavy tails", "rare misses", "mixed persistence")
MODELS, DRAWS, DRAWS_OF_ARCH = 6, 1000, 200


def twelve_estimators() -> Iterator[Figure]:
    text = CHAIN.format(market_data()).replace("[select]", WEEKLY) + EULER
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as alone:
        used, unit = run_study(text + SWEEP, within=folder), baseline_seconds()
        source = f"{used.seconds:.0f} s against {unit:.0f} s, in {used.total_mb:,.0f} MB"
        yield Figure("A sweep of 12 variants", used.seconds / unit, "R dates", source, at_most=2.2)

        sweep, study, equal = open_sweep(folder), Path(alone) / "study.toml", 0
        study.write_text(text)
        with connect.embedded(2) as client:
            for name, variant in sweep.runs.items():
                values = {key: sweep.coverage[key].sel(variant=name).item() for key in KEYS}
                own = run(study, Path(alone) / name, client, overrides=values, quiet=True)
                equal += variant.results.identical(own.results) and variant.coverage.identical(
                    own.coverage
                )
    yield Figure("Variants that equal their run alone", equal, "", "bit for bit", at_least=12)


def size_of_the_set() -> Iterator[Figure]:
    """`arch` has the stationary bootstrap, with the longest of the pairs' optimal block lengths."""
    for case in CASES:
        for dates in (250, 1000):
            random = np.random.default_rng(dates)
            samples = [equal_models(case, dates, MODELS, random) for _ in range(DRAWS)]
            ours = np.mean([(confidence_set_p(*sample) < 0.05).any() for sample in samples])
            theirs = np.mean([_arch_eliminates(losses) for losses, _ in samples[:DRAWS_OF_ARCH]])
            what = f"False eliminations: {case}, {dates:,} dates"
            noise = 200 * (0.05 * 0.95 / DRAWS) ** 0.5
            yield Figure(what, 100 * ours, "%", f"arch: {theirs:.1%}", at_most=round(5 + noise, 1))


def _arch_eliminates(losses: np.ndarray) -> bool:
    from arch.bootstrap import MCS, optimal_block_length

    block = optimal_block_length(losses[:, 1:] - losses[:, :1])["stationary"].max()
    found = MCS(losses, 0.05, reps=200, block_size=max(round(block), 1), method="R", seed=0)
    found.compute()
    return bool(found.excluded)
