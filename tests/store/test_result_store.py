"""The store against a model of it in plain arrays, with dates that straddle its chunks."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numcodecs import VLenUTF8, Zstd

from backtest import InputError
from backtest.arrays import taken
from backtest.blocks import split
from backtest.results.lazy import lazy_dataset
from backtest.store import chunks
from backtest.store.chunks import CHUNK_ROWS
from backtest.store.ledger import checksum
from backtest.store.location import Location
from backtest.store.manifest import Manifest
from backtest.store.results import ResultStore, variables_of, write_rows
from backtest.variables import Status

ATTRS = {
    "model": "heston",
    "uncertain_variance": 0,
    "source": "index",
    "adapt": 0,
    "further_levels": [],
}
GROUPS = {
    "quotes": ["date", "expiry", "kind", "strike"],
    "parameters": ["kappa"],
    "bounds": ["price", "upper"],
}
COUNTS = [5, CHUNK_ROWS - 5, 1, 2 * CHUNK_ROWS + 7, 9000, 9000, 3]
DATES = pd.bdate_range("2020-03-27", periods=len(COUNTS)).strftime("%Y-%m-%d").tolist()
ENDS = np.cumsum([0, *COUNTS]).tolist()
ROWS = dict(zip(DATES, map(slice, ENDS, ENDS[1:]), strict=True))
SIZE = ENDS[-1]


def opened(folder):
    return ResultStore(Location(folder), Manifest.read(Location(folder)))


def lazily(store):
    return lazy_dataset(store.rows(store.dates), variables_of(GROUPS, ATTRS), {})


def written(folder, seed):
    """Dates are done, failed and reset in a random order, with saves in between."""
    random, date = np.random.default_rng(seed), np.repeat(np.array(DATES, "datetime64[ns]"), COUNTS)
    table = {"date": date, "expiry": date + np.timedelta64(30, "D"), "strike": random.random(SIZE)}
    table |= {
        "kind": random.choice(["call", "put"], SIZE).astype(object),
        "kappa": random.random(SIZE),
    }
    fields = {"study": {"model": {}, "data": {}}, "input_sha256": {}, "attributes": ATTRS}
    store = ResultStore(Location(folder), Manifest(groups=GROUPS, quotes=SIZE, **fields))

    def put(days, columns):
        raw = {name: chunks.to_raw(name, values) for name, values in columns.items()}
        write_rows(store.place, [(ROWS[day].start, taken(raw, ROWS[day])) for day in days])
        for day in days:
            own = {name: checksum(values[ROWS[day]]) for name, values in raw.items()}
            store.ledger.record(day, ROWS[day], {k: v for k, v in own.items() if k != "status"})

    put(DATES, table)
    table |= {name: np.full(SIZE, np.nan) for name in GROUPS["bounds"]}
    table["status"] = np.zeros(SIZE, "int8")
    steps = zip(random.choice(DATES, 12), random.choice(3, 12), strict=True)
    for day, status in [*steps, (DATES[3], 1), (DATES[4], 1)]:
        table["status"][ROWS[day]] = status
        for name in GROUPS["bounds"]:
            done = random.random(store.count(day))
            table[name][ROWS[day]] = done if status == Status.DONE else np.nan
        put([day], {name: table[name] for name in (*GROUPS["bounds"], "status")})
        store.manifest.failures.pop(day, None)
        store.manifest.failures |= {str(day): "no luck"} if status == Status.FAILED else {}
        if status != Status.DONE:
            store.ledger.forget(day, GROUPS["bounds"])
        if random.random() < 0.5:
            store.ledger.save(store.place)
    store.ledger.save(store.place)
    store.manifest.write(store.folder)
    store.publish()
    return table


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    return folder, written(folder, 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("error")
def test_what_was_put_is_read_here_and_by_plain_xarray(tmp_path, seed):
    table, address = written(tmp_path, seed), tmp_path / "results.zarr"
    plain = [xr.open_zarr(address, consolidated=choice) for choice in (True, False)]
    for found in (lazily(opened(tmp_path)), *plain):
        assert set(found.variables) == set(table)
        for name, values in table.items():
            np.testing.assert_array_equal(found[name].values.astype(values.dtype), values)


ROW = st.integers(-SIZE, SIZE - 1)
SLICE = st.slices(SIZE).filter(
    lambda rows: range(SIZE)[rows] or (rows.step or 1) > 0
)  # xarray's limit


@given(
    ROW | st.lists(ROW, min_size=1, max_size=6) | SLICE,
    st.sampled_from(["upper", "kind", "status", "date"]),
)
def test_a_lazy_variable_is_indexed_as_numpy_does_it(example, key, name):
    folder, table = example
    np.testing.assert_array_equal(
        lazily(opened(folder))[name].variable[key].values, table[name][key]
    )


def test_a_subset_holds_its_rows_once_for_all_variables(example):
    results, mask = lazily(opened(example[0])), np.arange(SIZE) % 2 == 0
    tracemalloc.start()
    subset = results.isel(quote=mask)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2 * 8 * mask.sum()
    for rows, found in ((~mask, results.isel(quote=~mask)), (mask, subset)):
        np.testing.assert_array_equal(found["kappa"], example[1]["kappa"][rows])


def test_a_lazy_dataset_takes_masks_and_offers_dask_chunks(example, client):
    folder, table = example
    results = lazily(opened(folder))
    high = results.isel(quote=results["upper"] > 0.9)["strike"]
    np.testing.assert_array_equal(high, table["strike"][table["upper"] > 0.9])
    total = lazily(opened(folder)).chunk(quote=10_000)["upper"].sum()
    assert client.compute(total.data).result() == pytest.approx(np.nansum(table["upper"]))


@pytest.mark.parametrize("seed", range(12))
def test_no_flipped_bit_or_lost_byte_is_believed(tmp_path, seed):
    table, random = written(tmp_path, 0), np.random.default_rng(seed)
    name = random.choice(["upper", "kind", "date", "strike"])
    file = tmp_path / f"results.zarr/{name}/c/{random.integers(1, 3)}"
    content = bytearray(file.read_bytes())
    content[random.integers(len(content) if seed % 2 else 12)] ^= 1 << random.integers(8)
    file.write_bytes(content[: random.integers(len(content))] if seed % 3 == 0 else content)

    store = opened(tmp_path)
    if damage := store.damage():
        assert set(damage) <= {(date, name) for date in DATES[2:4]}
        with pytest.raises(InputError, match=f"{name} on 2020-0.* does not match its checksum"):
            lazily(store)[name].load()
    else:  # the bit was one that the codec ignores
        np.testing.assert_array_equal(lazily(store)[name], table[name])
    np.testing.assert_array_equal(lazily(store)["kappa"], table["kappa"])


def test_a_listing_shows_the_dates_of_a_missing_chunk(tmp_path):
    written(tmp_path, 0)
    assert opened(tmp_path).missing_chunks() == []
    (tmp_path / "results.zarr/strike/c/1").unlink()
    assert opened(tmp_path).missing_chunks() == [(date, "strike") for date in DATES[2:4]]


@given(st.lists(st.integers(1, 30), min_size=1, max_size=40))
def test_blocks_hold_each_date_once_and_a_further_date_changes_only_the_last(counts):
    blocks = split(counts, quotes=25, dates=6)
    assert [n for block in blocks for n in range(len(counts))[block]] == list(range(len(counts)))
    assert all(
        len(counts[b]) == 1 or (sum(counts[b]) <= 25 and len(counts[b]) <= 6) for b in blocks
    )
    assert split([*counts, 1], quotes=25, dates=6)[: len(blocks) - 1] == blocks[:-1]


@pytest.mark.parametrize(
    ("kinds", "codes"),
    [
        (["put", "", "call", "call"], [2, 0, 1, 1]),
        (["put", "", "call", "cal"], None),
        (["put", "call"], None),
    ],
    ids=["whole", "another word", "too short"],
)
def test_a_chunk_of_kinds_is_decoded_or_counts_as_lost(tmp_path, kinds, codes):
    store, words = Location(tmp_path), np.array(kinds * (CHUNK_ROWS // 4), object)
    (store / chunks.chunk_name("kind", 0)).write(Zstd().encode(VLenUTF8().encode(words)))
    values, lost = chunks.read_noting_losses(store, "kind", slice(0, CHUNK_ROWS))
    assert values.tolist() == (codes or [0] * 4) * (CHUNK_ROWS // 4)
    assert lost == (set() if codes else {0})
