"""The regressions behind the checks of misfit, against their plain form."""

from tests.helpers import DAG, FORMULA, point, same, toy


def test_a_matrix_that_is_too_large_to_hold_gives_the_same_misfit(monkeypatch):
    result = point(toy(3000), FORMULA, DAG)
    held = result.diagnostics().misfit
    monkeypatch.setattr("stmediation.checks.representers._MOST_HELD", 8000)

    rebuilt = point(toy(3000), FORMULA, DAG).diagnostics().misfit

    same(rebuilt, held, 1e-7)
    assert not rebuilt.equals(held)
