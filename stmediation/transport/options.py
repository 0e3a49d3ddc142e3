"""From the ``transport`` argument to a method for each mediator."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from stmediation.data.sample import Sample
from stmediation.errors import MediationError, check_choice, listing, suggestion, warn
from stmediation.transport.auto.choice import Auto
from stmediation.transport.joint.methods import OT, GaussianOT, JointMethod, Sinkhorn
from stmediation.transport.laws.base import NodeMethod
from stmediation.transport.laws.coupling import Coupling
from stmediation.transport.laws.flow import Flow
from stmediation.transport.laws.kernel import Kernel
from stmediation.transport.laws.linear import Gaussian, Shift
from stmediation.transport.laws.quantiles import Forest, QuantReg
from stmediation.transport.laws.simplex import Simplex

Method: TypeAlias = NodeMethod | JointMethod
Option: TypeAlias = Method | dict[str, Method]  # one method, or one for each mediator named
_CLASSES: tuple[type[Method], ...] = (
    *(Auto, Kernel, Gaussian, Shift, QuantReg, Forest, Flow, Coupling, Simplex),
    *(OT, Sinkhorn, GaussianOT),
)
_HOLDS = {"numeric": "numbers", "ordinal": "ordered labels", "nominal": "labels"}
METHODS = {method.name: method for method in _CLASSES}


def _method(option: Any) -> Method:
    if isinstance(option, NodeMethod | JointMethod):
        return option
    if isinstance(option, type) and option in _CLASSES:
        raise MediationError(f"Pass an instance, stm.transport.{option.__name__}(), not the class.")
    check_choice("transport", option, METHODS)
    return METHODS[option]()


def parse_transport(option: Any) -> Option:
    """Check the argument as far as can be done without the data."""
    if not isinstance(option, Mapping):
        return _method(option)
    methods = {str(name): _method(value) for name, value in option.items()}
    for name, method in methods.items():
        if isinstance(method, JointMethod):
            raise MediationError(
                f"{method.name!r} moves all the mediators at once, so it cannot be given for "
                f"{name!r} alone. Write transport={method.name!r}."
            )
    return methods


def check_methods(option: Option, sample: Sample) -> None:
    """Check that each method can serve the mediators that it is given."""
    if isinstance(option, JointMethod):
        option.check(sample)
    elif isinstance(option, NodeMethod) and not any(map(option.serves, sample.graph.mediators)):
        warn(
            f"The {option.name!r} transport is for {option.serves_what}, and no mediator is "
            "of that kind. All of them use 'auto'."
        )
    _check_shared_slopes(option, sample)
    _check_fixed_effects(option, sample)
    known = {name: sample.graph.variables[j] for name, j in sample.graph.node_by_name.items()}
    for name, method in option.items() if isinstance(option, dict) else ():
        if name not in known:
            raise MediationError(
                f"transport names {name!r}, which is not a mediator.{suggestion(name, known)} "
                f"The mediators are {listing(known, 10)}."
            )
        if isinstance(method, NodeMethod) and not method.serves(known[name]):
            raise MediationError(
                f"The {method.name!r} transport is for {method.serves_what}, but {name!r} holds "
                f"{_HOLDS[known[name].kind]}. Use 'auto' for it, or "
                "change its kind in the DAG."
            )


def _takes(method: NodeMethod, sample: Sample) -> bool:
    """Whether the method can be fitted to the rows that this sample's laws must be."""
    one_group = len(sample.groups) == 1 and not sample.graph.fixed
    return method.takes_fixed_effects or not sample.sharing.together or one_group


def _check_shared_slopes(option: Option, sample: Sample) -> None:
    methods = option.values() if isinstance(option, dict) else [option]
    unable = [m.name for m in methods if isinstance(m, JointMethod) or not m.takes_fixed_effects]
    if unable and sample.sharing.slopes == "shared":
        raise MediationError(
            f"The {unable[0]!r} transport has no slopes for the groups to share. Leave out "
            "slopes='shared', or use 'auto', 'shift', 'gaussian' or 'quantreg'."
        )


def _check_fixed_effects(option: Option, sample: Sample) -> None:
    """A method that looks only at similar rows would pool the groups, and lose the effect."""
    methods = option.values() if isinstance(option, dict) else [option]
    if unable := [m.name for m in methods if isinstance(m, NodeMethod) and not _takes(m, sample)]:
        warn(
            f"The {unable[0]!r} transport cannot share fixed effects between the groups, so 'auto' "
            "is used in its place. 'shift', 'gaussian' and 'quantreg' can too."
        )


def asked_for(option: Option, sample: Sample, node: int) -> Method:
    """The method that the user named for this mediator, if it can serve, and else "auto"."""
    variable, method = sample.graph.variables[node], option
    if isinstance(method, dict):
        method = next((method[name] for name in variable.names if name in method), Auto())
    if isinstance(method, NodeMethod) and not (method.serves(variable) and _takes(method, sample)):
        return Auto()
    return method


def method_for(option: Option, sample: Sample, node: int) -> Method:
    """The method that moves this mediator."""
    variable, method = sample.graph.variables[node], asked_for(option, sample, node)
    # Labels have no order to keep, and for two values the coupling is the monotone map.
    two = variable.pair is not None or len(variable.levels) == 2
    # One line of quantiles for both groups cannot follow a share.
    coupled = Auto | QuantReg if sample.sharing.together else Auto
    return (
        Coupling()
        if isinstance(method, coupled) and (two or variable.kind == "nominal")
        else method
    )
