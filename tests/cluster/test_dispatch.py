import operator
import os
import time
import uuid
from functools import partial
from unittest import mock

import dask.config
import pytest

from cluster import connect
from cluster.dispatch import Dispatcher, Job, Place, cause_of
from cluster.errors import ClusterError
from cluster.workers import Workers


def job(name, function, *given, **keys):
    return Job(kind="test", name=str(name), function=partial(function, *given), **keys)


def ended(client, jobs, place=lambda _: Place.CLUSTER, then=()):
    """In the order in which they end. Those of `then` are added after the first."""
    workers, order = Workers(client, patience=60), []
    dispatcher, then = Dispatcher(lambda: workers, place), list(then)
    for each in jobs:
        dispatcher.add(each)
    while dispatcher.backlog.total():
        order += dispatcher.round()
        while order and then:
            dispatcher.add(then.pop(0))
    dispatcher.close()
    return order


def test_a_job_that_raises_stops_no_other(client):
    one, bad, three = jobs = [job(text, int, text) for text in ("1", "x", "3")]
    ended(client, jobs)
    assert (one.result, three.result, cause_of(bad.error)[:10]) == (1, 3, "ValueError")


def test_a_result_that_stays_is_made_once_and_never_fetched(client):
    needs = [job(name, uuid.uuid4, stays=True) for name in "ab"]
    users = [job(n, str, needs=[needs[n // 40]]) for n in range(80)]
    ended(client, [needs[0], *users[:40], needs[1], *users[40:]])
    assert len({user.result for user in users}) == 2
    assert [need.result for need in needs] == [None, None]


@pytest.mark.parametrize("places", [[Place.CLUSTER], list(Place)])
def test_a_chain_longer_than_the_window_gets_each_result_and_none_for_a_failure(client, places):
    def next_number(n, before):
        return 1 / 0 if n == 70 else (before or 0) + 1

    chain = [job(0, int)]
    for n in range(1, 100):
        chain.append(job(n, next_number, n, needs=chain[-1:]))
    ended(client, chain, lambda each: places[int(each.name) // 9 % len(places)])
    assert [each.name for each in chain if each.error] == ["70"]
    assert (chain[69].result, chain[-1].result) == (69, 29)


def test_dask_knows_the_dependencies_before_the_first_job_has_ended(client):
    def dependencies(dask_scheduler):
        tasks = dask_scheduler.tasks.values()
        return {t.key[1]: [d.key[1] for d in t.dependencies] for t in tasks if "test-" in t.key[0]}

    first, workers = job("first", time.sleep, 1), Workers(client)
    dispatcher = Dispatcher(lambda: workers)
    for each in (first, job("second", operator.not_, needs=[first])):
        dispatcher.add(each)
    assert dispatcher.round() == []
    assert client.run_on_scheduler(dependencies)["second"] == ["first"]
    dispatcher.close()


def test_an_urgent_job_overtakes_those_that_wait(client):
    urgent = job("urgent", int, is_urgent=True)
    order = ended(client, [job(n, time.sleep, 0.05) for n in range(60)], then=[urgent])
    assert (len(order), order.index(urgent) < 30) == (61, True)


@pytest.mark.slow
def test_only_the_job_that_kills_workers_is_blamed():
    jobs = [job(n, time.sleep, 0.01) for n in range(8)]
    jobs.insert(2, killer := job("killer", os._exit, 1))
    jobs.append(after := job("after", repr, needs=[killer]))
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"})
    with impatient, connect.embedded(1) as client:
        assert len(ended(client, jobs)) == 10
    assert ([each for each in jobs if each.error], after.result) == ([killer], "None")
    assert "kills every worker" in cause_of(killer.error)


def test_a_worker_with_another_version_is_refused(processes, tmp_path):
    (tmp_path / "numba-0.1.dist-info").mkdir()
    (tmp_path / "numba-0.1.dist-info/METADATA").write_text("Name: numba\nVersion: 0.1\n")
    processes.scheduler()
    processes.worker(PYTHONPATH=str(tmp_path))
    with (
        connect.existing(processes.address) as client,
        pytest.raises(ClusterError, match=r"has numba 0.1 \(here"),
    ):
        Workers(client, packages=["numpy", "numba"]).wait()


def test_a_pause_in_which_no_worker_was_needed_does_not_count_as_waiting(client):
    workers, clock = Workers(client, patience=60), time.monotonic
    workers.wait()
    with (
        mock.patch.object(client, "nthreads", return_value={}),
        mock.patch("cluster.workers.time") as later,
    ):
        later.monotonic.return_value = clock() + 1000
        assert workers.slots() == 0
        later.monotonic.return_value += 61
        with pytest.raises(ClusterError, match="no worker for 61 s"):
            workers.slots()
