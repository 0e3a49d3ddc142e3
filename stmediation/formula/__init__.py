"""The treatment formula, the DAG and their terms. Nothing here holds data."""
