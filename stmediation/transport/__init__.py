"""Transport methods. Pass an instance as ``transport=`` to change a method's settings."""

from stmediation.transport.auto.choice import Auto
from stmediation.transport.joint.methods import OT, GaussianOT, Sinkhorn
from stmediation.transport.laws.coupling import Coupling
from stmediation.transport.laws.flow import Flow
from stmediation.transport.laws.kernel import Kernel
from stmediation.transport.laws.linear import Gaussian, Shift
from stmediation.transport.laws.quantiles import Forest, QuantReg
from stmediation.transport.laws.simplex import Simplex

__all__ = [
    "OT",
    "Auto",
    "Coupling",
    "Flow",
    "Forest",
    "Gaussian",
    "GaussianOT",
    "Kernel",
    "QuantReg",
    "Shift",
    "Simplex",
    "Sinkhorn",
]
