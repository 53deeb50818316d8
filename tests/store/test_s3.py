"""How the replies of S3 stores are read. Real ones are in `tests/testbed` and `test_clusters`."""

import itertools
from unittest import mock

import pytest
from botocore.exceptions import ClientError, EndpointConnectionError
from s3fs.errors import translate_boto_error

from backtest import RunStopped
from backtest.store import s3

URL, SILENCE = "s3://bucket/run.lock", EndpointConnectionError(endpoint_url="nowhere")


def reply(status, code):
    response = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return translate_boto_error(ClientError(response, "PutObject"))


@pytest.fixture
def store(monkeypatch):
    """Time passes only in sleeps."""
    system, clock = mock.Mock(), mock.Mock(now=1.0)
    clock.monotonic = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    system.split_path.return_value, system.clock = ("bucket", "run.lock", None), clock
    monkeypatch.setattr(s3, "_system", lambda: system)
    monkeypatch.setattr(s3, "time", clock)
    monkeypatch.setattr(s3, "RETRIER", s3._Retrier())
    return system


@pytest.mark.parametrize(
    "refusal", [reply(412, "PreconditionFailed"), reply(409, "ConditionalRequestConflict")]
)
def test_a_refused_swap_goes_by_its_status_and_is_read_back(store, refusal):
    store.call_s3.side_effect = refusal
    store.cat_file.side_effect = [b"theirs", b"mine"]
    assert not s3.swap(URL, None, b"mine")
    assert s3.swap(URL, None, b"mine")  # an earlier try got through, and its answer was lost


def test_a_store_that_ignores_conditions_is_noticed(store):
    assert not s3.heeds_conditions("s3://bucket")
    refusal = reply(412, "PreconditionFailed")
    store.call_s3.side_effect = [{}, refusal, reply(501, "NotImplemented"), {}]
    assert not s3.heeds_conditions("s3://bucket")
    store.call_s3.side_effect = [{}, refusal, refusal, {}]
    assert s3.heeds_conditions("s3://bucket")


def test_a_wrong_endpoint_or_key_fails_within_seconds(store):
    for error in (SILENCE, reply(403, "AccessDenied")):
        store.cat_file.side_effect = error
        with pytest.raises(OSError, match=r"does not answer|AccessDenied"):
            s3.read(URL)
    assert store.clock.now < 10


@pytest.mark.parametrize("error", [SILENCE, reply(503, "SlowDown"), TimeoutError()])
def test_a_store_that_has_answered_is_waited_for_once(store, error, capsys):
    store.cat_file.side_effect = itertools.chain(
        [b"1", *[error] * 40, b"2"], itertools.repeat(error)
    )
    assert (s3.read(URL), s3.read(URL)) == (b"1", b"2")
    assert capsys.readouterr().err.count("Waiting for the store") == 1
    start = store.clock.now
    for _ in range(3):
        with pytest.raises(OSError, match="does not answer"):
            s3.read(URL)
    assert s3.PATIENCE < store.clock.now - start < s3.PATIENCE + 10


def test_a_write_is_not_tried_again_once_the_lock_is_lost(store):
    store.pipe_file.side_effect = SILENCE
    with pytest.raises(RunStopped):
        s3.write(URL, b"late", mock.Mock(side_effect=[None, RunStopped]))
    assert store.pipe_file.call_count == 1
