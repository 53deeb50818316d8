"""The keys of a study, with their defaults."""

import datetime as dt
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeGuard

import pandas as pd
from pydantic import Field, StrictBool, StrictFloat, StrictInt, field_validator, model_validator

from backtest.errors import InputError, yearly_rate
from backtest.estimation.fit import MIN_WEEKS
from backtest.estimation.likelihood import Errors, Moments
from backtest.estimation.sampling import Sampling
from backtest.market.forms import DividendsForm, IndexForm, QuotesForm, RatesForm
from backtest.market.roles import FORMS
from backtest.method import Method
from backtest.models.heston import DIFFUSION, JUMPS, Bates, Heston
from backtest.models.rows import ERRORS
from backtest.models.uncertainty import (
    DEFAULT_LEVEL,
    LEAST_DEGREES,
    Size,
    Uncertainty,
    confidence_level,
    squared_radius,
)
from backtest.schemes.scheme import Scheme
from backtest.section import Count, Section
from backtest.study.clusters import Cluster

Files: TypeAlias = Path | list[Path] | pd.DataFrame

ESTIMATOR_KEYS = {"window", "sampling", "likelihood", "errors"}


class Data(Section):
    index: Files
    quotes: Files
    rates: float | Files | None = None
    dividends: float | Literal["parity"] | Files | None = None
    max_stale_days: Count = 7
    zero_dividend: StrictBool = False

    @field_validator(*FORMS, mode="plain")
    @classmethod
    def _source(cls, value: object, info: Any) -> object:
        if is_files(value) or (info.field_name, value) == ("dividends", "parity"):
            return value
        if info.field_name in ("index", "quotes") or isinstance(value, list):
            raise InputError(f"{value!r} is no file. Give a path, a list of paths, or a DataFrame.")
        return None if value is None else yearly_rate("The number", value)


def is_files(value: object) -> TypeGuard[Files]:
    if isinstance(value, list):
        return bool(value) and all(isinstance(item, Path) for item in value)
    return isinstance(value, Path | pd.DataFrame)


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
    name: Literal["heston", "bates"] = "heston"
    source: Literal["index", "quotes"] = "index"
    window: Literal["expanding", "full"] | int = "expanding"
    sampling: Sampling = "weekly"
    likelihood: Moments = "euler"
    errors: Errors = "information"
    kappa: StrictFloat | None = None
    theta: StrictFloat | None = None
    beta: StrictFloat | None = None
    sigma: StrictFloat | None = None
    rho: StrictFloat | None = None
    intensity: StrictFloat | None = None
    jump_mean: StrictFloat | None = None
    jump_sd: StrictFloat | None = None
    lambda_: StrictFloat = Field(default=0.0, alias="lambda", allow_inf_nan=False)

    @field_validator("window", mode="before")
    @classmethod
    def _window(cls, value: object) -> object:
        if value in ("expanding", "full") or (isinstance(value, int) and value >= MIN_WEEKS):
            return value
        raise InputError(
            f'{value!r} is no window. Give "expanding", "full" or {MIN_WEEKS} or more weeks.'
        )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.source == "quotes" and (unused := self.model_fields_set - {"name", "source"}):
            raise InputError(
                f'{min(unused).rstrip("_")} has no use when source = "quotes" fits every '
                "parameter to option prices. Remove one of the two."
            )
        if jumps := self.given_jumps():
            if self.name != "bates":
                raise InputError(f'{min(jumps)} is for jumps. Add name = "bates", or remove it.')
            if missing := [name for name in JUMPS if name not in jumps]:
                raise InputError(f"{', '.join(missing)} missing. Give all of the jumps, or none.")
            Bates(kappa=0, beta=0, sigma=0, rho=0, **jumps)
        self.given()
        return self

    def given_jumps(self) -> dict[str, float]:
        return self.model_dump(include=set(JUMPS), exclude_none=True)

    def given(self) -> Heston | None:
        """The parameters, unless they are to be estimated."""
        values = self.model_dump(include={*DIFFUSION, "theta"}, exclude_none=True)
        if not values:
            return None
        if unused := self.model_fields_set & ESTIMATOR_KEYS:
            raise InputError(f"{min(unused)} is for estimating the parameters. Remove it, or them.")
        needed = ("kappa", "sigma", "rho", *(JUMPS if self.name == "bates" else ()))
        values |= self.given_jumps()
        if missing := [name for name in needed if name not in values]:
            raise InputError(
                f"{', '.join(missing)} missing. Give all of the model's parameters, or none."
            )
        return (Bates if self.name == "bates" else Heston)(**values, lambda_=self.lambda_)


class UncertaintySection(Section):
    level: StrictFloat | None = None
    chi: StrictFloat | None = None
    levels: list[Annotated[StrictFloat, Field(gt=0, lt=1)]] | None = None
    sd_rate: StrictFloat = 0.00005
    sd_kappa: StrictFloat | None = None
    sd_beta: StrictFloat | None = None
    corr: StrictFloat | None = None
    sd_intensity: StrictFloat | None = None
    sd_variance: Literal["estimate"] | float | None = None
    adapt: StrictBool = False

    @model_validator(mode="before")
    @classmethod
    def _default_level(cls, keys: object) -> object:
        if isinstance(keys, dict) and "chi" not in keys:
            return {"level": DEFAULT_LEVEL, **keys}
        return keys

    @field_validator("sd_variance", mode="before")
    @classmethod
    def _number_or_word(cls, value: object) -> object:
        if value == "estimate" or type(value) in (int, float):
            return value
        raise InputError(f'{value!r} is no error of the variance. Give "estimate" or a number.')

    @model_validator(mode="after")
    def _valid(self) -> Self:
        Uncertainty(**self.given(), level=self.level, chi=self.chi)
        return self

    @property
    def further_levels(self) -> list[float]:
        """To the six digits that name their variables."""
        return sorted({float(f"{level:g}") for level in self.levels or () if level != self.level})

    def given(self) -> dict[str, float]:
        """The errors that replace estimated ones."""
        errors = self.model_dump(include=set(ERRORS), exclude_none=True)
        return {name: value for name, value in errors.items() if value != "estimate"}


class Solver(Section):
    engine: Literal["bsde", "pde"] = "bsde"
    seed: Count = 0
    paths: StrictInt | None = None
    steps: StrictInt | None = None
    paths_from: str | None = None
    cross_check: Count = 0


class Output(Section):
    paths: Literal["all", "none"] | int = "all"
    title: str | None = None

    @field_validator("paths", mode="before")
    @classmethod
    def _choice(cls, value: object) -> object:
        if value in ("all", "none") or (type(value) is int and value >= 1):
            return value
        raise InputError(f'{value!r} is no choice. Give "all", "none", or n for every nth date.')


class Study(Section):
    data: Data
    index: IndexForm = IndexForm()
    quotes: QuotesForm = QuotesForm()
    rates: RatesForm = RatesForm()
    dividends: DividendsForm = DividendsForm()
    select: Select = Select()
    model: Model = Model()
    uncertainty: UncertaintySection = UncertaintySection()
    solver: Solver = Solver()
    scheme: Scheme | None = None
    output: Output = Output()
    cluster: Cluster = Cluster()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for role in FORMS:
            if getattr(self, role).model_fields_set and not is_files(getattr(self.data, role)):
                raise InputError(
                    f"[{role}] describes a file, and data.{role} names none. Remove it."
                )
        if self.method.engine == "pde" and self.solver.paths_from:
            raise InputError('The engine "pde" uses no paths. Leave out solver.paths_from.')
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
        if self.calibrates and isinstance(self.data.dividends, str):
            raise InputError(
                'data.dividends = "parity" would put a date\'s own option prices into its band, '
                'which model.source = "quotes" rules out. Give a file or a number.'
            )
        return self

    @property
    def calibrates(self) -> bool:
        return self.model.source == "quotes"

    @property
    def uncertain_variance(self) -> bool:
        given = self.uncertainty.sd_variance
        return self.calibrates if given is None else bool(given)

    @property
    def degrees(self) -> int:
        """Of freedom, of chi. They are the same on every date."""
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
        return self.solver.engine == "bsde" and self.output.paths != "none"

    @property
    def method(self) -> Method:
        return Method.checked(self.solver.engine, self.scheme, self.solver.paths, self.solver.steps)

    @property
    def looks_ahead(self) -> bool:
        return self.model.window == "full"

    def resolved(self) -> dict[str, dict[str, Any]]:
        """Every key that has a value and a bearing on the results, as JSON can hold it."""
        unused = ESTIMATOR_KEYS if self.model.given() else set()
        if self.calibrates:
            unused = ESTIMATOR_KEYS | {"lambda_"}
        sections = self.model_dump(
            mode="json",
            by_alias=True,
            exclude={"model": unused} | dict.fromkeys(["data", "cluster", *FORMS], True),
            exclude_none=True,
        )
        if self.method.engine == "bsde":
            sections["solver"] |= {"paths": self.method.paths, "steps": self.method.steps}
        data = {key: _as_text(value) for key, value in self.data if value is not None}
        forms = {r: getattr(self, r).model_dump(mode="json", exclude_defaults=True) for r in FORMS}
        return {"data": data} | {role: keys for role, keys in forms.items() if keys} | sections


def _as_text(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        return "<DataFrame>"
    if isinstance(value, list):
        return list(map(str, value))
    return str(value) if isinstance(value, Path) else value
