"""The DAG's paths. Nodes are numbered: 0 for the treatment, then the mediators and the outcome."""

from collections.abc import Sequence
from typing import TypeAlias

from stmediation.data.sample import Sample
from stmediation.errors import MediationError

MAX_PATHS, MAX_EFFECTS = 5000, 20_000  # paths, and paths times treated levels: each is one world
Path: TypeAlias = tuple[int, ...]


def node_parents(sample: Sample) -> list[list[int]]:
    """The parents of each node: the treatment has none, and the outcome has all the others."""
    of_mediators = [[0, *(parent + 1 for parent in own)] for own in sample.graph.parents]
    return [[], *of_mediators, list(range(len(of_mediators) + 1))]


def node_names(sample: Sample) -> list[str]:
    """The name of each node."""
    mediators = [variable.name for variable in sample.graph.mediators]
    return [sample.treatment.name, *mediators, sample.graph.outcome.name]


def path_label(sample: Sample, path: Sequence[int]) -> str:
    """A path as text, such as "race -> age -> recid"."""
    names = node_names(sample)
    return " -> ".join(names[node] for node in path)


def check_listable(sample: Sample) -> None:
    """Refuse a DAG with too many paths to list them all."""
    counts = [1]  # of the paths from the treatment to each node
    for parents in node_parents(sample)[1:]:
        counts.append(sum(counts[parent] for parent in parents))
    count, levels = counts[-1] - 1, len(sample.treatment.pairs)
    if count > MAX_PATHS or count * levels > MAX_EFFECTS:
        size = f"{count:,} paths, and the limit for listing them is {MAX_PATHS:,}"
        if count <= MAX_PATHS:
            size = (
                f"{count:,} paths for each of {levels:,} levels, and the limit is {MAX_EFFECTS:,}"
            )
        raise MediationError(
            f"The DAG has {size}. Name some in paths(), or sum them by first mediator with "
            "attribution='paths'."
        )


def all_paths(sample: Sample) -> list[Path]:
    """Every path from the treatment to the outcome through a mediator, by its first mediator."""
    import networkx as nx  # which is slow to import

    check_listable(sample)
    parents = node_parents(sample)
    graph = nx.DiGraph((parent, child) for child, own in enumerate(parents) for parent in own)
    paths = [tuple(path) for path in nx.all_simple_paths(graph, 0, len(parents) - 1)]
    indirect = [path for path in paths if len(path) > 2]
    return sorted(indirect, key=lambda path: (path[1], len(path), path))
