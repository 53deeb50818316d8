"""Run all benchmarks, or those named, on an otherwise idle machine."""

import sys

from benchmarks import (
    accuracy,
    books,
    calibration,
    cores,
    large,
    models,
    page,
    pricing,
    reading,
    scale,
    start,
    studies,
    sweeps,
)
from benchmarks.measure import Missing

BENCHMARKS = {
    "date": pricing.one_date,
    "formula": pricing.formula,
    "volatilities": pricing.volatilities,
    "intervals": pricing.intervals,
    "grid": pricing.grid,
    "arrays": pricing.arrays,
    "jumps": models.jumps,
    "assets": models.assets,
    "book": books.large_book,
    "calibration": calibration.against_quantlib,
    "worker": studies.worker_memory,
    "chain": studies.chain,
    "calibrated": studies.calibrated,
    "sweep": sweeps.twelve_estimators,
    "confidence-set": sweeps.size_of_the_set,
    "month": studies.simulated_month,
    "real-chains": accuracy.real_chains,
    "random-options": accuracy.random_options,
    "random-books": books.random_books,
    "start": start.warm_price,
    "preset": pricing.preset,
    "reproduce": studies.reproduce,
    "reading": reading.large_file,
    "large": large.large_run,
    "cores": cores.sixteen_workers,
    "grouping": large.large_grouping,
    "speedup": large.large_speedup,
    "page": page.open_page,
    "growth": scale.growth,
    "throughput": scale.throughput,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"No benchmark is named {min(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
    print("| Benchmark | Measured | Target | Met | From |\n|---|---|---|---|---|")
    for name in names or BENCHMARKS:
        try:
            for figure in BENCHMARKS[name]():
                print(figure, flush=True)
        except Missing as reason:
            print(f"| {name} | skipped | | | {reason} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
