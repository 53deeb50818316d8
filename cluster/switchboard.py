"""In the scheduler: pass the page's questions to the runs, and keep the last that each has said.

The scheduler cannot see a run's folder. So each run keeps calling `listen` from its `Uplink`, and
hands in the answer to one question as it asks for the next.
"""

import asyncio
import itertools
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from distributed.comm.core import Comm

from cluster.board import Question, Reply

LISTEN_SECONDS, WATCHED_SECONDS = 4.0, 5.0
_ANSWER_SECONDS, _SILENT_SECONDS, _FAREWELL_SECONDS = 10.0, 12.0, 1.5
_PAST_RUNS_KEPT, _MOST_QUESTIONS = 10, 16
_NO_RUN = {"title": "No backtest has started on this scheduler.", "state": "none"}


@dataclass
class _Run:
    comm: Comm
    summary: dict[str, Any]
    picture: Reply = field(default_factory=lambda: Reply({}))  # the last of the whole run
    heard: float = 0.0
    has_ended: bool = False
    questions: deque[tuple[int, Question]] = field(default_factory=deque)
    answers: dict[int, asyncio.Future[Reply | None]] = field(default_factory=dict)
    is_asked: asyncio.Event = field(default_factory=asyncio.Event)
    is_fetched: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_live(self) -> bool:
        is_silent = time.monotonic() - self.heard > _SILENT_SECONDS
        return not (self.has_ended or is_silent or self.comm.closed())

    @property
    def state(self) -> str:
        return self.summary["state"] if self.is_live or self.has_ended else "out of reach"

    @property
    def precedence(self) -> tuple[bool, bool]:
        """Live runs come first, and an overview of several runs before any one of them."""
        return self.is_live, self.is_live and bool(self.summary.get("is_overview"))

    def keep(self, reply: Reply) -> None:
        if reply.drawing and "version" in reply.summary:
            self.picture = reply


class Switchboard:
    def __init__(self) -> None:
        self._runs: dict[str, _Run] = {}
        self._numbers = itertools.count()

    async def listen(
        self, comm: Comm, name: str, summary: dict[str, Any], answer: list[Any] | None
    ) -> tuple[int, Question] | None:
        """Returns the next question and its number, or None if none comes for a while."""
        run = self._run(name, comm, summary)
        if not run.has_ended:
            run.comm, run.summary, run.heard = comm, summary, time.monotonic()
        if answer:
            number, *parts = answer
            if not run.has_ended:
                run.keep(Reply(*parts))
            if waiting := run.answers.pop(number, None):
                waiting.set_result(Reply(*parts))
        if not run.questions:
            run.is_asked.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(run.is_asked.wait(), LISTEN_SECONDS)
        return run.questions.popleft() if run.questions else None

    async def end(
        self, comm: Comm, name: str, summary: dict[str, Any], drawing: str, lingers: bool
    ) -> None:
        """A run `lingers` if the scheduler closes with it, so that an open page gets its end."""
        run = self._run(name, comm, summary)
        run.summary, run.has_ended = summary, True
        run.keep(Reply(summary, drawing))
        run.questions.clear()
        run.is_asked.set()
        while run.answers:
            run.answers.popitem()[1].set_result(None)
        if lingers:
            run.is_fetched.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(run.is_fetched.wait(), _FAREWELL_SECONDS)

    async def ask(self, question: Question) -> Reply:
        """Ask the run that the question names, or else the latest of the highest `precedence`."""
        if not self._runs:
            return Reply(_NO_RUN)
        name = question.get("run", "")
        if name not in self._runs:
            name = max(reversed(self._runs), key=lambda name: self._runs[name].precedence)
        run = self._runs[name]
        reply = await self._answer(run, question) or self._kept(run, question)
        runs = {
            key: f"{other.summary['title']} ({other.state})" for key, other in self._runs.items()
        }
        return reply._replace(summary=reply.summary | {"run": name, "runs": runs})

    async def _answer(self, run: _Run, question: Question) -> Reply | None:
        if not run.is_live or len(run.answers) >= _MOST_QUESTIONS:
            return None
        number = next(self._numbers)
        answer = run.answers[number] = asyncio.get_running_loop().create_future()
        run.questions.append((number, question))
        run.is_asked.set()
        deadline = time.monotonic() + _ANSWER_SECONDS
        while not answer.done() and run.is_live and time.monotonic() < deadline:
            await asyncio.wait([answer], timeout=0.5)
        run.answers.pop(number, None)
        with suppress(ValueError):  # the run has taken it
            run.questions.remove((number, question))
        return answer.result() if answer.done() else None

    def _kept(self, run: _Run, question: Question) -> Reply:
        """The reply from what the run last said, for when it does not answer."""
        if run.is_live:
            problem = "The run's client is slow to answer."
        elif run.has_ended:
            problem = "The run has left this scheduler, so the page no longer answers clicks."
        else:
            problem = "The run's client is gone or cut off. The page shows what it last said."
        earlier, drawing = run.picture
        summary = earlier | run.summary | {"state": run.state, "is_live": run.is_live}
        summary["figures"] = earlier.get("figures", {}) | run.summary.get("figures", {})
        summary["problem"] = problem
        if "date" in question:
            return Reply(summary)
        run.is_fetched.set()
        return Reply(summary, "" if question.get("have") == earlier.get("version") else drawing)

    def _run(self, name: str, comm: Comm, summary: dict[str, Any]) -> _Run:
        """A new run takes the place of past ones with its title, and of the oldest."""
        if name not in self._runs:
            past = [key for key, run in self._runs.items() if not run.is_live]
            for key in past:
                is_old = key not in past[-_PAST_RUNS_KEPT:]
                if is_old or self._runs[key].summary["title"] == summary["title"]:
                    del self._runs[key]
            self._runs[name] = _Run(comm, summary)
        return self._runs[name]
