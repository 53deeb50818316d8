"""The two bands that a date's task prices."""

from backtest.bands.declaration import Band

BOUNDS = Band(
    name="bounds",
    prefix="",
    label="bounds",
    role="model",
    colour="#0072b2",
    marker="o",
    note="The parameters may move within their ellipsoid.",
)
FORMULA_OPTIMAL = Band(
    name="formula",
    prefix="formula_",
    label="formula-optimal interval",
    role="model",
    colour="#d55e00",
    marker="s",
    note="The parameters are held at one point of their ellipsoid.",
)
