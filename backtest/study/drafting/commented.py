"""A drafted study as TOML, with a comment on each key."""

import os
import textwrap
from pathlib import Path

from backtest.market.table import toml
from backtest.study.drafting.draft import Draft

# In the order of the file. A key with an example is shown even if it is not set, as a comment.
_KEYS: dict[str, dict[str, tuple[str, object]]] = {
    "data": {
        "index": ("closes and realised variances, or bars; else the quotes' spot", "index.csv"),
        "quotes": ("see how they are read: backtest inspect FILE --as quotes", "quotes.csv"),
        "rates": ("a file, or a continuous rate; else the quotes' own", 0.03),
        "dividends": ('a file, a yield or "parity"; else the quotes\' own, or forwards', 0.02),
    },
    "market": {"calendar": ('an exchange\'s code or "24/7"; else Monday to Friday', "XNYS")},
    "index": {
        "symbol": ("rows of other underlyings are left out", None),
        "estimator": ("the file has closes alone; bars measure the variance better", None),
    },
    "quotes": {"symbol": ("rows of other underlyings are left out", None)},
    "select": {
        "contracts": ('"atm" or "hold" take one call and one put a date', None),
        "every": ('"day", "week" or "month"', "week"),
        "days": ("to expiry", [30, 365]),
    },
    "model": {
        "source": ('"quotes" calibrates to earlier chains; "index" estimates from it', None),
        "name": ("adds jumps", "bates"),
    },
    "uncertainty": {
        "level": ("of the confidence ellipsoid, and of every band", None),
        "adapt": ("adds the conformal band, a forecast from earlier quotes", None),
    },
    "solver": {"engine": ('"bsde" simulates, and stores its paths', None)},
}


def study_text(draft: Draft, folder: Path) -> str:
    """For a file in `folder`, to which its paths are relative."""
    lines = ["# Written by `backtest init`. Paths are relative to this file."]
    for problem in draft.missing:
        lines += ["#", *_comment(f"TO DO: {problem}")]
    for section, keys in _KEYS.items():
        given, rows = draft.sections.get(section, {}), []
        for key, (comment, example) in keys.items():
            if key in given:
                rows.append(f"{key} = {toml(_portable(given[key], folder))}".ljust(28) + "  # ")
            elif example is not None:
                rows.append(f"# {key} = {toml(example)}".ljust(28) + "  # ")
            else:
                continue
            rows[-1] += comment
        if rows:
            lines += ["", f"[{section}]", *rows]
    return "\n".join(lines) + "\n"


def _portable(value: object, folder: Path) -> object:
    if isinstance(value, list):
        return [_portable(item, folder) for item in value]
    if not isinstance(value, Path):
        return value
    path, folder = value.resolve(), folder.resolve()
    is_related = path.parts[:2] == folder.parts[:2]
    return Path(os.path.relpath(path, folder) if is_related else path).as_posix()


def _comment(text: str) -> list[str]:
    """A message may quote a file's cells, which must not end the comment or break the TOML."""
    lines = ["".join(c if c.isprintable() else " " for c in line) for line in text.split("\n")]
    wrapped = textwrap.wrap(lines[0], 96, break_long_words=False, break_on_hyphens=False)
    return [f"# {line}".rstrip() for line in (*wrapped, *lines[1:])]
