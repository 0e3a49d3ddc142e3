"""From the user's data frame to one `Sample` of arrays.

`frame` holds the data, and `expressions` evaluates the formula's code in it. `columns`, `labels`
and `missing` read a single column. `reader` fills a `table` with the `variables` of every role, and
gives each equation its `model_matrix`. The result is a `sample`, and `sharing` says which of its
rows and which interactions each model gets.
"""
