"""Causal mediation analysis by sequential optimal transport."""

from stmediation import datasets, policy, transport
from stmediation.errors import MediationError, MediationWarning
from stmediation.inference.surveys import ReplicateWeights
from stmediation.model import Mediation
from stmediation.results.comparison import Comparison
from stmediation.results.pooling import pool
from stmediation.results.result import MediationResult

__version__ = "0.2.0"

__all__ = [
    "Comparison",
    "Mediation",
    "MediationError",
    "MediationResult",
    "MediationWarning",
    "ReplicateWeights",
    "datasets",
    "policy",
    "pool",
    "transport",
]
