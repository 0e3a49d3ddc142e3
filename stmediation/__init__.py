"""Causal mediation analysis by sequential optimal transport."""

from stmediation import datasets, policy, transport
from stmediation.errors import MediationError
from stmediation.inference.surveys import ReplicateWeights
from stmediation.model import Mediation
from stmediation.results.comparison import Comparison
from stmediation.results.pooling import pool
from stmediation.results.result import MediationResult
from stmediation.warning import (
    BootstrapWarning,
    CodingWarning,
    DesignWarning,
    DroppedRowsWarning,
    MediationWarning,
    MissingCodeWarning,
    OutcomeModelWarning,
    OverlapWarning,
    PoolingWarning,
    SparseDataWarning,
    SpecificationWarning,
    TransportWarning,
)

__version__ = "0.2.0"

__all__ = [
    "BootstrapWarning",
    "CodingWarning",
    "Comparison",
    "DesignWarning",
    "DroppedRowsWarning",
    "Mediation",
    "MediationError",
    "MediationResult",
    "MediationWarning",
    "MissingCodeWarning",
    "OutcomeModelWarning",
    "OverlapWarning",
    "PoolingWarning",
    "ReplicateWeights",
    "SparseDataWarning",
    "SpecificationWarning",
    "TransportWarning",
    "datasets",
    "policy",
    "pool",
    "transport",
]
