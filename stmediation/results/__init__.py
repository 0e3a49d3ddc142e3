"""What a fit returns: estimates, tables, comparisons, diagnostics and plots."""
