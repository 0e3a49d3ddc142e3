"""Workers, Dask, interruption and progress. The expected draws are those of a serial run."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import joblib
import psutil
import pytest
from distributed import Client, LocalCluster

import stmediation as stm
from stmediation.inference.runner import ReplicateJob
from tests.helpers import DAG, FORMULA


@pytest.fixture
def model(data):
    return stm.Mediation(FORMULA, DAG, data)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_draws_are_the_same_for_any_number_of_workers(model, result, backend):
    with joblib.parallel_config(backend=backend):
        assert model.fit(n_boot=199, rng=0, n_jobs=2).draws.equals(result.draws)


@pytest.mark.slow
def test_dask_gets_the_sample_once_and_survives_a_lost_worker(model, monkeypatch):
    expected, sent = model.fit(n_boot=1500, rng=0).draws, []
    monkeypatch.setattr(
        ReplicateJob, "__getstate__", lambda job: sent.append(1) or vars(job), raising=False
    )
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        scheduler, finished, lost = cluster.scheduler, threading.Event(), []

        def close_a_worker_midway():
            while not finished.wait(0.005):
                batches = [
                    p for name, p in list(scheduler.task_prefixes.items()) if "batch" in name
                ]
                if any(p.state_counts["memory"] for p in batches):
                    lost.append(next(iter(cluster.workers.values())))
                    cluster.sync(lost[0].close)
                    return

        closer = threading.Thread(target=close_a_worker_midway)
        closer.start()
        with joblib.parallel_config(backend="dask"):
            draws = model.fit(n_boot=1500, rng=0).draws
        finished.set()
        closer.join()
        assert lost
        assert len(client.nthreads()) == 1
    assert draws.equals(expected)
    assert len(sent) == 1


def test_a_result_can_be_pickled(data):
    half = lambda x: x / 2  # noqa: E731, F841
    model = stm.Mediation("y ~ a | c", "k ~ bs(m, df=4); g ~ half(m)", data)
    result = model.fit(n_boot=99, rng=0)
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    assert copy.predict(data).equals(result.predict(data))
    assert str(pickle.loads(pickle.dumps(result.compare()))) == str(copy.compare())


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_stops_the_run_and_leaves_no_workers():
    script = (
        "import signal, sys, stmediation as stm\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "model = stm.Mediation('recid ~ race', 'age', stm.datasets.load_compas())\n"
        "try:\n"
        "    model.fit(n_boot=10**6, n_jobs=2)\n"
        "except KeyboardInterrupt:\n"
        "    print('stopped', flush=True)\n"
        "    sys.stdin.read()\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            workers = []
            while len(workers) < 2 and child.poll() is None:
                time.sleep(0.5)
                running = psutil.process_iter(["ppid", "cmdline"])  # skips those that just ended
                children = [p for p in running if p.info["ppid"] == child.pid]
                workers = [p for p in children if "LokyProcess" in str(p.info["cmdline"])]
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "stopped\n"
            assert not psutil.wait_procs(workers, timeout=10)[1]
        finally:
            child.stdin.close()


def test_the_progress_bar_shows_when_asked_or_watched_and_never_in_a_log(
    model, capsys, monkeypatch
):
    monkeypatch.setattr("stmediation.progress._DELAY", 0)

    def shown(**options):
        model.fit(n_boot=5, **options)
        return "bootstrap" in capsys.readouterr().err

    assert (shown(), shown(progress=True)) == (False, True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert (shown(), shown(progress=False)) == (True, False)
