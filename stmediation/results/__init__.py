"""What a fit returns: estimates, tables, comparisons, diagnostics and plots."""

# Each of these has the class that shows an estimand, which `Estimates` finds once it is imported.
from stmediation.results import comparison, distribution, event_study, subgroups, worlds

__all__ = ["comparison", "distribution", "event_study", "subgroups", "worlds"]
