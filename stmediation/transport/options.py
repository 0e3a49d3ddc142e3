"""From the ``transport`` argument to a method for each mediator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stmediation.data.design import Design
from stmediation.data.sample import Sample, Variable
from stmediation.errors import MediationError, check_choice, listing, suggestion, warn
from stmediation.transport.auto.choice import Auto
from stmediation.transport.joint.methods import OT, GaussianOT, Joint, JointMethod, Sinkhorn
from stmediation.transport.laws.base import NodeMethod
from stmediation.transport.laws.coupling import Coupling
from stmediation.transport.laws.kernel import Kernel
from stmediation.transport.laws.linear import Gaussian, Shift
from stmediation.transport.laws.quantiles import Forest, QuantReg
from stmediation.transport.laws.simplex import Simplex
from stmediation.transport.walk import Sequential, Transport

Method = NodeMethod | JointMethod
_CLASSES: tuple[type[Method], ...] = (
    *(Auto, Kernel, Gaussian, Shift, QuantReg, Forest, Coupling, Simplex),
    *(OT, Sinkhorn, GaussianOT),
)
_HOLDS = {"numeric": "numbers", "ordinal": "ordered labels", "nominal": "labels"}
METHODS = {method.name: method for method in _CLASSES}


def _method(option: Any) -> Method:
    if isinstance(option, NodeMethod | JointMethod):
        return option
    if option in _CLASSES:
        raise MediationError(f"Pass an instance, stm.transport.{option.__name__}(), not the class.")
    check_choice("transport", option, METHODS)
    return METHODS[option]()


def parse_transport(option: Any) -> Method | dict[str, Method]:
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


@dataclass(frozen=True)
class Choice:
    """The method of each mediator."""

    methods: tuple[Method, ...]

    @property
    def joint(self) -> bool:
        return isinstance(self.methods[0], JointMethod)

    def prepare(self, sample: Sample, designs: Sequence[Design]) -> Transport:
        if isinstance(self.methods[0], JointMethod):
            return Joint(sample, self.methods[0])
        return Sequential(sample, designs, [m for m in self.methods if isinstance(m, NodeMethod)])


def choose_methods(option: Method | dict[str, Method], sample: Sample) -> Choice:
    """Give each mediator its method, and check that the method can serve it."""
    mediators = sample.mediators
    if isinstance(option, JointMethod):
        option.check(sample)
        return Choice((option,) * len(mediators))
    if isinstance(option, NodeMethod):
        if not any(map(option.serves, mediators)):
            warn(
                f"The {option.name!r} transport is for {option.serves_what}, and no mediator is "
                "of that kind. All of them use 'auto'."
            )
        return Choice(tuple(_settle(option if option.serves(v) else Auto(), v) for v in mediators))
    known = {variable.name: variable for variable in mediators}
    for name, method in option.items():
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
    return Choice(tuple(_settle(option.get(v.name, Auto()), v) for v in mediators))


def _settle(method: Method, variable: Variable) -> Method:
    """Labels have no order to keep, and for two values the coupling is the monotone map."""
    two = variable.pair is not None or len(variable.levels) == 2
    return (
        Coupling() if isinstance(method, Auto) and (two or variable.kind == "nominal") else method
    )
