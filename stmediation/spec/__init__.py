"""Reading the formula, the DAG and the frame into one sample of arrays."""
