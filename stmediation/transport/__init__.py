"""Transport methods. Pass an instance as ``transport=`` to change a method's settings."""

from stmediation.transport.auto import Auto
from stmediation.transport.coupling import Coupling
from stmediation.transport.flow import Flow
from stmediation.transport.joint import OT, GaussianOT, Sinkhorn
from stmediation.transport.kernel import Kernel
from stmediation.transport.linear import Gaussian, Shift
from stmediation.transport.quantiles import Forest, QuantReg
from stmediation.transport.simplex import Simplex

# Listing a method here also lets transport= take its name. Messages list them in this order.
__all__ = [  # noqa: RUF022
    "Auto",
    "Kernel",
    "Gaussian",
    "Shift",
    "QuantReg",
    "Forest",
    "Flow",
    "Coupling",
    "Simplex",
    "OT",
    "Sinkhorn",
    "GaussianOT",
]
