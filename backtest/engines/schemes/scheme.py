"""The choices that make up one of the paper's schemes."""

from dataclasses import dataclass
from typing import Literal

from backtest.errors import InputError, choice, number, whole

_REGRESSOR_OPTIONS = {"knn": ("neighbours",), "mars": ("degree", "max_terms", "min_gain")}


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """One of Cohen and Tegnér's schemes, to use in place of the converged one.

    The defaults are their working scheme: recursive MARS with variance reduction.
    docs/paper/methods.md gives each option's equation.
    """

    substeps: int = 1
    regressor: Literal["mars", "knn"] = "mars"
    neighbours: int = 5
    degree: int = 2
    max_terms: int = 21
    min_gain: float = 0.0001
    price_predictor: bool = False
    recursive: bool = True
    implicit: bool = False
    iterations: int = 0
    z: Literal["plain", "variance_reduced", "derivative"] = "variance_reduced"
    truncate: bool = False
    variance_threshold: float = 0.0
    driver: Literal["optimal", "linear", "zero"] = "optimal"
    control: tuple[float, float, float] | None = None

    def __post_init__(self) -> None:
        self._check_each()
        for makes_no_sense, reason in self._conflicts():
            if makes_no_sense:
                raise InputError(reason)

    def _check_each(self) -> None:
        choice("regressor", self.regressor, ("mars", "knn"))
        choice("z", self.z, ("plain", "variance_reduced", "derivative"))
        choice("driver", self.driver, ("optimal", "linear", "zero"))
        for name in ("price_predictor", "recursive", "implicit", "truncate"):
            choice(name, getattr(self, name), (True, False))
        whole("substeps", self.substeps, 1, 10_000)
        whole("neighbours", self.neighbours, 1, 250)
        whole("degree", self.degree, 1)
        whole("max_terms", self.max_terms, 3, 200)
        whole("iterations", self.iterations, 0, 100)
        number("variance_threshold", self.variance_threshold, at_least=0)
        if number("min_gain", self.min_gain, at_least=0) >= 1:
            raise InputError(f"min_gain is {self.min_gain:g}. Give a gain in R² such as 0.0001.")
        if self.control is not None:
            if not hasattr(self.control, "__len__") or len(self.control) != 3:
                raise InputError("Give control as the three shifts of rate, kappa and beta.")
            object.__setattr__(self, "control", tuple(number("control", c) for c in self.control))

    def _conflicts(self) -> list[tuple[object, str]]:
        other = "knn" if self.regressor == "mars" else "mars"
        unused = [n for n in _REGRESSOR_OPTIONS[other] if getattr(self, n) != getattr(Scheme, n)]
        derivative = self.z == "derivative"
        return [
            (
                unused,
                f'{", ".join(unused)}: this is for regressor = "{other}". Set that, or omit it.',
            ),
            (
                derivative and self.regressor == "knn",
                'A mean over neighbours has no derivative. Use regressor = "mars", or another z.',
            ),
            (
                derivative and self.price_predictor,
                'z = "derivative" would miss the slope of the price predictor. Use one of them.',
            ),
            (
                derivative and self.implicit,
                'z = "derivative" needs a fit of Y itself. Use iterations in place of implicit.',
            ),
            (
                self.implicit and self.iterations,
                "implicit solves for Y exactly, and iterations approach that. Use one of them.",
            ),
            (
                self.control is not None and self.driver != "linear",
                f'The {self.driver} driver takes no fixed control. Set driver = "linear".',
            ),
            (
                self.driver == "zero" and (self.implicit or self.iterations or self.truncate),
                "The zero driver leaves nothing to solve for and does not discount. Leave out "
                "implicit, iterations and truncate.",
            ),
            (
                self.driver == "zero" and self.variance_threshold,
                "The zero driver has no control to switch off. Leave out variance_threshold.",
            ),
        ]
