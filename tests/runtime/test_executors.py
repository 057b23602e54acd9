"""Other processes' workers give the local result."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import pytest

import fbkmr_jax as fb
from fbkmr_jax.pipeline import stages
from fbkmr_jax.runtime.progress import Progress
from fbkmr_jax.runtime.workers import RemoteWorkers
from tests.fitting import SHORT, assert_identical, quiet_fit

OPTIONS = {"subsets": 12, **SHORT}


@pytest.fixture(scope="module")
def data():
    return fb.simulate(1152)


@pytest.fixture(scope="module")
def local(data):
    return quiet_fit(data, **OPTIONS)


@pytest.mark.long
def test_a_dask_cluster_gives_the_local_result_though_a_worker_is_killed(data, local, monkeypatch):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster) as client:
        assert_identical(quiet_fit(data, executor=client, **OPTIONS), local)
        victims, steps = [next(iter(client.run(os.getpid).values()))], []

        def kill_part_way(_, done):
            steps.append(done)
            if len(steps) == 6:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(Progress, "advance", kill_part_way)
        assert_identical(quiet_fit(data, executor=client, **OPTIONS), local)
        assert not victims


def test_a_worker_gets_only_its_own_rows_and_the_pass_is_distributed(data, local, monkeypatch):
    sent, submit = [], RemoteWorkers.submit

    def record(self, function, task):
        sent.append((function.__name__, task))
        return submit(self, function, task)

    monkeypatch.setattr(RemoteWorkers, "submit", record)
    with ThreadPoolExecutor(3) as executor:
        assert_identical(quiet_fit(data, executor=executor, **OPTIONS), local)
    subsets = [own.rows for name, task in sent if name == "sample_batch" for own in task[2].values()]
    assert [len(rows.z) for rows in subsets] == [96] * 12
    assert any(name == "_block_grams" for name, _ in sent)


@pytest.mark.parametrize("threads", [1, 3])
def test_the_number_of_threads_changes_nothing(data, local, monkeypatch, threads):
    monkeypatch.setattr(stages, "cores", lambda: threads)
    assert_identical(quiet_fit(data, **OPTIONS), local)


def test_a_forking_executor_is_refused(data):
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(fb.DataError, match="spawn"),
    ):
        quiet_fit(data, executor=pool)


def test_a_fit_leaves_jaxs_settings_alone(data):
    before = dict(jax.config.values)
    quiet_fit(data[:96], **SHORT)
    assert dict(jax.config.values) == before


@pytest.mark.long
def test_a_task_that_kills_its_workers_gets_a_plain_error():
    distributed = pytest.importorskip("distributed")
    where = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"allowed_failures": 0}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **where) as cluster,
        distributed.Client(cluster) as client,
        pytest.raises(fb.DataError, match=r"workers died.*resumes from its checkpoint"),
    ):
        list(RemoteWorkers(client).map(os._exit, [(1,)]))
