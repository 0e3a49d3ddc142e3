"""The README's example runs, and prints what the README shows."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from tests.helpers import toy

NUMBER = re.compile(r"-?\d+\.\d+")


def block(language, k=0):
    readme = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
    return textwrap.dedent(re.findall(rf"code-block:: {language}\n((?:\n|   .*\n)+)", readme)[k])


@pytest.mark.slow
def test_the_example_prints_what_the_readme_shows(tmp_path):
    command = [sys.executable, "-c", block("python")]
    printed, shown = subprocess.check_output(command, cwd=tmp_path, text=True), block("text")
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
    # Another platform may round a tie the other way, which moves the last digits.
    ours, theirs = ([float(x) for x in NUMBER.findall(text)] for text in (printed, shown))
    assert ours == pytest.approx(theirs, rel=0.02, abs=3e-4)
    assert (tmp_path / "effects.png").stat().st_size > 0


@pytest.mark.slow
def test_the_recipe_takes_a_stata_file_to_a_table_and_two_figures(tmp_path):
    names = {"y": "lwage", "m": "educ", "k": "exper", "c": "age"}
    data = toy().rename(columns=names).assign(firm=lambda d: d.index % 40)
    data.assign(sex=data.a.map({0: "male", 1: "female"}), occupation=data.g).astype(
        {"sex": "category", "occupation": "category"}
    ).to_stata(tmp_path / "wages.dta")
    script = block("python", 1).replace("rng=0", "rng=0, n_boot=99")
    subprocess.check_call([sys.executable, "-c", script], cwd=tmp_path)
    assert (tmp_path / "table.tex").read_text(encoding="utf-8").count("via occupation") == 1
    assert len(list(tmp_path.glob("*.pdf"))) == 2
