"""A whole study: what its sections must agree on, and what follows from them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import pandas as pd
from pydantic import model_validator

from backtest.base_section import Section
from backtest.engines.choice import choose
from backtest.engines.interface import Engine
from backtest.engines.schemes.scheme import Scheme
from backtest.errors import InputError
from backtest.market.forms import DividendsForm, IndexForm, QuotesForm, RatesForm
from backtest.market.roles import FORMS
from backtest.models.uncertainty import (
    LEAST_DEGREES,
    Size,
    confidence_level,
    squared_radius,
)
from backtest.study.settings.clusters import Cluster
from backtest.study.settings.sections import (
    ESTIMATOR_KEYS,
    Data,
    Market,
    ModelSection,
    Output,
    Select,
    Solver,
    UncertaintySection,
    is_files,
)


class Study(Section):
    data: Data
    market: Market = Market()
    index: IndexForm = IndexForm()
    quotes: QuotesForm = QuotesForm()
    rates: RatesForm = RatesForm()
    dividends: DividendsForm = DividendsForm()
    select: Select = Select()
    model: ModelSection = ModelSection()
    uncertainty: UncertaintySection = UncertaintySection()
    solver: Solver = Solver()
    scheme: Scheme | None = None
    output: Output = Output()
    cluster: Cluster = Cluster()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.data.index is None and not self.calibrates:
            raise InputError(
                "data.index is missing, and today's variance comes from it. Name its file, or set "
                'model.source = "quotes" to calibrate to quotes that carry the spot.'
            )
        for role in FORMS:
            if getattr(self, role).model_fields_set and not is_files(getattr(self.data, role)):
                raise InputError(
                    f"[{role}] describes a file, and data.{role} names none. Remove it."
                )
        if not self.engine.path_shape and self.solver.paths_from:
            raise InputError(
                f'The engine "{self.engine.name}" uses no paths. Leave out solver.paths_from.'
            )
        if self.scheme and self.scheme.driver != "optimal" and self.solver.cross_check:
            raise InputError(
                f"The {self.scheme.driver} driver gives no bounds, so the other engine has nothing "
                "to check. Leave out solver.cross_check."
            )
        return self

    @model_validator(mode="after")
    def _suits_the_model(self) -> Self:
        if self.uncertainty.sd_intensity and self.model.name != "bates":
            raise InputError('uncertainty.sd_intensity is for jumps. Set model.name = "bates".')
        if self.scheme and self.model.name == "bates":
            raise InputError("The paper's schemes are for Heston's model alone. Remove [scheme].")
        return self

    @property
    def calibrates(self) -> bool:
        return self.model.source == "quotes"

    @property
    def sd_variance(self) -> float | str:
        """The standard error of today's variance is estimated wherever the parameters are."""
        if self.uncertainty.sd_variance is not None:
            return self.uncertainty.sd_variance
        return 0.0 if self.model.given() else "estimate"

    @property
    def uncertain_variance(self) -> bool:
        return bool(self.sd_variance)

    @property
    def measures_variance_error(self) -> bool:
        """Whether the standard error of today's variance comes from the index."""
        return self.sd_variance == "estimate" and not self.calibrates

    @property
    def degrees(self) -> int:
        """The degrees of freedom of chi. They are the same on every date."""
        given = self.uncertainty.sd_intensity
        estimated = self.model.name == "bates" and not self.model.given_jumps()
        return LEAST_DEGREES + (estimated if given is None else given > 0) + self.uncertain_variance

    @property
    def level(self) -> float:
        return confidence_level(self._size, self.degrees)

    @property
    def chi(self) -> float:
        return squared_radius(self._size, self.degrees)

    @property
    def _size(self) -> Size:
        return Size(level=self.uncertainty.level, chi=self.uncertainty.chi)

    @property
    def stores_paths(self) -> bool:
        return bool(self.engine.path_shape) and self.output.paths != "none"

    @property
    def engine(self) -> Engine:
        return choose(self.solver.engine, self.scheme, self.solver.paths, self.solver.steps)

    @property
    def roles_with_files(self) -> list[str]:
        return [key for key, value in self.data if is_files(value)]

    @property
    def identity(self) -> dict[str, object]:
        return settings(self.resolved(), self.roles_with_files)

    @property
    def is_fitted(self) -> bool:
        """Whether the parameters are calibrated or estimated, and not given."""
        return self.calibrates or not self.model.given()

    def without_tables(self) -> "Study":
        """Small enough to go with each task: it has neither DataFrames nor a cluster."""
        data = self.data.model_copy(update=dict.fromkeys(self.roles_with_files, Path()))
        return self.model_copy(update={"data": data, "cluster": Cluster()})

    def resolved(self) -> dict[str, dict[str, Any]]:
        """Every key that has a value and a bearing on the results, as JSON can hold it."""
        unused = ESTIMATOR_KEYS if self.model.given() else set()
        if self.calibrates:
            unused = ESTIMATOR_KEYS | {"lambda_"}
        sections = self.model_dump(
            mode="json",
            by_alias=True,
            exclude={"model": unused} | dict.fromkeys(["data", "market", "cluster", *FORMS], True),
            exclude_none=True,
        )
        if shape := self.engine.path_shape:
            sections["solver"] |= {"paths": shape.paths, "steps": shape.steps}
        data = {key: _as_text(value) for key, value in self.data if value is not None}
        forms = {
            name: getattr(self, name).model_dump(mode="json", exclude_defaults=True)
            for name in ("market", *FORMS)
        }
        if self.measures_variance_error:
            sections["uncertainty"]["sd_variance"] = self.sd_variance
        if not self.calibrates:
            forms["index"]["overnight"] = self.index.overnight
        return {"data": data} | {role: keys for role, keys in forms.items() if keys} | sections


def settings(resolved: Mapping[str, Mapping[str, Any]], files: Iterable[str]) -> dict[str, object]:
    """The keys that must stay the same for a run to resume, as `section.key`.

    Files are compared by their content elsewhere, and `select.end` may move.
    """
    keys = {
        f"{name}.{key}": value
        for name, section in resolved.items()
        for key, value in section.items()
    }
    keys.setdefault("data.quote_lag", 1)  # what a folder means that does not record these keys
    if keys["model.source"] == "index":
        keys = {"index.overnight": False, "uncertainty.sd_variance": 0.0} | keys
    elif keys.get("index.overnight") is False:  # a calibration scales nothing anyway
        del keys["index.overnight"]
    for key in ("output.title", "select.end", "quotes.check_prices"):
        keys.pop(key, None)
    return keys | {f"data.{role}": "a file" for role in files}


def fit_settings(keys: Mapping[str, object]) -> dict[str, object]:
    """The `keys` that bear on the calibration."""
    bearing = ("data.", "market.", "model.", "select.start", *(f"{role}." for role in FORMS))
    return {key: value for key, value in keys.items() if key.startswith(bearing)}


def _as_text(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        return "<DataFrame>"
    if isinstance(value, list):
        return list(map(str, value))
    return str(value) if isinstance(value, Path) else value
