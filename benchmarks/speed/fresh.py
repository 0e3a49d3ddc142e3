"""Fits in a new process, by the wall clock, with this checkout of the package or another.

This file is that process's script. So it imports nothing but the package, whatever its version.
"""

import json
import os
import pickle
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parents[2]


class Measured(NamedTuple):
    seconds: list[float]  # of each fit in turn
    gigabytes: float  # the peak of the process with its data, and without any workers


def measure(job: Any, fits: Sequence[dict[str, Any]], checkout: Path = HERE) -> Measured:
    """Fit a job with each of these sets of arguments in turn, in one new process."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    with tempfile.TemporaryDirectory() as folder:
        task, answer = Path(folder, "task"), Path(folder, "answer")
        with task.open("wb") as file:
            pickle.dump((vars(job), fits), file)
        subprocess.run([sys.executable, "-P", __file__, task, answer], env=environment, check=True)
        return Measured(*json.loads(answer.read_text()))


def checkouts(against: Path | None) -> dict[str, Path]:
    """By a name for each, this checkout and any other."""
    return {"ours": HERE} | ({"the other": against} if against else {})


def peak_bytes() -> int:
    """This process's own. On Linux, getrusage would give its parent's if that were larger."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    kilobytes = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]
    return 1024 * int(kilobytes)


def main(task: str, answer: str) -> None:
    import stmediation as stm

    assert Path(stm.__file__).is_relative_to(os.environ["PYTHONPATH"]), stm.__file__
    warnings.simplefilter("ignore")
    with open(task, "rb") as file:
        job, fits = pickle.load(file)
    small = stm.datasets.simulate_gaussian(rng=0).data  # to load what is imported on first use
    stm.Mediation("y ~ a", "x2 ~ x1", small).fit(n_boot=2, n_jobs=1)

    seconds = []
    for arguments in fits:
        start = time.perf_counter()
        model = stm.Mediation(job["formula"], job["dag"], job["data"], **job["options"])
        model.fit(cluster=job["cluster"], rng=0, progress=False, **arguments)
        seconds.append(time.perf_counter() - start)
    Path(answer).write_text(json.dumps([seconds, peak_bytes() / 1e9]))


if __name__ == "__main__":
    main(*sys.argv[1:])
