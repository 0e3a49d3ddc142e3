"""The treatment formula, the DAG and their terms. Nothing here holds data.

`names` first rewrites each column as an *alias*, such as ``_v3_``. Text in that form is *code*.
A *term* is a product of *factors*, each of which is a Python expression in aliases.
"""
