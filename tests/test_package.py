"""The package's shape: what it exports, what it loads, and which way imports run."""

import re
import subprocess
import sys
from pathlib import Path

import stmediation as stm

ORDER = """errors warning arrays searching process progress threads spelling policy datasets
formula data regression transport structural identification
inference effects baselines checks report
estimands results model __init__"""
LAYERS = {name: k for k, name in enumerate(ORDER.split())}


def test_importing_and_a_default_fit_load_no_heavy_library():
    script = (
        "import sys, stmediation as stm\n"
        "str(stm.Mediation('recid ~ race', 'age', stm.datasets.load_compas()).fit(n_boot=0))\n"
        "print(sorted({'matplotlib', 'ot', 'sklearn', 'dask', 'distributed'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_importing_alone_loads_none_of_the_slow_parts_of_scipy():
    slow = {"networkx", "scipy.interpolate", "scipy.optimize", "scipy.spatial", "scipy.stats"}
    script = f"import sys, stmediation; print(sorted({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_imports_run_one_way():
    root = Path(stm.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for imported in re.findall(r"from stmediation\.(\w+)", path.read_text(encoding="utf-8")):
            assert imported == layer or LAYERS[imported] < LAYERS[layer], path


def test_the_error_is_a_value_error():
    assert issubclass(stm.MediationError, ValueError)
