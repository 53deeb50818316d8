"""The keys of a study, with their defaults."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StrictFloat,
    StrictInt,
    field_validator,
    model_validator,
)

from backtest.bsde.engine import DEFAULT_PATHS, DEFAULT_STEPS, MIN_PATHS, MIN_STEPS
from backtest.errors import InputError, yearly_rate
from backtest.estimation.fit import MIN_WEEKS
from backtest.models.heston import Heston
from backtest.models.uncertainty import DEFAULT_LEVEL, Uncertainty

Count = Annotated[StrictInt, Field(ge=0)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)


class Data(Section):
    index: Path | pd.DataFrame
    quotes: Path | pd.DataFrame
    rates: float | Path | pd.DataFrame | None = None
    dividends: float | Path | pd.DataFrame | None = None
    max_stale_days: Count = 7

    @field_validator("index", "quotes", "rates", "dividends", mode="before")
    @classmethod
    def _source(cls, value: object, info: Any) -> object:
        if isinstance(value, Path | pd.DataFrame):
            return value
        if info.field_name in ("index", "quotes"):
            raise InputError(f"{value!r} is not a file. Give a path, or a DataFrame from Python.")
        return None if value is None else yearly_rate("The number", value)


class Select(Section):
    start: dt.date | None = None
    end: dt.date | None = None
    every: Literal["day", "week", "month"] = "day"
    contracts: Literal["atm", "hold", "all"] = "atm"
    kind: Literal["call", "put", "both"] = "both"
    days: tuple[Count, Count] | None = None

    @field_validator("start", "end", mode="before")
    @classmethod
    def _not_a_number(cls, value: object) -> object:
        if isinstance(value, int | float):
            raise InputError(f"{value} is not a date. Write YYYY-MM-DD.")
        return value

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise InputError(f"start, {self.start}, is after end, {self.end}. Swap them.")
        if self.days and self.days[0] > self.days[1]:
            raise InputError(f"days is {list(self.days)}. Give [fewest, most].")
        return self


class Model(Section):
    window: Literal["expanding", "full"] | int | None = None
    kappa: StrictFloat | None = None
    theta: StrictFloat | None = None
    beta: StrictFloat | None = None
    sigma: StrictFloat | None = None
    rho: StrictFloat | None = None

    @field_validator("window", mode="before")
    @classmethod
    def _window(cls, value: object) -> object:
        if value in ("expanding", "full", None) or (isinstance(value, int) and value >= MIN_WEEKS):
            return value
        raise InputError(
            f'{value!r} is no window. Give "expanding", "full" or {MIN_WEEKS} or more weeks.'
        )

    @model_validator(mode="before")
    @classmethod
    def _default_window(cls, keys: object) -> object:
        return keys or {"window": "expanding"}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.given()
        return self

    def given(self) -> Heston | None:
        """The parameters, unless they are to be estimated."""
        values = self.model_dump(exclude={"window"}, exclude_none=True)
        if not values:
            return None
        if self.window is not None:
            raise InputError("A window is for estimating the parameters. Remove it, or them.")
        if missing := [name for name in ("kappa", "sigma", "rho") if name not in values]:
            raise InputError(
                f"{', '.join(missing)} missing. Give kappa, theta, sigma and rho, or none."
            )
        return Heston(**values)


class UncertaintySection(Section):
    level: StrictFloat | None = None
    chi: StrictFloat | None = None
    sd_rate: StrictFloat = 0.00005
    sd_kappa: StrictFloat | None = None
    sd_beta: StrictFloat | None = None
    corr: StrictFloat | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_level(cls, keys: object) -> object:
        return (
            {"level": DEFAULT_LEVEL, **keys}
            if isinstance(keys, dict) and "chi" not in keys
            else keys
        )

    @model_validator(mode="after")
    def _valid(self) -> Self:
        self.over(Uncertainty())
        return self

    def over(self, estimated: Uncertainty) -> Uncertainty:
        """The estimated errors, with whatever the study gives in their place."""
        return Uncertainty(**vars(estimated) | self.model_dump(exclude_none=True))


class Solver(Section):
    engine: Literal["bsde", "pde"] = "bsde"
    seed: Count = 0
    paths: Annotated[StrictInt, Field(ge=MIN_PATHS, le=1_000_000)] = DEFAULT_PATHS
    steps: Annotated[StrictInt, Field(ge=MIN_STEPS, le=2000)] = DEFAULT_STEPS
    cross_check: Count = 0


class Output(Section):
    paths: Literal["all", "none"] | int = "all"

    @field_validator("paths", mode="before")
    @classmethod
    def _choice(cls, value: object) -> object:
        if value in ("all", "none") or (type(value) is int and value >= 1):
            return value
        raise InputError(f'{value!r} is no choice. Give "all", "none", or n for every nth date.')


class Study(Section):
    data: Data
    select: Select = Select()
    model: Model = Model()
    uncertainty: UncertaintySection = UncertaintySection()
    solver: Solver = Solver()
    output: Output = Output()

    @property
    def looks_ahead(self) -> bool:
        return self.model.window == "full"

    def resolved(self) -> dict[str, dict[str, Any]]:
        """Every key that has a value, as JSON can hold it."""
        data = {
            key: "<DataFrame>"
            if isinstance(value, pd.DataFrame)
            else str(value)
            if isinstance(value, Path)
            else value
            for key, value in self.data
            if value is not None
        }
        return {"data": data} | self.model_dump(mode="json", exclude={"data"}, exclude_none=True)
