"""The README's example runs, and prints what the README shows."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

NUMBER = re.compile(r"-?\d+\.\d+")


def block(language):
    readme = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
    return textwrap.dedent(re.search(rf"code-block:: {language}\n((?:\n|   .*\n)+)", readme)[1])


def test_the_example_prints_what_the_readme_shows(tmp_path):
    command = [sys.executable, "-c", block("python")]
    printed, shown = subprocess.check_output(command, cwd=tmp_path, text=True), block("text")
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
    # Another platform may round a tie the other way, which moves the last digits.
    ours, theirs = ([float(x) for x in NUMBER.findall(text)] for text in (printed, shown))
    assert ours == pytest.approx(theirs, rel=0.02, abs=3e-4)
    assert (tmp_path / "effects.png").stat().st_size > 0
