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

from stmediation.arrays import Array, Columns, mean, std, take
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import MediationError, check_count
from stmediation.progress import note
from stmediation.regression.absorb import as_columns
from stmediation.regression.glm import Fitted
from stmediation.transport.laws.base import LawModel, NodeData, NodeMethod, NumericLaw
from stmediation.transport.laws.table import Marginal

_EDGE = (
    1e-7  # ranks stay so far from 0 and 1, which keeps their scores near the spline's range of 5
)
_BATCH, _HELD_OUT, _MOST_HELD_OUT = 512, 0.2, 5000
_RATE, _CHECK_EVERY, _PATIENCE = (
    3e-3,
    10,
    12,
)  # Adam's step; steps between checks; checks without gain
_REFIT_STEPS, _REFIT_RATE, _REFIT_BATCH = 15, 5e-4, 2048


@contextmanager
def _torch(seed: int) -> Iterator[Any]:
    """PyTorch on one thread, which gives the same digits anywhere. The user's own state is kept."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.random.default_generator.manual_seed(seed)
            yield torch
    finally:
        torch.set_num_threads(threads)


def _network(inputs: int, options: "Flow") -> Any:
    import zuko

    splines = {
        "univariate": zuko.transforms.MonotonicRQSTransform,
        "shapes": [(k,) for k in (options.bins, options.bins, options.bins - 1)],
    }
    layers = [
        zuko.flows.ElementWiseTransform(1, inputs, hidden_features=[options.width] * 2, **kind)
        for kind in ({}, splines)
    ]
    for layer in layers:
        for parameter in layer.hyper[-1].parameters():
            parameter.data.zero_()
    return zuko.lazy.LazyComposedTransform(*layers)


def _score(rank: Array) -> Array:
    return np.asarray(special.ndtri(np.clip(rank, _EDGE, 1 - _EDGE)))


@dataclass(frozen=True)
class FlowLaw(NumericLaw):
    model: "_Model"
    marginal: NumericLaw
    location: Fitted
    scale: float
    network: Any

    def _through(self, values: Array, columns: Columns, *, inverse: bool = False) -> Array:
        with _torch(0) as torch, torch.no_grad():
            flow = self.network(torch.from_numpy(self.model.context(columns)))
            given = torch.from_numpy(values.astype(np.float32)[:, None])
            return np.asarray((flow.inv if inverse else flow)(given)[:, 0], dtype=float)

    def residual(self, rank: Array, columns: Columns) -> Array:
        return np.asarray((_score(rank) - self.location(columns)) / self.scale)

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        def cdf(rank: Array) -> Array:
            below = special.ndtr(self._through(self.residual(rank, columns), columns))
            return np.where((rank < _EDGE) | (rank > 1 - _EDGE), rank, below)

        low, high = self.marginal.interval(x, columns)
        ranks = cdf(low)
        return ranks, ranks if low is high else cdf(high)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        residual = self._through(_score(rank), columns, inverse=True)
        return self.marginal.quantile(
            special.ndtr(self.location(columns) + self.scale * residual), columns
        )


class _Model:
    """The networks are trained once. Each fit starts from them, and takes a few small steps."""

    def __init__(self, data: NodeData, options: "Flow") -> None:
        self._data, self._seed, self._marginal = data, options.seed, Marginal(data)
        self._design = as_columns(data.design, data.columns, data.weights)
        self._basis, matrix = data.basis(self._design), self._design.matrix(data.columns)
        self._centre, self._ends = (
            mean(matrix, data.weights),
            (matrix.min(axis=0), matrix.max(axis=0)),
        )
        self._spread = np.array([std(x, data.weights) for x in matrix.T])
        with _torch(options.seed):
            self._network = _network(matrix.shape[1], options)
        self.form = f"flow, trained for {self._train(options.max_steps)} steps"

    def context(self, columns: Columns) -> Array:
        """What the networks see. Beyond the data only the linear layer goes on."""
        matrix = np.clip(self._design.matrix(columns), *self._ends)
        return np.ascontiguousarray((matrix - self._centre) / self._spread, dtype=np.float32)

    def _start(self, weights: Array) -> FlowLaw:
        data, marginal = self._data, self._marginal.fit(weights)
        low, high = marginal.interval(data.x, data.columns)
        # The mean and the spread of the scores, over eight even places in each tie.
        scores = _score(low + np.outer((np.arange(8) + 0.5) / 8, high - low))
        location = Fitted(self._basis, self._basis.least_squares(scores.mean(axis=0), weights))
        variance = mean(((scores - location(data.columns)) ** 2).mean(axis=0), weights)
        return FlowLaw(
            self, marginal, location, max(float(np.sqrt(variance)), 1e-6), deepcopy(self._network)
        )

    def _batch(
        self, law: FlowLaw, cells: Array, weights: Array, rng: np.random.Generator
    ) -> list[Array]:
        """Dequantised residuals, their parents, and their shares of the loss."""
        columns = take(self._data.columns, cells)
        low, high = law.marginal.interval(columns[self._data.index], columns)
        residual = law.residual(low + rng.random(len(cells)) * (high - low), columns)
        return [
            x.astype(np.float32)
            for x in (residual[:, None], self.context(columns), weights / weights.sum())
        ]

    def _drawn(
        self, law: FlowLaw, weights: Array, size: int, rng: np.random.Generator
    ) -> list[Array]:
        marks = (np.arange(size) + rng.random(size)) * (weights.sum() / size)
        return self._batch(
            law, weights.cumsum().searchsorted(marks).clip(max=len(weights) - 1), np.ones(size), rng
        )

    @staticmethod
    def _loss(torch: Any, law: FlowLaw, batch: list[Array]) -> Any:
        residual, context, shares = map(torch.from_numpy, batch)
        normal, log_slope = law.network(context).call_and_ladj(residual)
        return shares @ (normal[:, 0] ** 2 / 2 - log_slope.reshape(-1))

    def _step(self, torch: Any, law: FlowLaw, optimiser: Any, batch: list[Array]) -> None:
        optimiser.zero_grad()
        with torch.enable_grad():
            self._loss(torch, law, batch).backward()
        optimiser.step()

    def _train(self, most: int) -> int:
        """Keep the networks that do best on held-out rows, and say at which step that was."""
        data, rng = self._data, np.random.default_rng(self._seed)
        held_out = data.weights * rng.binomial(data.count, _HELD_OUT) / data.count
        if not 0 < held_out.sum() < data.weights.sum():
            return 0
        law, best, least = self._start(data.weights), 0, np.inf
        check = self._drawn(law, held_out, _MOST_HELD_OUT, rng)
        with _torch(self._seed) as torch, torch.no_grad():
            optimiser = torch.optim.Adam(law.network.parameters(), _RATE)
            for step in range(most + 1):
                if step % _CHECK_EVERY == 0:
                    note(f"{data.variable.name}, step {step}")
                    if (loss := float(self._loss(torch, law, check))) < least:
                        best, least, self._network = step, loss, deepcopy(law.network)
                    if step - best >= _PATIENCE * _CHECK_EVERY:
                        break
                self._step(
                    torch, law, optimiser, self._drawn(law, data.weights - held_out, _BATCH, rng)
                )
        return best

    def fit(self, weights: Array) -> FlowLaw:
        law, rng = self._start(weights), np.random.default_rng(self._seed)
        with _torch(self._seed) as torch:
            optimiser = torch.optim.Adam(law.network.parameters(), _REFIT_RATE)
            for _ in range(_REFIT_STEPS):
                self._step(torch, law, optimiser, self._drawn(law, weights, _REFIT_BATCH, rng))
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
        return _Model(data, self) if data.design.blocks and len(data.values) > 1 else Marginal(data)
