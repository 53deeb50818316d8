"""In a run's client: answer the questions that the scheduler's page passes on.

It has threads and connections of its own, so nothing in it can fail or hold up the run.
"""

import asyncio
import threading
import time
import uuid
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from distributed import Client
from distributed.comm.core import Comm, connect
from distributed.core import send_recv

from cluster.board import PAGE, Question, Reply
from cluster.switchboard import LISTEN_SECONDS, WATCHED_SECONDS

_LINES = 2  # so that a click does not wait for the rest of the page
_CALL_SECONDS, _CLOSE_SECONDS = LISTEN_SECONDS + 30, 3.0


def page_link(client: Client) -> str | None:
    """None unless the scheduler has the page."""
    if client.get_metadata([PAGE, "mounted"], False):
        return f"{client.dashboard_link.removesuffix('status')}{PAGE}"
    return None


class Uplink:
    """`summary` is sent every few seconds, and must be cheap. `answer` runs only for the page."""

    def __init__(
        self,
        client: Client,
        summary: Callable[[], dict[str, Any]],
        answer: Callable[[Question], Reply],
    ) -> None:
        assert client.scheduler
        self._address, self._security = client.scheduler.address, client.connection_args
        self._summary, self._answer, self._name = summary, answer, uuid.uuid4().hex
        self._last_question: Question = {}
        self._last_asked, self._is_open = -float("inf"), True
        for _ in range(_LINES):
            _in_background(self._serve)

    def close(self, with_scheduler: bool) -> None:
        """Leave a last picture, if anyone could see it. This waits for a few seconds at most."""
        self._is_open = False
        ending = _in_background(lambda: self._end(with_scheduler))
        if self._is_watched or not with_scheduler:
            ending.join(_CLOSE_SECONDS)

    @property
    def _is_watched(self) -> bool:
        return time.monotonic() - self._last_asked < WATCHED_SECONDS

    async def _serve(self) -> None:
        while self._is_open:
            with suppress(Exception):
                comm = await self._connected()
                try:
                    if not await _call(comm, "get_metadata", keys=[PAGE], default=None):
                        return
                    await self._listen(comm)
                finally:
                    comm.abort()
            await asyncio.sleep(1)

    async def _listen(self, comm: Comm) -> None:
        answer = None
        while self._is_open:
            said = {"name": self._name, "summary": self._summary(), "answer": answer}
            answer = None
            if asked := await _call(comm, f"{PAGE}_listen", **said):
                number, question = asked
                self._last_asked = time.monotonic()
                if "date" not in question:
                    self._last_question = question
                answer = [number, *self._reply(question)]

    async def _end(self, with_scheduler: bool) -> None:
        """The end is told first, since the last picture may take too long."""
        comm = await self._connected()
        try:
            if await _call(comm, "get_metadata", keys=[PAGE], default=None):
                end = {"op": f"{PAGE}_end", "name": self._name}
                await _call(comm, **end, summary=self._summary(), drawing="", lingers=False)
                if self._is_watched or not with_scheduler:
                    last = self._reply({**self._last_question, "have": ""})
                    await _call(comm, **end, **last._asdict(), lingers=with_scheduler)
        finally:
            comm.abort()

    def _reply(self, question: Question) -> Reply:
        try:
            return self._answer(question)
        except Exception as error:
            return Reply(self._summary() | {"problem": f"{type(error).__name__}: {error}"})

    async def _connected(self) -> Comm:
        return await connect(self._address, timeout=_CLOSE_SECONDS, **self._security)


async def _call(comm: Comm, op: str, **arguments: Any) -> Any:
    return await asyncio.wait_for(send_recv(comm, op=op, **arguments), _CALL_SECONDS)


def _in_background(work: Callable[[], Coroutine[Any, Any, None]]) -> threading.Thread:
    def attempt() -> None:
        with suppress(Exception):
            asyncio.run(work())

    thread = threading.Thread(target=attempt, name="backtest-page", daemon=True)
    thread.start()
    return thread
