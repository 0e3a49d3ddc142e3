"""Every warning has a kind, is raised once in a call, is short, and is due only if it matters."""

import ast
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from benchmarks import bent
from stmediation.warning import gathering, share_matters, warn
from tests.helpers import point, prose, toy

KINDS = [name for name in stm.__all__ if name.endswith("Warning") and name != "MediationWarning"]


def raised(call):
    """What a call returns, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    return value, [each.message for each in caught]


def of_kind(kind, found):
    (only,) = (each for each in found if type(each) is kind)
    return only


def test_the_source_makes_every_kind_and_never_the_base_class():
    made = set()
    for path in Path(stm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("Warning"):
                made.add(node.func.id)
    assert made == set(KINDS)


@pytest.mark.parametrize("name", KINDS)
def test_a_kind_is_documented_and_a_filter_on_the_base_class_catches_it(name):
    docs = Path(__file__).parents[1] / "docs"
    assert f"autoexception:: {name}" in (docs / "api.rst").read_text(encoding="utf-8")
    assert f":exc:`{name}`" in (docs / "diagnostics.rst").read_text(encoding="utf-8")
    assert issubclass(getattr(stm, name), stm.MediationWarning)


def test_one_kind_can_be_filtered_and_leaves_the_others(data):
    data.loc[:4, "g"], data["k"] = "Refused", data.k.astype(str)
    with pytest.warns(stm.CodingWarning) as caught:
        warnings.simplefilter("ignore", stm.MissingCodeWarning)
        stm.Mediation("y ~ a", "g; k", data)
    assert len(caught) == 1


def test_a_warning_carries_its_figures_through_a_pickle():
    result, found = raised(lambda: point(bent.spread(2000, 0).data, dag="m", outcome="ols"))
    warning = of_kind(stm.OutcomeModelWarning, found)
    copy = pickle.loads(pickle.dumps(warning))
    assert (type(copy), str(copy), vars(copy)) == (type(warning), str(warning), vars(warning))
    row = result.diagnostics().misfit.loc[copy.effect]
    expected = row.estimate, row.estimate + row.outcome, row.std_err
    assert (copy.estimate, copy.corrected, copy.std_err) == pytest.approx(expected)
    assert copy.variables == ("y",)


def test_one_warning_names_several_columns_and_the_summary_has_each_in_full(data):
    data[["m", "k", "c"]] = np.random.default_rng(0).integers(18, 90, (len(data), 3))
    data.loc[:59, ["m", "k", "c"]] = 99  # among ages, so too near to be refused
    result, found = raised(lambda: point(data, "y ~ a | c", "m; k", outcome="ols"))
    warning = of_kind(stm.MissingCodeWarning, found)
    assert set(warning.variables) == {"m", "k", "c"}
    assert all(repr(name) in str(warning) for name in "mkc")
    assert all(f"data[{name!r}].mask(" in prose(result) for name in "kc")


def test_the_fits_to_several_imputations_warn_once_between_them():
    frames = [toy(seed=seed).assign(part=lambda d: d.index < 12) for seed in (0, 0)]
    frames[1].loc[20:30, "m"] += 0.1
    fits = [
        stm.Mediation("y ~ a", "m", each, outcome="ols").fit(n_boot=5, rng=0) for each in frames
    ]
    found = raised(lambda: stm.pool(fits).by("part"))[1]
    assert of_kind(stm.SparseDataWarning, found).rows == (frames[0].a[:12] == 0).sum()


def test_a_warning_is_not_lost_to_a_later_refusal(data):
    data["k"], data["y"] = data.k.astype(str), 1.0
    with pytest.warns(stm.CodingWarning), pytest.raises(stm.MediationError, match="constant"):
        stm.Mediation("y ~ a", "k", data)


def test_a_thread_does_not_hold_back_the_warnings_of_another():
    with gathering(), ThreadPoolExecutor(1) as pool, pytest.raises(stm.CodingWarning):
        pool.submit(warn, stm.CodingWarning("Warnings are errors here.")).result()


def troubled(trouble, name):
    """A fit with one trouble in eight mediators. `name` gives each column's and label's name."""
    rng, n = np.random.default_rng(0), 600
    a, x = np.arange(n) % 2, rng.normal(size=(n, 8))
    labels = np.array([name(f"label{k}") for k in range(12)])
    columns = {
        "codes": lambda: np.where(np.arange(n)[:, None] < 9, 99, x.argsort(axis=0) * 72 / n + 18),
        "text": lambda: x.astype(str),
        "missing": lambda: np.where(rng.random(x.shape) < 0.04, np.nan, x),
        "apart": lambda: x + 3 * a[:, None],
        "absent": lambda: labels[rng.integers(0, 2 + 10 * a[:, None], x.shape)],
        "curved": lambda: x * (1 + a[:, None] / 2),
    }[trouble]()
    names = [name(f"m{k}") for k in range(8)]
    data = pd.DataFrame(columns, columns=names)
    data[name("a")] = labels[a]
    data[name("y")] = (x**2 * (1 + a[:, None] / 2) ** 2).sum(axis=1) + rng.normal(size=n)
    formula, dag = f"`{name('y')}` ~ `{name('a')}`", "; ".join(f"`{each}`" for each in names)
    return point(data, formula, dag, control=labels[0], outcome="ols", transport="shift")


@pytest.mark.parametrize("padding", ["", "_as_of_the_last_wave" * 6, " as of the last wave" * 6])
@pytest.mark.parametrize(
    ("trouble", "kind", "figure", "remedy"),
    [
        ("codes", stm.MissingCodeWarning, "in 9 rows", ".mask("),
        ("text", stm.CodingWarning, "such as", "pd.to_numeric"),
        ("missing", stm.DroppedRowsWarning, "of 600 rows", "its parent"),
        ("apart", stm.OverlapWarning, "% of the control units", "fewer or coarser"),
        ("absent", stm.SparseDataWarning, "and 6 more", "Merge rare levels"),
        ("curved", stm.OutcomeModelWarning, "standard errors", "outcome='auto'"),
    ],
)
def test_a_message_is_short_whatever_the_names(trouble, kind, figure, remedy, padding):
    found = raised(lambda: troubled(trouble, lambda name: name + padding))[1]
    assert max(len(str(each)) for each in found) < 400
    warning = of_kind(kind, found)
    assert warning.variables[0][:6] in str(warning)
    assert figure in str(warning) and remedy in str(warning)


def test_a_message_is_short_even_if_no_name_is_to_blame():
    text = str(stm.SpecificationWarning("It is wrong. " * 99, "Mend it. " * 99))
    assert len(text) < 400 and text.startswith("It is wrong.") and "Mend it." in text


def test_a_share_matters_from_the_standard_error_of_a_standardised_gap():
    """That is sqrt(1/200 + 1/200) = 0.1, and a dose's rows count as two halves."""
    for sizes in ([200, 200], [400], [20, 200, 200]):
        assert share_matters(0.101, sizes) and not share_matters(0.099, sizes)


@pytest.mark.parametrize(
    ("role", "kind"), [("site", stm.OverlapWarning), ("g", stm.SparseDataWarning)]
)
def test_a_level_that_a_group_lacks_is_a_note_if_rare_and_a_warning_if_common(role, kind):
    def with_level(rows):
        data = toy()
        data.loc[data.index[data.a == 1][:rows], role] = "own"
        return point(data, "y ~ a | site", "g")

    assert "the level 'own'" in prose(with_level(4))  # 2% of the treated, where 10% matter
    first = raised(lambda: with_level(60))[1][0]
    assert type(first) is kind and first.share == pytest.approx(60 / toy().a.sum())


def test_levels_are_printed_as_they_were_written():
    data = bent.spread(2000, 0).data
    data["a"] = data.a * (1.0 + (data.index % 4 < 2))
    result, found = raised(lambda: point(data, dag="m", control=0, outcome="ols"))
    assert "for a = 1, and much the same holds for 2." in str(
        of_kind(stm.OutcomeModelWarning, found)
    )
    policy = raised(lambda: result.intervene({"m": stm.policy.LawOf(1.0)}))[0]
    assert "follows the law of a = 1" in prose(policy) and "a = 1.0" not in prose(policy)
