"""Draw the README's picture.

After `backtest demo --chains`: python docs/developers/demo_picture.py [DIR]
"""

import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.dates import DateFormatter
from PIL import Image

import backtest

BLUE, ORANGE, PINK, GREY = "#0072b2", "#d55e00", "#cc79a7", "#555555"

run = backtest.open_run(sys.argv[1] if sys.argv[1:] else "demo-chains")
quotes = run.results.to_dataframe()
covered = 100 * quotes.groupby("date")[["covered", "adapted_covered"]].mean()
calls = quotes.query("kind == 'call'").eval("time = abs(maturity - 0.25)")
calls = calls.eval("distance = abs(strike - spot)").sort_values(["date", "time", "distance"])
central = calls.drop_duplicates("date").set_index("date")
volatility = 100 * central[["lower_iv", "mid_iv", "upper_iv"]]

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 4.8), layout="constrained")
figure.suptitle("A simulated year with a crash", x=0.01, ha="left", weight="bold")
lower, mid, upper = (volatility[name] for name in volatility)
top.fill_between(mid.index, lower, upper, color=BLUE, alpha=0.3, lw=0, label="bounds")
top.plot(mid, color="black", lw=1, label="market, at the money and three months out")
top.plot(mid[central["covered"] == 0], "x", color=ORANGE, mew=2, label="missed")
top.set(ylabel="Implied volatility (%)")
top.legend(loc="upper left", frameon=False)

for name, label, colour in (
    ("adapted_covered", "conformal band", PINK),
    ("covered", "bounds", BLUE),
):
    bottom.plot(covered[name], color=colour, lw=1.2, label=f"{label}: {quotes[name].mean():.0%}")
bottom.axhline(95, color=GREY, linestyle=":", label="level: 95%")
bottom.set(ylabel="Whole chain covered (%)")
bottom.legend(loc="lower left", frameon=False, ncols=3, columnspacing=1)
bottom.xaxis.set_major_formatter(DateFormatter("%b %Y"))
for axes in (top, bottom):
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.01)
figure.align_ylabels()

figure.savefig(buffer := io.BytesIO(), dpi=110)
Image.open(buffer).convert("RGB").quantize(128).save(Path(__file__).parents[1] / "demo.png")
