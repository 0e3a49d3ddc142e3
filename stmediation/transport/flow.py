"""A conditional normalising flow for one node. The only module that imports PyTorch and zuko.

    x  ->  normal score  ->  linear regression's residual  ->  affine map  ->  spline  ->  N(0, 1)

Whole numbers and labels are dequantised: each is spread evenly over the ranks that it shares. The
first two layers have closed forms, so every replicate refits them exactly. The last two take their
parameters from networks of the parents (Durkan, Bekasov, Murray and Papamakarios, 2019). They start
as the identity, and are trained by maximum likelihood until held-out rows stop gaining.
"""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from stmediation.arrays import NULL_SD, Array, Columns, mean, std, systematic_sample, take
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import MediationError, check_count
from stmediation.process import seeding
from stmediation.progress import note
from stmediation.regression.absorb import as_columns
from stmediation.regression.glm import GlmFit
from stmediation.transport.empirical import empirical_model
from stmediation.transport.law import LawModel, NodeData, NodeMethod, NumericLaw

_EDGE = 1e-7  # ranks stay this far from 0 and 1, which keeps their scores near the spline's range


_RATE, _BATCH = 3e-3, 512  # Adam's learning rate and rows in a step, as usual for a small network
# A refit takes a few small steps on large batches, so that it follows the weights and not noise.
_REFIT_RATE, _REFIT_BATCH, _REFIT_STEPS = 5e-4, 2048, 15
_HELD_OUT, _CHECKED_ROWS = 0.2, 5000  # the validation share, and the rows drawn from it
# Early stopping. A validation costs several steps, and is noisy, so a dozen must show no gain.
_CHECK_EVERY, _PATIENCE = 10, 12


@contextmanager
def _torch(seed: int) -> Iterator[Any]:
    """Yield PyTorch, seeded and on one thread so that it repeats. The user's own state is kept."""
    import torch

    with seeding, torch.random.fork_rng(devices=[]):
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        torch.random.default_generator.manual_seed(seed)
        try:
            yield torch
        finally:
            torch.set_num_threads(threads)


def _network(inputs: int, options: "Flow") -> Any:
    """Return the affine and the spline layer, each of which starts as the identity."""
    import zuko

    hidden = [options.width] * 2
    affine = zuko.flows.ElementWiseTransform(1, inputs, hidden_features=hidden)
    spline = zuko.flows.ElementWiseTransform(
        1,
        inputs,
        hidden_features=hidden,
        univariate=zuko.transforms.MonotonicRQSTransform,
        shapes=[(options.bins,), (options.bins,), (options.bins - 1,)],  # widths, heights, slopes
    )
    for layer in (affine, spline):
        for parameter in layer.hyper[-1].parameters():
            parameter.data.zero_()
    return zuko.lazy.LazyComposedTransform(affine, spline)


def _normal_score(rank: Array) -> Array:
    return np.asarray(special.ndtri(np.clip(rank, _EDGE, 1 - _EDGE)))


@dataclass(frozen=True)
class FlowLaw(NumericLaw):
    """The layers of a fitted flow, in order from x."""

    model: "_FlowModel"
    marginal: NumericLaw
    location: GlmFit
    scale: float
    network: Any

    def _through_network(self, values: Array, columns: Columns, *, inverse: bool = False) -> Array:
        """Return the normal scores of some residuals, or with `inverse` the other way round."""
        with _torch(0) as torch, torch.no_grad():
            flow = self.network(torch.from_numpy(self.model.context(columns)))
            transform = flow.inv if inverse else flow
            result = transform(torch.from_numpy(values.astype(np.float32)[:, None]))
            return np.asarray(result[:, 0], dtype=float)

    def residual(self, marginal_rank: Array, columns: Columns) -> Array:
        """Return each row's standardised residual, which is what the networks take."""
        return np.asarray((_normal_score(marginal_rank) - self.location(columns)) / self.scale)

    def _conditional_rank(self, marginal_rank: Array, columns: Columns) -> Array:
        score = self._through_network(self.residual(marginal_rank, columns), columns)
        at_an_end = (marginal_rank < _EDGE) | (marginal_rank > 1 - _EDGE)
        return np.where(at_an_end, marginal_rank, special.ndtr(score))

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        low, high = self.marginal.interval(x, columns)
        below = self._conditional_rank(low, columns)
        if low is high:
            return below, below
        return below, self._conditional_rank(high, columns)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        residual = self._through_network(_normal_score(rank), columns, inverse=True)
        marginal_rank = special.ndtr(self.location(columns) + self.scale * residual)
        return self.marginal.quantile(marginal_rank, columns)


@dataclass(frozen=True)
class _FlowBatch:
    """Some rows for the networks, in single precision."""

    residuals: Array  # (rows, 1)
    context: Array  # (rows, inputs)

    def loss(self, torch: Any, network: Any) -> Any:
        """Return minus the mean log-likelihood, up to a constant, as a tensor."""
        flow = network(torch.from_numpy(self.context))
        scores, log_slopes = flow.call_and_ladj(torch.from_numpy(self.residuals))
        losses = scores[:, 0] ** 2 / 2 - log_slopes.reshape(-1)
        return torch.full_like(losses, 1 / len(losses)) @ losses

    def step(self, torch: Any, network: Any, optimiser: Any) -> None:
        """Take one step of the optimiser on these rows."""
        optimiser.zero_grad()
        with torch.enable_grad():
            self.loss(torch, network).backward()
        optimiser.step()


class _FlowModel:
    """The networks are trained once. Each fit starts from them, and takes a few small steps."""

    def __init__(self, data: NodeData, options: "Flow") -> None:
        self._data = data
        self._seed = options.seed
        self._marginal = empirical_model(data)
        self._model_matrix = as_columns(data.model_matrix, data.columns, data.weights)
        self._basis = data.basis(self._model_matrix)

        matrix = self._model_matrix.matrix(data.columns)
        self._centre = mean(matrix, data.weights)
        self._sd = np.array([std(x, data.weights) for x in matrix.T])
        self._range = matrix.min(axis=0), matrix.max(axis=0)
        with _torch(options.seed):
            self._network = _network(matrix.shape[1], options)
        self.steps = self._train(options.max_steps)

    def context(self, columns: Columns) -> Array:
        """Return the networks' inputs (rows, inputs). Beyond the data they stay at its edge."""
        matrix = np.clip(self._model_matrix.matrix(columns), *self._range)
        return np.ascontiguousarray((matrix - self._centre) / self._sd, dtype=np.float32)

    def _start(self, weights: Array) -> FlowLaw:
        """Return the law with its first two layers fitted, and a copy of the networks so far."""
        data = self._data
        marginal = self._marginal.fit(weights)
        assert isinstance(marginal, NumericLaw)
        low, high = marginal.interval(data.x, data.columns)
        # The scores' mean and variance are averaged over eight evenly spaced ranks in each tie.
        fractions = (np.arange(8) + 0.5) / 8
        scores = _normal_score(low + np.outer(fractions, high - low))
        location = GlmFit(self._basis, self._basis.least_squares(scores.mean(axis=0), weights))
        squares = ((scores - location(data.columns)) ** 2).mean(axis=0)
        scale = max(float(np.sqrt(mean(squares, weights))), NULL_SD)
        return FlowLaw(self, marginal, location, scale, deepcopy(self._network))

    def _draw(
        self, law: FlowLaw, weights: Array, size: int, rng: np.random.Generator
    ) -> _FlowBatch:
        """Return `size` rows drawn by weight, each at a random rank within its tie."""
        columns = take(self._data.columns, systematic_sample(weights, size, rng.random(size)))
        low, high = law.marginal.interval(columns[self._data.index], columns)
        residuals = law.residual(low + rng.random(size) * (high - low), columns)
        return _FlowBatch(residuals[:, None].astype(np.float32), self.context(columns))

    def _train(self, most_steps: int) -> int:
        """Keep the networks that do best on held-out rows, and return the step that gave them."""
        data = self._data
        rng = np.random.default_rng(self._seed)
        held_out = data.weights * rng.binomial(data.count, _HELD_OUT) / data.count
        if not 0 < held_out.sum() < data.weights.sum():
            return 0
        law = self._start(data.weights)
        check = self._draw(law, held_out, _CHECKED_ROWS, rng)

        best_step = 0
        best_loss = np.inf
        with _torch(self._seed) as torch, torch.no_grad():
            optimiser = torch.optim.Adam(law.network.parameters(), _RATE)
            for step in range(most_steps + 1):
                if step % _CHECK_EVERY == 0:
                    note(f"{data.variable.name}, step {step}")
                    loss = float(check.loss(torch, law.network))
                    if loss < best_loss:
                        best_step = step
                        best_loss = loss
                        self._network = deepcopy(law.network)
                    if step - best_step >= _PATIENCE * _CHECK_EVERY:
                        break
                batch = self._draw(law, data.weights - held_out, _BATCH, rng)
                batch.step(torch, law.network, optimiser)
        return best_step

    def fit(self, weights: Array) -> FlowLaw:
        law = self._start(weights)
        rng = np.random.default_rng(self._seed)
        with _torch(self._seed) as torch:
            optimiser = torch.optim.Adam(law.network.parameters(), _REFIT_RATE)
            for _ in range(_REFIT_STEPS):
                batch = self._draw(law, weights, _REFIT_BATCH, rng)
                batch.step(torch, law.network, optimiser)
        return law


@dataclass(frozen=True)
class Flow(NodeMethod):
    """A conditional normalising flow for each node. It needs the ``flow`` extra.

    Parameters
    ----------
    width : int
        The units in each of a network's two hidden layers.
    bins : int
        The pieces of the spline.
    max_steps : int
        The most steps of training, which usually stops much earlier.
    seed : int
        For the networks' start, the rows held out, and the batches.

    References
    ----------
    Durkan, Bekasov, Murray and Papamakarios (2019).

    Examples
    --------
    >>> import stmediation as stm
    >>> stm.transport.Flow.name  # which transport= takes for the default settings
    'flow'

    With the extra installed:

    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.Flow(width=16)  # doctest: +SKIP
    >>> model = stm.Mediation("y ~ a", "x2 ~ x1", data, transport=transport)  # doctest: +SKIP
    """

    width: int = 32
    bins: int = 8
    max_steps: int = 2000
    seed: int = 0
    name = "flow"
    serves_what = f"numbers, and up to {MOST_INDICATORS} labels"
    takes_fixed_effects = False

    def __post_init__(self) -> None:
        for name, least in {"width": 1, "bins": 2, "max_steps": 0, "seed": 0}.items():
            check_count(name, getattr(self, name), least)
        if not all(map(importlib.util.find_spec, ("torch", "zuko"))):
            raise MediationError(
                "The 'flow' transport needs PyTorch and zuko, which are stmediation's 'flow' "
                "extra. Install them with: pip install torch zuko"
            )

    def serves(self, variable: Variable) -> bool:
        return not variable.absorbed

    def prepare(self, data: NodeData) -> LawModel:
        if not data.model_matrix.blocks or len(data.values) == 1:
            return empirical_model(data)
        model = _FlowModel(data, self)
        return LawModel(f"flow, trained for {model.steps} steps", model.fit)
