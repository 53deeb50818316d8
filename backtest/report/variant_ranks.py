"""A sweep's ranking in tables and sentences, for its report and for the command's summary."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.analysis.comparison import UnlikeRunsWarning, cautions_of
from backtest.analysis.paired_test import PARTS, PairedTest
from backtest.bands import BANDS
from backtest.bands.declaration import Band
from backtest.errors import InputError
from backtest.messages import counted
from backtest.report.phrases import TOO_FEW, interval_text, outcome, p_clause, p_text, signed
from backtest.report.text_tables import TextTable
from backtest.results.sweep import Sweep


class Standing(NamedTuple):
    """The variants that have one band at one level, from the best to the worst."""

    band: Band
    level: float
    variants: pd.DataFrame
    second_half_from: str

    @property
    def title(self) -> str:
        return f"{self.band.title} at the level {self.level:.4g}"

    def table(self) -> TextTable:
        rows = []
        for row in self.variants.itertuples():
            test = _test(row, "score_difference")
            versus_best = [(signed(test.difference), interval_text(test)), (p_text(test.p), "")]
            cells = [
                (f"{row.rank:.0f}", ""),
                (f"{row.coverage:.1%}", ""),
                (f"{row.width:,.1f}", ""),
                (f"{row.score:,.1f}", ""),
                *([("", "")] * 2 if row.rank == 1 else versus_best),
                ("in" if row.in_confidence_set else "out", p_text(row.confidence_set_p)),
                (_halves(row), ""),
            ]
            rows.append((_name(row), cells))
        header = ["Rank", "Covered", "Width", "Score", "Less the best", "p", "Set", "Rank by half"]
        return TextTable(["Variant", *header], rows)

    def sentences(self) -> list[str]:
        best, count = next(self.variants.itertuples()), len(self.variants)
        if count == 1:
            return [f"Only {_name(best)} has this band at this level, so there is no ranking."]
        if (self.variants["rank"] == 1).all():
            return [f"All {count} variants have the same score, {best.score:,.1f}."]
        common = counted(best.quotes, "common quote")
        found = f"On {common} the lowest score is {best.score:,.1f}, of "
        ties = (self.variants["rank"] == 1).sum() - 1
        found += _name(best) + (f" and of {ties} more" if ties else "")
        return [f"{found}. {self._confidence_set()}", *self._halves()]

    def _confidence_set(self) -> str:
        held, count = self.variants["in_confidence_set"].sum(), len(self.variants)
        is_untested = self.variants["confidence_set_p"].isna().any()
        if is_untested and held == count:
            return f"There are {TOO_FEW} whether it is the best."
        if held == 1:
            return "It won: the 95% model confidence set holds no other variant."
        return (
            f"The 95% model confidence set holds {held} of the {count} variants, so any of "
            "those may be the best." + (f" There are {TOO_FEW} them apart." if is_untested else "")
        )

    def _halves(self) -> Iterator[str]:
        if self.variants.filter(regex="^rank_").isna().any(axis=None):
            return
        winner = next(self.variants.sort_values("rank_first_half", kind="stable").itertuples())
        later, test = self.variants["score_second_half"], _test(winner, "second_half_difference")
        verdict = outcome(test, "it stayed better", "it became worse")
        yield (
            f"The best of many is flattered. Before {self.second_half_from} the lowest score was "
            f"that of {_name(winner)}. From then on it ranks {winner.rank_second_half:.0f} of "
            f"{len(later)}, with {winner.score_second_half:,.1f} against {later.min():,.1f} for "
            f"the best and {later.mean():,.1f} for the mean of all. Against that mean: {verdict}"
            + ("." if np.isnan(test.p) else f" ({p_clause(test.p)}).")
        )


def standings(sweep: Sweep) -> tuple[list[Standing], list[str]]:
    """The standings of the bounds and of any forecast band, and the notes to show with them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnlikeRunsWarning)
            ranking = sweep.ranking
    except InputError as error:
        return [], [f"There is no ranking. {error}"]
    found, notes = [], cautions_of(ranking)
    for band in (BANDS[name] for name in ranking["band"].values):
        if band.is_judged:
            table = ranking.sel(band=band.name, drop=True).to_dataframe().dropna(subset="rank")
            for level, rivals in table.sort_values("rank", kind="stable").groupby("level"):
                found.append(Standing(band, level, rivals, ranking.attrs["second_half_from"]))
    if ahead := ranking["look_ahead"].values.sum():
        variants_look = counted(ahead, "variant looks", "variants look")
        notes.append(f"{variants_look} ahead, which is an unfair advantage.")
    return found, notes


def variants_warnings(sweep: Sweep) -> list[str]:
    """Each distinct warning, with the variants that have it."""
    having = defaultdict(list)
    for name, run in sweep.runs.items():
        failed = [f"{len(run.failures):,} of the dates failed."] if run.failures else []
        for warning in dict.fromkeys([*run.warnings, *failed]):
            having[warning].append(name)

    def among(names: list[str]) -> str:
        if len(names) == len(sweep.runs):
            return "Every variant"
        return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")

    return [f"{among(names)}: {warning}" for warning, names in having.items()]


def _test(row: object, name: str) -> PairedTest:
    return PairedTest(*(getattr(row, name + part) for part in PARTS))


def _name(row: Any) -> str:
    return f"{row.Index} (looks ahead)" if row.look_ahead else str(row.Index)


def _halves(row: Any) -> str:
    ranks = row.rank_first_half, row.rank_second_half
    return ", ".join("-" if np.isnan(rank) else f"{rank:.0f}" for rank in ranks)
