"""Worker processes give the threads' result, survive a loss, and do not outlive their fit."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import fbkmr_jax as fb
from fbkmr_jax.pipeline import stages, subsets
from fbkmr_jax.runtime.processes import ProcessWorkers, process_workers
from fbkmr_jax.runtime.workers import Workers
from tests.fitting import SHORT, assert_identical, quiet_fit

UNGUARDED_SCRIPT = """
import os, time
from fbkmr_jax.runtime.processes import process_workers
from fbkmr_jax.runtime.workers import Workers
with process_workers(1, "math", Workers()) as workers:
    print(*workers.map(os.getpid, [()]), flush=True)
    time.sleep(600)
"""


@pytest.mark.parametrize("combine", ["median", "pooled"])
@pytest.mark.long
def test_processes_give_the_draws_of_threads(monkeypatch, combine):
    data, options = fb.simulate(1152), {"subsets": 12, "combine": combine, **SHORT}
    on_threads, sent, submit = quiet_fit(data, **options), [], ProcessWorkers.submit
    monkeypatch.setattr(ProcessWorkers, "submit", lambda *given: sent.append(submit(*given)) or sent[-1])
    monkeypatch.setattr(stages, "cores", lambda: 2)
    for name in ("PROCESS_SUBSETS", "SUBSETS_A_PROCESS", "PROCESS_BYTES"):
        monkeypatch.setattr(subsets, name, 1)
    assert_identical(quiet_fit(data, **options), on_threads)
    assert len(sent) > 12 if combine == "pooled" else len(sent) == 12  # pooling adds the passes over the rows
    assert not any(future.exception() for future in sent)
    assert not [child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())]


def test_the_tasks_of_a_lost_process_are_done_here():
    parent = os.getpid()

    def work(number):
        if number == 5 and os.getpid() != parent:
            os._exit(1)
        return number, os.getpid() == parent

    with process_workers(1, "math", Workers()) as workers:
        done = list(workers.map(work, zip(range(40))))
        assert done == [(number, number >= 5) for number in range(40)]
        assert list(workers.map(work, [(0,)])) == [(0, True)]


def test_freed_processes_end_and_later_tasks_are_done_here():
    with process_workers(1, "math", Workers()) as workers:
        (worker,) = workers.map(os.getpid, [()])
        assert worker != os.getpid()
        workers.free_memory()
        assert not psutil.pid_exists(worker)
        assert list(workers.map(os.getpid, [()])) == [os.getpid()]


def test_a_tasks_own_error_is_raised():
    with process_workers(1, "math", Workers()) as workers, pytest.raises(ValueError, match="lead"):
        list(workers.map(int, [("1",), ("lead",), *[("2",)] * 40]))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_killed_script_leaves_no_worker(tmp_path):
    (script := tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.send_signal(signal.SIGKILL)
    assert worker.pid != parent.pid
    for _ in range(600):
        try:
            if worker.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    worker.kill()
    pytest.fail("the worker outlived its parent")
