"""The stages up to the plan, without a cluster."""

import tempfile
from typing import NamedTuple

import pandas as pd

from backtest.store.cache import Cache
from backtest.store.location import Location
from backtest.store.result_store import ResultStore
from backtest.study import resume
from backtest.study.inputs.study_calendar import study_calendar
from backtest.study.planning.planner import Planner
from backtest.study.settings.loading import load_study
from backtest.study.stages.ingest import ingest
from backtest.study.stages.plan import Planning


class Planned(NamedTuple):
    quotes: pd.DataFrame
    dropped: dict
    warnings: list


def planned_store(study, folder):
    manifest, cache = resume.unplanned(study, None), Cache(folder)
    ingested, store = ingest(study, cache, study_calendar(study)), ResultStore(folder, manifest)
    planner = Planner(study, ingested.index, None, manifest["attributes"])
    plan = Planning(planner, ingested, store, cache, []).plan()
    return plan, ResultStore(folder, resume.planned(manifest, ingested, plan))


def planned(sections):
    with tempfile.TemporaryDirectory() as folder:
        plan, store = planned_store(load_study(sections), Location.of(folder))
        quotes = pd.DataFrame(store.excerpt(store.dates, store.given).read())
    return Planned(quotes, plan.dropped, plan.warnings)
