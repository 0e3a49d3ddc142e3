"""The first stages, refitted in each replicate.

The regressions keep their matrices between replicates, so they are fitted with the whole sample's
control functions v. A replicate's own first stages give other ones, v'. With L an equation's other
regressors, regress the old on the new under the replicate's weights:

    v = L a + v' c + e.

With one instrument for each variable e is zero, since v and v' both add the instruments to the span
of L. The fit with v is then the fit with v', in other coordinates, under any link or penalty. The
two differ only in what a world holds as observed. To hold v', where L becomes L*, is to set

    v* = v + (L* - L) a.

So in a replicate the control function is a derived variable, and no regression is built again.

With more instruments the two fits differ by the product of two sampling errors: that of the
instruments' relative weights, and that of the overidentifying restrictions. For a plain
least-squares equation it is added too, so that each replicate is two-stage least squares exactly.
The other models leave it out, as the usual errors of two-stage least squares do.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stmediation.arrays import NULL_VARIANCE, TINY, Array, Columns, mean, std, weighted_gram
from stmediation.data.model_matrix import Absorbed, Block, Linear, ModelMatrix
from stmediation.data.sample import Derived, Sample
from stmediation.errors import EstimationError
from stmediation.identification.instruments.first_stage import FirstStage
from stmediation.identification.instruments.terms import (
    control_functions_in,
    equations_of,
    structural_terms,
    without_control_functions,
)
from stmediation.regression.absorb import Absorber
from stmediation.regression.glm import RIDGE
from stmediation.structural.model import Equations, StructuralModel
from stmediation.structural.nodes import Node, Nodes
from stmediation.structural.outcome import OutcomeEquation
from stmediation.structural.outcome_models import NamedOutcome
from stmediation.transport.linear import LinearLaw

# Of a variable's variance. Instruments that predict less have lost all their own in a resample, and
# only the ridge on any fixed effects is left.
_NO_FIRST_STAGE = 10 * NULL_VARIANCE


class _CrossProducts:
    """Some columns of a sample's cells, whose Gram matrix gives every regression among them.

    The columns are standardised, and a column that is added twice is held once. The first is the
    constant, and the second the outcome.
    """

    CONSTANT, OUTCOME = 0, 1

    def __init__(
        self, sample: Sample, model_matrices: Sequence[ModelMatrix], absorbed: Sequence[Absorbed]
    ) -> None:
        self._rows = rows = sample.everyone
        self._y = rows.y - mean(rows.y, rows.weights)
        columns = [np.ones(len(rows.mass)), np.zeros(len(rows.mass))]
        scales = [1.0, 1.0]
        known: dict[bytes, int] = {}
        self._positions: dict[Block, list[int]] = {}
        for block in dict.fromkeys(block for each in model_matrices for block in each.blocks):
            self._positions[block] = []
            for x in block.matrix(rows.columns).T:
                position = known.setdefault(x.tobytes(), len(columns))
                if position == len(columns):
                    scales.append(std(x, rows.mass))
                    columns.append((x - mean(x, rows.mass)) / scales[-1])
                self._positions[block].append(position)
        self._matrix = np.array(columns).T
        self.scales = np.array(scales)
        self._absorber = Absorber(absorbed, rows.columns) if absorbed else None

    def positions(self, model_matrix: ModelMatrix) -> Array:
        """Return which of the columns each of a model matrix's is."""
        found = [k for block in model_matrix.blocks for k in self._positions[block]]
        return np.array(found, dtype=np.intp)

    def gram(self, weights: Array) -> Array:
        """Return the mean products under these weights of the rows, net of any absorbed levels."""
        mass = self._rows.pool(weights)
        weighted_y = self._rows.pool(weights * self._y)
        gram = weighted_gram(self._matrix, mass)
        gram[:, self.OUTCOME] = weighted_y @ self._matrix
        if self._absorber:
            weighted = self._matrix * mass[:, None]
            weighted[:, self.OUTCOME] = weighted_y
            sums = self._absorber.transposed @ weighted
            gram -= sums.T @ self._absorber.solver(mass)(sums)
        return np.asarray(gram / mass.sum())


def _regress(gram: Array, responses: Array, regressors: Array) -> Array:
    """Return the coefficients (regressors, responses). Each is a combination of the columns."""
    products = regressors.T @ gram
    normal = products @ regressors
    normal[np.diag_indices_from(normal)] += RIDGE
    return np.linalg.solve(normal, products @ responses)


class _HeldResidual(Block):
    """v* = v + (L* - L) a, for one control function.

    `moving` has the terms of L that a world can change, and `observed` the variable that keeps each
    such input as it was observed.
    """

    width = 1

    def __init__(
        self, index: int, moving: ModelMatrix, slopes: Array, observed: Mapping[int, int]
    ) -> None:
        self.inputs = (index, *moving.inputs)
        self._moving, self._slopes, self._observed = moving, slopes, observed

    def matrix(self, columns: Columns) -> Array:
        as_observed = [columns[self._observed.get(i, i)] for i in range(len(columns))]
        change = self._moving.dot(columns, 0.0, self._slopes)
        change -= self._moving.dot(as_observed, 0.0, self._slopes)
        return np.asarray(columns[self.inputs[0]] + change)[:, None]


@dataclass(frozen=True)
class _Stage:
    """One first stage, as positions among the cross-products' columns."""

    name: str
    responses: Array
    included: Array  # with the constant, and without the `earlier` control functions
    excluded: Array
    earlier: list[int]  # their variables
    control_functions: tuple[int, ...]  # the variables of its own


@dataclass(frozen=True)
class _Equation:
    """One equation with control functions, as positions among the cross-products' columns."""

    response: int
    regressors: Array  # L, with the constant
    control_functions: list[int]  # their variables
    moving: ModelMatrix
    of_moving: Array  # where in L each column of `moving` is
    to_slopes: Array  # (moving, control functions): from standardised coefficients to a


class FirstStageRefits:
    """The first stages of a sample, and the equations that have their residuals."""

    def __init__(
        self, sample: Sample, stages: Sequence[FirstStage], observed: Mapping[int, int]
    ) -> None:
        self._sample, self._observed = sample, observed
        nodes = [*sample.graph.nodes, None]
        controlled = {
            node: model_matrix
            for node, model_matrix in zip(nodes, equations_of(sample.graph), strict=True)
            if control_functions_in(model_matrix)
        }
        terms = {node: structural_terms(sample, each) for node, each in controlled.items()}
        residuals = [i for stage in stages for i in stage.control_functions]
        single = {i: Linear(i) for i in (*sample.graph.nodes, *residuals)}
        of_stages = [matrix for each in stages for matrix in (each.responses, each.regressors)]
        model_matrices = [ModelMatrix(tuple(single.values())), *of_stages, *terms.values()]
        absorbed = stages[0].included.absorbed  # every regression has the same
        self._products = products = _CrossProducts(sample, model_matrices, absorbed)
        self._position = {i: products.positions(ModelMatrix((x,)))[0] for i, x in single.items()}

        self._stages = [self._stage(stage) for stage in stages]
        self._equations = {
            node: self._equation(node, terms[node], control_functions_in(model_matrix))
            for node, model_matrix in controlled.items()
        }

    def _with_constant(self, model_matrix: ModelMatrix) -> Array:
        return np.union1d([_CrossProducts.CONSTANT], self._products.positions(model_matrix))

    def _stage(self, stage: FirstStage) -> _Stage:
        return _Stage(
            name=self._sample.graph.variables[stage.of.index].name,
            responses=self._products.positions(stage.responses),
            included=self._with_constant(without_control_functions(stage.included)),
            excluded=self._products.positions(stage.excluded),
            earlier=control_functions_in(stage.included),
            control_functions=stage.control_functions,
        )

    def _equation(self, node: int | None, terms: ModelMatrix, residuals: list[int]) -> _Equation:
        scales = self._products.scales
        can_change = self._observed.keys()
        moving = ModelMatrix(tuple(b for b in terms.blocks if b.width and can_change & {*b.inputs}))
        regressors, positions = self._with_constant(terms), self._products.positions(moving)
        # Columns that are equal in the sample share one coefficient.
        copies = np.bincount(positions)[positions]
        of_residuals = scales[[self._position[i] for i in residuals]]
        return _Equation(
            response=_CrossProducts.OUTCOME if node is None else self._position[node],
            regressors=regressors,
            control_functions=residuals,
            moving=moving,
            of_moving=regressors.searchsorted(positions),
            to_slopes=np.outer(1 / (scales[positions] * copies), of_residuals),
        )

    def _refitted(self, gram: Array) -> dict[int, Array]:
        """Return each v' as a combination of the columns, by the variable that holds its v."""
        columns = np.eye(len(gram))
        refitted: dict[int, Array] = {}
        for stage in self._stages:
            earlier = [refitted[i] for i in stage.earlier]
            included = np.column_stack([columns[:, stage.included], *earlier])
            # By Frisch, Waugh and Lovell's theorem, the included regressors are taken out first.
            both = columns[:, np.append(stage.responses, stage.excluded)]
            net = both - included @ _regress(gram, both, included)
            responses, instruments = np.hsplit(net, [len(stage.responses)])
            predicted = instruments @ _regress(gram, responses, instruments)
            if predicted[:, 0] @ gram @ predicted[:, 0] < _NO_FIRST_STAGE:
                raise EstimationError(f"the instruments of {stage.name!r} have no first stage")
            refitted.update(zip(stage.control_functions, (responses - predicted).T, strict=True))
        return refitted

    def derived(
        self, weights: Array, least_squares: Sequence[int | None]
    ) -> dict[int | None, list[Derived]]:
        """Return each equation's v* under these weights, by its mediator or None for the outcome.

        The equations in `least_squares` are plain regressions of all the rows on L and v.
        """
        gram = self._products.gram(weights)
        columns, refitted = np.eye(len(gram)), self._refitted(gram)
        found = {}
        for node, equation in self._equations.items():
            others, indices = columns[:, equation.regressors], equation.control_functions
            old = columns[:, [self._position[i] for i in indices]]
            with_new = np.column_stack([others, *(refitted[i] for i in indices)])
            a = _regress(gram, old, with_new)[: others.shape[1]]
            if node in least_squares:
                y = columns[:, equation.response]
                a = _with_exact_slopes(gram, y, np.hstack([others, old]), with_new, a)
            slopes = a[equation.of_moving] * equation.to_slopes
            found[node] = [
                self._held(index, equation.moving, own)
                for index, own in zip(indices, slopes.T, strict=True)
            ]
        return found

    def _held(self, index: int, moving: ModelMatrix, slopes: Array) -> Derived:
        """Return v* as a variable that is computed whenever the treatment is set to a level."""
        block = _HeldResidual(index, moving, slopes, self._observed)
        return Derived(index, block, frozenset([self._sample.treatment.index]), -1, shown=False)


def _with_exact_slopes(gram: Array, y: Array, with_old: Array, with_new: Array, a: Array) -> Array:
    """Return the nearest a under which the fit of y on L and v has the slopes of that on L and v'.

    If the first has the coefficients b on L and rho on v, its slopes in L are b + a rho.
    """
    b, rho = np.split(_regress(gram, y, with_old), [len(a)])
    missing = _regress(gram, y, with_new)[: len(a)] - (b + a @ rho)
    return np.asarray(a + np.outer(missing, rho) / (rho @ rho + TINY))


@dataclass(frozen=True)
class InstrumentedEquations(Equations):
    """The equations, whose every fit repeats the first stages."""

    first_stages: FirstStageRefits

    def fit(self, weights: Array) -> StructuralModel:
        sample = self.outcome.sample
        if np.array_equal(weights, sample.weights):
            return super().fit(weights)

        nodes = self.mediators.fit(weights).nodes
        least_squares: list[int | None] = []
        if sample.sharing.together:
            least_squares += [node.index for node in nodes if _is_linear(node)]
            least_squares += [None] if _is_least_squares(self.outcome) else []
        derived = self.first_stages.derived(weights, least_squares)
        nodes = [
            replace(node, sample=_deriving(node.sample, derived[node.index]))
            if node.index in derived
            else node
            for node in nodes
        ]
        return StructuralModel(Nodes(nodes), _holding(self.outcome, derived[None]).fit(weights))


def _is_linear(node: Node) -> bool:
    return isinstance(node.laws[node.sample.pair.control], LinearLaw)


def _is_least_squares(outcome: OutcomeEquation) -> bool:
    model = outcome.models[outcome.sample.pair.control]
    is_plain = isinstance(model, NamedOutcome) and not model.law_is_curved and not outcome.events
    return is_plain and model.law_link == "ols"


def _deriving(sample: Sample, derived: Sequence[Derived]) -> Sample:
    return replace(sample, graph=replace(sample.graph, derived=(*sample.graph.derived, *derived)))


def _holding(outcome: OutcomeEquation, derived: Sequence[Derived]) -> OutcomeEquation:
    """Return the outcome's equation, and those of any events, with these control functions."""
    events = {name: _holding(event, derived) for name, event in outcome.events.items()}
    return replace(outcome, sample=_deriving(outcome.sample, derived), events=events)
