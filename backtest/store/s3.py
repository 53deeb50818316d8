"""Files in an S3 bucket. A store that falls silent is waited for."""

import itertools
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import fsspec

from backtest.errors import InputError
from backtest.messages import tell
from backtest.store.disk import draft_name

T = TypeVar("T")

AT_ONCE = 32  # requests
PATIENCE = 300  # seconds of silence, from a store that has answered before
_FIRST_PATIENCE, _SECONDS_BEFORE_NOTICE, _LONGEST_PAUSE = 4, 4, 2.0
_CONDITION_FAILED = (404, 409, 412)  # stores agree on the status, and not on the text
_BUSY, _NOT_IMPLEMENTED = (408, 429, 500, 502, 503, 504), 501
_GARBLED = ("RequestTimeout", "IncompleteBody", "XAmzContentSHA256Mismatch")


class _Retrier:
    """Retries requests while the store is silent. All threads share one deadline."""

    def __init__(self) -> None:
        self._patience: float = _FIRST_PATIENCE
        self._silent_since: float | None = None
        self._has_said = False

    def request(self, send: Callable[[], T], confirm: Callable[[], None] | None = None) -> T:
        """The libraries do not retry, because each try of a write must be confirmed anew."""
        with self.until_interrupted():
            for tries in itertools.count():
                if confirm:
                    confirm()
                start = time.monotonic()
                try:
                    answer = send()
                    break
                except Exception as error:
                    if not _is_transient(error):
                        self._note_answer()
                        raise
                    if not self._is_worth_waiting(start) and tries:
                        raise OSError(f"the store does not answer ({error})") from error
                time.sleep(min(0.1 * 2**tries, _LONGEST_PAUSE))
        self._note_answer()
        return answer

    @contextmanager
    def until_interrupted(self) -> Iterator[None]:
        """After Ctrl-C, the last save and the other threads do not wait for minutes."""
        try:
            yield
        except KeyboardInterrupt:
            self._patience = 0
            raise

    def _note_answer(self) -> None:
        self._patience, self._silent_since, self._has_said = PATIENCE, None, False

    def _is_worth_waiting(self, asked: float) -> bool:
        since = self._silent_since = self._silent_since or asked
        silence = time.monotonic() - since
        if _SECONDS_BEFORE_NOTICE < silence < self._patience and not self._has_said:
            self._has_said = True
            tell(f"Waiting for the store, {PATIENCE} s at most.")
        return silence < self._patience


RETRIER = _Retrier()


def read(url: str) -> bytes | None:
    try:  # s3fs would otherwise ask for the size first
        return bytes(RETRIER.request(partial(_system().cat_file, url, max_concurrency=1)))
    except FileNotFoundError:
        return None


def write(url: str, content: bytes, confirm: Callable[[], None]) -> None:
    RETRIER.request(partial(_system().pipe_file, url, content), confirm)


def swap(url: str, old: bytes | None, new: bytes | None) -> bool:
    """By a conditional request. One whose answer was lost may have succeeded, so read it back."""
    change = partial(_call, "put_object", url, Body=new)
    if new is None:
        change = partial(_call, "delete_object", url)
    try:
        if old is None:
            change(IfNoneMatch="*")
            return True
        tag = _call("head_object", url)["ETag"]
        if read(url) != old:
            return False
        change(IfMatch=tag)
    except OSError as error:
        if _status(error) in _CONDITION_FAILED:
            return read(url) == new
        if _status(error) != _NOT_IMPLEMENTED:
            raise
        change()
    return True


def heeds_conditions(folder: str) -> bool:
    """Some stores carry out a conditional write whatever the condition, or do not know it."""
    with _trial_file(folder) as url:
        for unmet in ({"IfNoneMatch": "*"}, {"IfMatch": f'"{uuid.uuid4().hex}"'}):
            try:
                _call("put_object", url, Body=b"", **unmet)
                return False
            except OSError as error:
                if _status(error) == _NOT_IMPLEMENTED:
                    return False
                if _status(error) not in _CONDITION_FAILED:
                    raise
    return True


def remove(url: str, confirm: Callable[[], None]) -> None:
    """One file. `rm` would read the name as a pattern."""
    RETRIER.request(partial(_system().rm_file, url), confirm)


def exists(url: str) -> bool:
    return bool(RETRIER.request(partial(_system().exists, url)))


def stamps(url: str) -> dict[str, tuple[int, object]]:
    """For a file, its own under the empty name."""
    root = url.removeprefix("s3://")
    found = RETRIER.request(partial(_system().find, root, detail=True))
    return {name[len(root) + 1 :]: (file["size"], file.get("ETag")) for name, file in found.items()}


def clock(folder: str) -> float:
    """The time at the store, to a second."""
    with _trial_file(folder) as url:
        return float(_call("head_object", url)["LastModified"].timestamp())


@contextmanager
def _trial_file(folder: str) -> Iterator[str]:
    url = f"{folder}/{draft_name('trial')}"
    _call("put_object", url, Body=b"")
    try:
        yield url
    finally:
        _call("delete_object", url)


def _call(method: str, url: str, **arguments: Any) -> Any:
    system = _system()
    bucket, key, _ = system.split_path(url)
    return RETRIER.request(partial(system.call_s3, method, Bucket=bucket, Key=key, **arguments))


def _system() -> Any:
    users = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    config = {"max_pool_connections": AT_ONCE} | users | {"retries": {"total_max_attempts": 1}}
    try:
        system = fsspec.filesystem("s3", use_listings_cache=False, config_kwargs=config)
    except ImportError as error:
        raise InputError("A run folder on S3 needs s3fs. Install the extra `s3`.") from error
    system.retries = 1
    return system


def _is_transient(error: Exception) -> bool:
    from botocore.exceptions import ConnectionError as NoConnection
    from botocore.exceptions import IncompleteReadError
    from s3fs.core import S3_RETRYABLE_ERRORS

    broken = (NoConnection, ConnectionError, IncompleteReadError, *S3_RETRYABLE_ERRORS)
    code = _reply(error).get("Error", {}).get("Code")
    return isinstance(error, broken) or code in _GARBLED or _status(error) in _BUSY


def _status(error: Exception) -> int | None:
    return _reply(error).get("ResponseMetadata", {}).get("HTTPStatusCode")


def _reply(error: Exception) -> dict[str, Any]:
    """s3fs raises an OSError from botocore's error, which has the store's reply."""
    return getattr(error.__cause__, "response", None) or {}
