"""How answers reach the page: from a run through its scheduler, and from `backtest view`."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from unittest import mock
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

import pytest

from backtest import RunStopped, open_run, run
from backtest.report.live import observer, standing
from backtest.report.live.answers import FolderPage
from backtest.report.live.broadcast import Broadcast
from backtest.store.location import Location
from cluster import routes, switchboard, viewer
from cluster.board import Reply
from cluster.progress import Standing
from cluster.uplink import Uplink, page_link
from tests.crashes import FULL_DISK, failing_from
from tests.markets import GIVEN, JUMPY, study_of
from tests.page.runs import assert_has_the_statistics, chains, fetched, page_of, study
from tests.processes import wait_for


def quick_study(index, quotes, **sections):
    return study_of(index, quotes, solver={"engine": "pde"}, **GIVEN | sections)


@contextmanager
def on_each_stage(look):
    """`look(stage)` is called in the run's own thread, which waits for it."""
    note = Broadcast.note

    def noting(broadcast, stage):
        is_new = stage.name not in broadcast._stages
        note(broadcast, stage)
        if is_new:
            look(stage)

    with mock.patch.object(Broadcast, "note", noting):
        yield


def test_every_stage_shows_on_the_scheduler_and_in_the_view(client, tmp_path, monkeypatch):
    monkeypatch.setattr(observer, "_BURST_SECONDS", 1000)
    link, seen, views = page_link(client), {}, []

    def answer_of_this_run():
        return (answer := fetched(link)).get("title") == str(tmp_path) and answer

    def look(stage):
        views.extend([] if views else [page_of(tmp_path)])
        seen[stage.name] = wait_for(answer_of_this_run, 10), views[0]()
        if stage.name == "Report":
            seen["click"] = fetched(link, date="2020-10-06"), views[0](date="2020-10-06")

    with on_each_stage(look):
        finished = run(study(chains()), tmp_path, client)
    relayed, direct = seen.pop("click")
    assert relayed["charts"] == direct["charts"]
    stages = ["Read", "Clean", "Fit", "Plan", "Price", "Learn", "Write", "Reduce", "Report"]
    assert list(seen) == stages
    for number, (name, answers) in enumerate(seen.items()):
        for answer in answers:
            assert answer["state"] == "running"
            assert answer["stages"][number]["name"] == name
            assert answer["stages"][number]["is_active"]
            assert bool(answer["small_charts"]) == (name in ("Reduce", "Report"))
    for answer in seen["Report"]:
        assert_has_the_statistics(answer, finished)
        assert "quotes a second" in answer["figures"]

    ended = fetched(link)
    assert (ended["state"], ended["command"]) == ("finished", f"backtest view {tmp_path}")
    assert {"title", "figures", "notes", "charts", "columns"} <= ended.keys()
    assert_has_the_statistics(ended, finished)
    assert "no longer answers clicks" in fetched(link, date="2020-10-06")["problem"]
    assert views[0]()["state"] == "finished"
    assert not (tmp_path / "run.cache/progress").exists()


def test_the_pace_and_the_time_left():
    stages = [Standing("Plan", "blocks", 3, 3), Standing("Price", "dates", 10, 40, 20.0, 5000)]
    found = standing.progress_of(stages, "running", is_fitted=False)
    assert found["figures"] == {"time left": "0:01:00 in Price", "quotes a second": "250"}
    assert [(stage["text"], stage["share"]) for stage in found["stages"][:5]] == [
        *[("done", 1)] * 2,
        ("3 of 3 blocks", 1),
        ("10 of 40 dates", 0.25),
        ("waiting", 0),
    ]


def test_an_open_page_takes_its_share_of_the_time_and_no_more():
    clock, budget, worked = mock.Mock(), observer.CpuBudget(0.01), 0.0
    clock.thread_time.side_effect = lambda: worked
    with mock.patch.object(observer, "time", clock):
        for second in range(1000):
            clock.monotonic.return_value = second
            if budget.is_left:
                with budget.spending():
                    worked += 0.1
    assert worked == pytest.approx(10.5, abs=0.2)


def test_a_page_that_fails_stops_no_run(index, quotes, client, tmp_path):
    link, problems = page_link(client), []

    def look(stage):
        if stage.name == "Report":
            problems.append(wait_for(lambda: "broken" in fetched(link).get("problem", ""), 10))

    with (
        mock.patch.object(standing, "write_stages", side_effect=OSError("broken")),
        mock.patch.object(FolderPage, "answer", side_effect=KeyError("broken")),
        on_each_stage(look),
    ):
        assert not run(quick_study(index, quotes), tmp_path, client).failures
    assert problems


def test_a_stopped_run_shows_as_stopped_and_was_not_read_meanwhile(index, quotes, client, tmp_path):
    def look(stage):
        assert not opened.called

    with (
        mock.patch("backtest.report.live.broadcast.FolderPage", wraps=FolderPage) as opened,
        on_each_stage(look),
        failing_from("results.zarr/upper/c", error=FULL_DISK),
        pytest.raises(RunStopped),
    ):
        run(quick_study(index, quotes), tmp_path, client)
    for answer in (fetched(page_link(client)), page_of(tmp_path)()):
        assert (answer["title"], answer["state"]) == (str(tmp_path), "stopped")
        assert not any(stage["is_active"] for stage in answer["stages"])


@pytest.mark.slow
def test_jumps_and_a_look_ahead_are_shown(index, quotes, client, tmp_path):
    jumps = {name: getattr(JUMPY, name) for name in ("intensity", "jump_mean", "jump_sd")}
    model = GIVEN["model"] | jumps | {"name": "bates"}
    run(quick_study(index, quotes, model=model), tmp_path / "bates", client)
    answer = page_of(tmp_path / "bates")()
    assert_has_the_statistics(answer, open_run(tmp_path / "bates"))
    found = {chart["title"]: chart["columns"]["value"] for chart in answer["small_charts"]}
    assert (set(found["intensity, in force"]), answer["alerts"]) == ({JUMPY.intensity}, [])

    ahead = study_of(index, quotes, model={"window": "full"}, solver={"engine": "pde"})
    (alert,) = page_of(run(ahead, tmp_path / "ahead", client).folder)()["alerts"]
    assert alert.startswith('These results look ahead: window = "full"')


def test_a_slow_answer_holds_up_no_click(client):
    link, released, is_asked = page_link(client), threading.Event(), threading.Event()
    summary = {"title": "slow", "state": "running"}

    def answer(question):
        if "date" not in question and question:
            is_asked.set()
            released.wait(30)
        return Reply(summary | dict(question))

    uplink = Uplink(client, lambda: summary, answer)
    try:
        wait_for(lambda: fetched(link)["title"] == "slow", 10)
        threading.Thread(target=fetched, args=[link], kwargs={"band": "slow"}).start()
        assert is_asked.wait(10)
        assert fetched(link, date="today")["date"] == "today"
    finally:
        released.set()
        uplink.close(with_scheduler=False)


class Line:
    is_closed = False

    def closed(self):
        return self.is_closed


def test_the_scheduler_keeps_few_runs_and_calls_no_dead_one_running(monkeypatch):
    monkeypatch.setattr(switchboard, "LISTEN_SECONDS", 0)

    async def check():
        board, line = switchboard.Switchboard(), Line()
        assert (await board.ask({})).summary["state"] == "none"
        for name in map(str, range(30)):
            await board.end(Line(), name, {"title": name, "state": "finished"}, "", False)
        picture = [0, {"version": "1", "alerts": ["It looks ahead."]}, '{"charts": []}']
        await board.listen(line, "killed", {"title": "29", "state": "running"}, picture)
        line.is_closed = True
        kept = json.loads((await board.ask({"run": "killed"})).text())
        assert (kept["state"], kept["charts"]) == ("out of reach", [])
        assert kept["alerts"] == ["It looks ahead."]
        await board.listen(Line(), "cut off", {"title": "other", "state": "running"}, None)
        monkeypatch.setattr(switchboard, "_SILENT_SECONDS", 0)
        summary = (await board.ask({})).summary
        assert (summary["run"], summary["state"]) == ("cut off", "out of reach")
        assert list(summary["runs"]) == [*map(str, range(20, 29)), "killed", "cut off"]

    asyncio.run(check())


@pytest.fixture
def link(finished):
    """Of a viewer in this process."""
    sockets, link = viewer.bind(0)
    assert [bound.getsockname()[0] for bound in sockets] == ["127.0.0.1"]
    loop = asyncio.new_event_loop()
    serving = loop.create_task(viewer.serve(sockets, FolderPage(Location(finished.folder)).answer))

    def serve():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(serving)
        loop.close()

    (thread := threading.Thread(target=serve)).start()
    yield link
    loop.call_soon_threadsafe(serving.cancel)
    thread.join()


def test_the_viewer_answers_only_under_its_own_names(link, finished):
    with urlopen(Request(f"{link}.json", headers={"Host": "localhost:9000"})) as response:
        assert_has_the_statistics(json.load(response), finished)
    for host in ("example.com", "127.0.0.1.example.com"):
        for address in (link, f"{link}.json"):
            with pytest.raises(HTTPError, match="403"):
                urlopen(Request(address, headers={"Host": host}))


def status_under(host, address):
    try:
        with urlopen(Request(address, headers={"Host": host})) as response:
            return response.status
    except HTTPError as error:
        return error.code


def test_the_schedulers_page_answers_only_under_its_own_names(client, monkeypatch):
    hosts = ["localhost:9", "[::1]:9", "hub.example.org", "127.0.0.1.example.org", "192.0.2.1"]
    for address in (page_link(client), f"{page_link(client)}.json"):
        monkeypatch.delenv("BACKTEST_PAGE_HOSTS", raising=False)
        assert [status_under(host, address) for host in hosts] == [200, 200, 403, 403, 403]
        monkeypatch.setenv("BACKTEST_PAGE_HOSTS", "proxy, Hub.example.org")
        assert [status_under(host, address) for host in hosts] == [200, 200, 200, 403, 403]


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid(), reason="needs root on Linux")
def test_the_page_is_closed_to_the_machines_other_users(link, client, monkeypatch):
    def status_for(user, address):
        fetch = (
            "import encodings.idna, http.client, os, sys; os.setuid(int(sys.argv[1])); "
            "page = http.client.HTTPConnection(sys.argv[2]); page.request('GET', '/backtest'); "
            "print(page.getresponse().status)"
        )
        place = urlsplit(address).netloc
        return int(subprocess.check_output([sys.executable, "-c", fetch, str(user), place]))

    for address in (link, page_link(client)):
        assert [status_for(user, address) for user in (0, 65534)] == [200, 403]
    monkeypatch.setattr(os, "getuid", lambda: 65534)
    assert [status_for(user, link) for user in (65533, 65534)] == [403, 200]


def test_a_dashboard_beyond_loopback_has_its_machines_names_too():
    hosts = ["192.0.2.1", "[2001:db8::1]", socket.gethostname().lower(), "192.0.2.1.example.org"]
    assert [routes._is_own_host(host, on_loopback=False) for host in hosts] == [1, 1, 1, 0]


def test_nonsense_in_a_question_gets_the_defaults(link):
    assert fetched(link, band="?", days="-1", window="0")["columns"] == fetched(link)["columns"]
    assert fetched(link, date="../..")["caption"] == "The run has no such date."


def test_the_command_refuses_another_folder_and_a_port_in_use(command, finished, tmp_path):
    status, _, said = command("view", tmp_path)
    assert (status, said.count("\n")) == (2, 1)
    assert "is not a run folder" in said
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, said = command("view", finished.folder, "--port", taken.getsockname()[1])
    assert (status, said.count("\n")) == (2, 1)
    assert "Give another --port" in said
