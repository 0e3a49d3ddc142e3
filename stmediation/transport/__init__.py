"""Transport methods. Pass an instance as ``transport=`` to change a method's settings."""

from stmediation.transport.auto import Auto
from stmediation.transport.coupling import Coupling
from stmediation.transport.joint import OT, GaussianOT, Sinkhorn
from stmediation.transport.kernel import Kernel
from stmediation.transport.linear import Gaussian, Shift
from stmediation.transport.quantiles import Forest, QuantReg
from stmediation.transport.simplex import Simplex

__all__ = [
    "OT",
    "Auto",
    "Coupling",
    "Forest",
    "Gaussian",
    "GaussianOT",
    "Kernel",
    "QuantReg",
    "Shift",
    "Simplex",
    "Sinkhorn",
]
