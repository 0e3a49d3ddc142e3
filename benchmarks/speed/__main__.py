"""Time and memory, beside the default fit, the Python peers, or another checkout of the package.

python -m benchmarks.speed                         every part
python -m benchmarks.speed methods --only plot     one part, and its rows that have this word
python -m benchmarks.speed headline --against ../older

On one core, by the processor's clock, as multiples of the default fit:

    methods     every method of a result, and of what those return
    models      every transport and outcome model
    limits      every limit that the manual states
    checks      the checks that every fit runs, as a share of the estimate

By the wall clock, so on an idle machine. "headline" is the first five:

    compas      COMPAS beside the peers, each at its defaults
    small       small real analyses, on one core
    cores       long fits on one core, on two, and by default
    growth      ten times the rows, covariates, labels and arms
    scaling     a million rows and ten million, with the peak memory
    shapes      panels, many labels and many firms
    importing   the import of the package
"""

import argparse
import os
import platform
import warnings
from pathlib import Path

from benchmarks.speed import checks, large, limits, methods, models, peers
from benchmarks.speed.timing import REPLICATES, Settings

HEADLINE = (peers.compas, peers.small, large.cores, large.growth, large.scaling)
ON_ONE_CORE = (methods.methods, models.models, limits.limits, checks.checks)
PARTS = {part.__name__: part for part in (*ON_ONE_CORE, *HEADLINE, large.shapes, peers.importing)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="part")
    parser.add_argument("--only", default="", help="a word in the names of the rows to time")
    parser.add_argument("--against", type=Path, help="another checkout, for the wall-clock parts")
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    parser.add_argument("--patience", type=float, default=15, help="seconds for a call on one core")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*PARTS, "headline"}:
        parser.error(f"there is no part {min(unknown)!r}: choose from headline, {', '.join(PARTS)}")
    if options.against and not (options.against / "stmediation").is_dir():
        parser.error(f"{options.against} has no folder stmediation")

    warnings.simplefilter("ignore")
    settings = Settings(options.replicates, options.only, options.against, options.patience)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in options.parts or PARTS:
        for part in HEADLINE if name == "headline" else [PARTS[name]]:
            part(settings)


if __name__ == "__main__":
    main()
