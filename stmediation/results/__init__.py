"""What a fit returns: estimates, tables, comparisons, diagnostics and plots."""

# Importing these registers each estimand's result class, for `Estimates` to look up.
from stmediation.results import comparison, distribution, event_study, subgroups, worlds

__all__ = ["comparison", "distribution", "event_study", "subgroups", "worlds"]
