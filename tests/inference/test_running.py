"""Workers, Dask, interruption and progress. The expected draws are those of a serial run."""

import mmap
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import stmediation as stm
from benchmarks import surveys
from stmediation.inference import workers
from stmediation.inference.runner import ReplicateJob, run
from tests.helpers import DAG, FORMULA


@pytest.fixture
def model(data):
    return stm.Mediation(FORMULA, DAG, data)


def test_draws_are_the_same_for_any_number_of_workers(model, result, from_workers):
    assert model.fit(n_boot=199, rng=0, n_jobs=2).draws.equals(result.draws)
    assert len(from_workers) > 50


def test_another_backend_gives_the_same_draws(model, result):
    with joblib.parallel_config(backend="threading"):
        assert model.fit(n_boot=40, rng=0, n_jobs=2).draws.equals(result.draws[:40])


@pytest.mark.slow
def test_workers_agree_in_single_precision_and_on_subsamples(from_workers):
    job = surveys.census(24_000)
    draws = [job.fit(n_boot=12, bootstrap="fast", n_jobs=n_jobs).draws for n_jobs in (1, 2)]
    assert draws[0].equals(draws[1])
    assert from_workers


def squares(function=np.square, n_jobs=2):
    """The values of a run whose replicate r gives function([r])."""
    job = ReplicateJob(lambda weights: (function(weights), ()), lambda r: np.array([float(r)]))
    return run(job, 30, 1, "squares", n_jobs, progress=False).values[:, 0].tolist()


SQUARES = [r**2 for r in range(30)]


def test_long_work_uses_every_core_unless_told_otherwise(from_workers, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    assert squares(n_jobs=1) == SQUARES
    with joblib.parallel_config(n_jobs=1):
        assert squares(n_jobs=None) == SQUARES
    assert not from_workers
    assert squares(n_jobs=None) == SQUARES
    assert from_workers


def test_short_work_starts_no_worker(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.setattr(workers, "_workers", [])
    assert squares(lambda x: time.sleep(0.003) or x**2, n_jobs=None) == SQUARES
    assert not workers.running()


def test_a_job_that_cannot_be_pickled_still_runs(from_workers):
    lock = threading.Lock()
    assert squares(lambda x: lock.locked() + x**2) == SQUARES
    assert not from_workers


def test_a_full_disk_leaves_the_work_to_the_parent(from_workers, monkeypatch):
    def no_room(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", no_room)
    assert squares() == SQUARES
    assert not from_workers


def test_a_worker_whose_answers_differ_is_not_believed(from_workers):
    """So it would be if a formula's function read a setting that was changed after its import."""
    parent = os.getpid()
    assert squares(lambda x: x**2 + (os.getpid() != parent)) == SQUARES


@pytest.mark.slow
def test_the_work_of_a_worker_that_dies_is_done_again(from_workers):
    parent = os.getpid()

    def dying(x):
        if os.getpid() != parent and x > 10:
            os._exit(1)
        return x**2

    assert squares(dying) == SQUARES
    assert 0 < len(from_workers) < 10


@pytest.mark.slow
def test_a_bug_is_raised_in_the_parent_and_leaves_no_file(from_workers, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(ZeroDivisionError):
        squares(lambda x: x / (1 / int(x[0] != 3)))
    assert not workers.running()
    assert not list(tmp_path.glob("stmediation*"))


def test_workers_map_a_jobs_arrays_and_do_not_copy_them(from_workers):
    large, parent = np.ones(100_000), os.getpid()

    def is_mapped(x):
        base = large
        while isinstance(base, np.ndarray):
            base = base.base
        return x * (os.getpid() == parent or isinstance(base.obj, mmap.mmap))

    assert squares(is_mapped) == list(range(30))
    assert from_workers


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_its_own_pool_starts_no_workers(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import joblib, stmediation as stm\n"
        "print('run')\n"
        "def workers_of_a_long_fit():\n"
        "    from stmediation.inference import runner, workers\n"
        "    runner._WORTH_STARTING, joblib.cpu_count = 1e-3, lambda: 2\n"
        "    stm.Mediation('recid ~ race', 'age', stm.datasets.load_compas()).fit()\n"
        "    return workers.running()\n"
        "print(workers_of_a_long_fit())\n"
        "print(joblib.Parallel(2)([joblib.delayed(workers_of_a_long_fit)()]))\n"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(stm.__file__).parents[1])}
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, env=environment)
    assert (done.stdout.split(), done.stderr) == (["run", "1", "[0]"], "")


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
            started = []
            while not started and child.poll() is None:
                time.sleep(0.5)
                running = psutil.process_iter(["ppid", "cmdline"])  # skips those that just ended
                children = [p for p in running if p.info["ppid"] == child.pid]
                started = [p for p in children if "LokyProcess" in str(p.info["cmdline"])]
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "stopped\n"
            assert not psutil.wait_procs(started, timeout=10)[1]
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
