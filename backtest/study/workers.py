"""A run's cluster starts only when there is work for it, so a bad file is refused without one."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from distributed import Client

from backtest.report.live.broadcast import PageEntry
from backtest.store.location import Location
from backtest.study import performance_report
from backtest.study.settings.clusters import Cluster
from cluster import connect
from cluster.progress import say
from cluster.uplink import page_link
from cluster.workers import Workers

_TASKS = ["backtest.study.graph"]


class WorkersOnDemand(ExitStack):
    """The cluster is closed with the context. `client` and `probe` are for `checked_workers`."""

    def __init__(
        self,
        cluster: Cluster,
        out: Location,
        client: Client | None = None,
        probe: Callable[[], None] | None = None,
    ) -> None:
        super().__init__()
        self._cluster, self._out, self._client, self._probe = cluster, out, client, probe
        self._starting: Future[Client] | None = None
        self._workers: Workers | None = None
        self._pages: list[PageEntry] = []
        self._has_begun = bool(client)
        self.is_local = False  # if set, every task runs in this process

    @property
    def is_up(self) -> bool:
        return bool(self._workers or self._client or (self._starting and self._starting.done()))

    @property
    def can_wait(self) -> bool:
        """Whether this process does as well: the workers would be local, and have not started."""
        return self._cluster.is_embedded and not (
            self._has_begun or self._cluster.performance_report
        )

    @property
    def slots(self) -> int:
        return max(self._workers.slots(), 1) if self._workers else 1

    @contextmanager
    def showing(self, page: PageEntry) -> Iterator[None]:
        """The page is on the dashboard as soon as there is one."""
        with page:
            self._pages.append(page)
            if client := self._workers.client if self._workers else self._client:
                page.attach(client)
            try:
                yield
            finally:
                self._pages.remove(page)
                is_own = self._workers and self._workers.client.cluster and not self._client
                page.ends_with_scheduler = bool(is_own)

    def start_early(self) -> None:
        """While the client does other work, start our own workers, or else just the page."""
        if self._has_begun or self._workers or self.is_local:
            return
        self._has_begun = True
        if scheduler := self._cluster.scheduler or self._cluster.scheduler_file:
            self.enter_context(ThreadPoolExecutor(1)).submit(self._show_at, scheduler)
        elif self._cluster.is_embedded:
            preload = ["cluster.worker_start", *_TASKS]
            self._starting = self.enter_context(
                connect.embedded_in_background(
                    self._cluster.workers, preload=preload, security=True
                )
            )

    def ready(self) -> Workers:
        """The first call starts the cluster, or waits for it."""
        if self._workers is None:
            client = self._starting.result() if self._starting else self._client
            checked = self._cluster.checked_workers(
                client, self._probe, () if self._starting else _TASKS
            )
            self._workers = self.enter_context(checked)
            client = self._workers.client
            if file := self._cluster.performance_report:
                self.enter_context(performance_report.recorded(client, file, self._out))
            for page in self._pages:
                page.attach(client)
            with suppress(Exception):
                if self._pages and (link := page_link(client)):
                    say(f"This run:  {link}")
        return self._workers

    def _show_at(self, scheduler: str | Path) -> None:
        """An error here comes again in `ready`, which reports it."""
        with connect.existing(scheduler, self._cluster.tls) as client:
            for page in list(self._pages):
                page.attach(client)
