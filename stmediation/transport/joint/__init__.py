"""Transport of all the mediators at once. It ignores the DAG, and serves for comparison."""
