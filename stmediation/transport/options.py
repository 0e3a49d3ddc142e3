"""From the ``transport`` argument to a method for each mediator."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from stmediation import transport
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, check_choice, listing, suggestion
from stmediation.transport.auto import Auto
from stmediation.transport.coupling import Coupling
from stmediation.transport.joint import JointMethod
from stmediation.transport.law import NodeMethod
from stmediation.transport.quantiles import QuantReg
from stmediation.warning import SpecificationWarning, warn

Method: TypeAlias = NodeMethod | JointMethod
Option: TypeAlias = Method | dict[str, Method]  # one method, or one for each mediator named

_CLASSES = [getattr(transport, name) for name in transport.__all__]
METHODS: dict[str, type[Method]] = {method.name: method for method in _CLASSES}


def _method(option: Any) -> Method:
    """Return the method that a name stands for, or an instance as it is."""
    if isinstance(option, NodeMethod | JointMethod):
        return option
    if isinstance(option, type) and option in METHODS.values():
        raise MediationError(f"Pass an instance, stm.transport.{option.__name__}(), not the class.")
    check_choice("transport", option, METHODS)
    return METHODS[option]()


def parse_transport(option: Any) -> Option:
    """Return the argument with its names made into methods, checked as far as needs no data."""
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
    """Refuse a method that cannot serve the mediators it is given, or warn that "auto" will."""
    if isinstance(option, JointMethod):
        option.check(sample)
    elif isinstance(option, NodeMethod) and not any(map(option.serves, sample.graph.mediators)):
        warn(
            SpecificationWarning(
                f"The {option.name!r} transport is for {option.serves_what}, and no mediator is "
                "of that kind. All of them use 'auto'.",
                "Leave out transport=.",
                variables=(variable.name for variable in sample.graph.mediators),
            )
        )
    methods = list(option.values()) if isinstance(option, dict) else [option]
    _check_shared_slopes(methods, sample)
    _check_fixed_effects(methods, sample)
    if isinstance(option, dict):
        _check_named_mediators(option, sample)


def _check_named_mediators(option: dict[str, Method], sample: Sample) -> None:
    """Refuse a key that is no mediator, or a method that cannot serve its mediator."""
    graph = sample.graph
    mediators = {name: graph.variables[node] for name, node in graph.node_by_name.items()}
    holds = {"numeric": "numbers", "ordinal": "ordered labels", "nominal": "labels"}
    for name, method in option.items():
        if name not in mediators:
            raise MediationError(
                f"transport names {name!r}, which is not a mediator.{suggestion(name, mediators)} "
                f"The mediators are {listing(mediators, 10)}."
            )
        if isinstance(method, NodeMethod) and not method.serves(mediators[name]):
            raise MediationError(
                f"The {method.name!r} transport is for {method.serves_what}, but {name!r} holds "
                f"{holds[mediators[name].kind]}. Use 'auto' for it, or change its kind in the DAG."
            )


def _can_fit(method: NodeMethod, sample: Sample) -> bool:
    """Return False if the groups need one pooled model, and the method cannot fit one."""
    one_group = len(sample.groups) == 1 and not sample.graph.fixed
    return method.takes_fixed_effects or not sample.sharing.together or one_group


def _check_shared_slopes(methods: Sequence[Method], sample: Sample) -> None:
    """Refuse slopes='shared' for a method that has no slopes."""
    if sample.sharing.slopes != "shared":
        return
    for method in methods:
        if isinstance(method, JointMethod) or not method.takes_fixed_effects:
            raise MediationError(
                f"The {method.name!r} transport has no slopes for the groups to share. Leave out "
                "slopes='shared', or use 'auto', 'shift', 'gaussian' or 'quantreg'."
            )


def _check_fixed_effects(methods: Sequence[Method], sample: Sample) -> None:
    """Warn of a local method, such as a kernel, where the groups must share fixed effects."""
    for method in methods:
        if isinstance(method, NodeMethod) and not _can_fit(method, sample):
            warn(
                SpecificationWarning(
                    f"The {method.name!r} transport cannot share fixed effects between the groups, "
                    "so 'auto' is used in its place.",
                    "Name one that can: 'auto', 'shift', 'gaussian' or 'quantreg'.",
                    variables=(variable.name for variable in sample.graph.fixed_effects.values()),
                )
            )


def asked_for(option: Option, sample: Sample, node: int) -> Method:
    """Return the method that the user named for this mediator if it can serve, and else "auto"."""
    variable = sample.graph.variables[node]
    if isinstance(option, dict):
        named = [option[name] for name in variable.names if name in option]
        method = named[0] if named else Auto()
    else:
        method = option
    if isinstance(method, NodeMethod) and not (
        method.serves(variable) and _can_fit(method, sample)
    ):
        return Auto()
    return method


def method_for(option: Option, sample: Sample, node: int) -> Method:
    """Return the method that moves this mediator."""
    variable = sample.graph.variables[node]
    method = asked_for(option, sample, node)
    # Labels have no order to keep, and for two values the coupling is the monotone map.
    two_values = variable.pair is not None or len(variable.levels) == 2
    suits_coupling = two_values or variable.kind == "nominal"
    # A pooled quantile regression cannot follow a change in a proportion.
    shared_quantiles = isinstance(method, QuantReg) and sample.sharing.together
    if suits_coupling and (isinstance(method, Auto) or shared_quantiles):
        return Coupling()
    return method
