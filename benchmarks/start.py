"""The whole command `backtest price`, with its kernels already compiled."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import Figure, Missing, seconds

RELEASED = "aa08d29"
PROJECT = Path(__file__).parent.parent
PRICE = """price --spot 100 --strike 100 --maturity 1 --variance 0.04 --kappa 5 --theta 0.04
    --sigma 0.5 --rho -0.7 --sd-kappa 0.5 --sd-beta 0.01"""


def price_from(folder: Path | str) -> None:
    """`python -m` takes the package from its working directory."""
    command = [sys.executable, "-m", "backtest", *PRICE.split()]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def warm_price() -> Iterator[Figure]:
    archive = subprocess.run(["git", "archive", RELEASED], cwd=PROJECT, capture_output=True)
    if archive.returncode:
        raise Missing("needs the project's git history")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        released, ours = (seconds(partial(price_from, place)) for place in (folder, PROJECT))
    source = f"{ours:.2f} s against {released:.2f} s"
    yield Figure(
        f"backtest price, against {RELEASED}", ours / released, "times", source, at_most=0.5
    )
