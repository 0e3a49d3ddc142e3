"""Joint transport of all the mediators at once. It ignores the DAG, and serves for comparison.

Each method gives a map T between two weighted clouds of points. For "ot" and "sinkhorn" it is the
barycentric projection of an optimal plan (see `plans`).

Between normal laws with the means m0, m1 and the covariances S0, S1, and under the entropic penalty
r, T is affine (Janati and others, 2020):

    T(x) = m1 + S0^-1/2 [(S0^1/2 S1 S0^1/2 + (r / 4)^2 I)^1/2 - (r / 4) I] S0^-1/2 (x - m0).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from stmediation.arrays import Array, Columns, mean
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, check_between, check_count
from stmediation.transport.plans import nearest_point, project, solve_plan


class Embedding:
    """Coordinates in which variables of any kind and unit count equally toward distances.

    Numbers enter as they are and labels as indicators, each with a within-group variance of 1.
    """

    def __init__(self, sample: Sample, indices: Sequence[int]) -> None:
        self.model_matrix = ModelMatrix.of(indices, sample.graph.variables)
        self._centre = np.zeros(self.model_matrix.width)
        self._scale = np.zeros(self.model_matrix.width)
        groups = len(sample.groups)
        for block, span in zip(self.model_matrix.blocks, self.model_matrix.spans, strict=True):
            variance = 0.0  # summed over a variable's indicators, and averaged over the groups
            for group in sample.groups.values():
                matrix = block.matrix(group.columns)
                centre = mean(matrix, group.mass)
                self._centre[span] += centre / groups
                variance += mean((matrix - centre) ** 2, group.mass).sum() / groups
            self._scale[span] = np.sqrt(variance) or 1.0

    def __call__(self, columns: Columns) -> Array:
        """Return the rows' coordinates: (rows, dimensions)."""
        return np.asarray((self.model_matrix.matrix(columns) - self._centre) / self._scale)

    def restore(self, points: Array) -> list[Array]:
        """Return each variable's block of coordinates (points, its width), on its own scale."""
        matrix = points * self._scale + self._centre
        return [matrix[:, span] for span in self.model_matrix.spans]


# The methods --------------------------------------------------------------------------------------

Cloud = tuple[Array, Array]  # distinct points (points, dimensions), and their positive masses
Map = Callable[[Array], Array]
_BYTES_PER_PAIR = 48  # the costs, the plan and the solver's own arrays


class JointMethod(ABC):
    """A way to transport all the mediators at once."""

    name: ClassVar[str]
    keeps_integers: ClassVar[bool] = False

    def check(self, sample: Sample) -> None:
        """Refuse a problem that this method cannot take."""
        many_labels = [variable.name for variable in sample.graph.mediators if variable.absorbed]
        if many_labels:
            raise MediationError(
                f"Joint transport ({self.name!r}) cannot take the hundreds of labels of "
                f"{many_labels[0]!r}. Use sequential transport, transport='auto'."
            )
        if len(sample.groups) != 2:
            raise MediationError(
                f"Joint transport ({self.name!r}) couples two groups. Name one control and one "
                "treated level, or use sequential transport, transport='auto'."
            )
        if sample.graph.covariates or sample.graph.fixed:
            raise MediationError(
                f"Joint transport ({self.name!r}) cannot condition on covariates or fixed effects. "
                "Use sequential transport, transport='auto'."
            )

    @abstractmethod
    def solve(self, source: Cloud, target: Cloud) -> Map:
        """Return the map from one cloud to the other."""


def _follow_nearest(source: Array, moved: Array, points: Array) -> Array:
    """Return the points, each moved as its nearest source point was."""
    nearest = nearest_point(source, points)
    return np.asarray(moved[nearest] + (points - source[nearest]))


class _PlanMethod(JointMethod):
    """A method that works out a plan between every pair of distinct rows."""

    max_iter: int
    max_memory: float

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, 1)
        check_between("max_memory", self.max_memory)

    def check(self, sample: Sample) -> None:
        super().check(sample)
        model_matrix = Embedding(sample, sample.graph.nodes).model_matrix
        sizes = []
        for group in sample.groups.values():
            points, _ = model_matrix.distinct(group.columns)
            sizes.append(len(points[0]))
        n0, n1 = sizes
        needed = n0 * n1 * _BYTES_PER_PAIR / 1e9
        if needed > self.max_memory:
            raise MediationError(
                f"A plan between {n0:,} and {n1:,} distinct rows needs about {needed:,.3g} GB of "
                f"memory, over max_memory={self.max_memory:g}. Use sequential transport, "
                f"transport='auto', or raise the limit in stm.transport.{type(self).__name__}()."
            )

    def _map(self, source: Cloud, target: Cloud, reg: float | None) -> Map:
        source_points, source_mass = source
        target_points, target_mass = target
        plan = solve_plan(
            source_points, target_points, source_mass, target_mass, reg=reg, max_iter=self.max_iter
        )
        return partial(_follow_nearest, source_points, project(plan, target_points))


@dataclass(frozen=True)
class OT(_PlanMethod):
    """Exact optimal transport of all the mediators, with barycentric projection.

    Parameters
    ----------
    max_iter : int
        The cap on the network simplex's iterations. Reaching it is an error.
    max_memory : float
        In gigabytes. A larger plan is refused before any work.

    References
    ----------
    Peyré and Cuturi (2019).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.OT()
    >>> model = stm.Mediation("y ~ a", "x1", data, transport=transport, outcome="ols")
    >>> round(float(model.fit(n_boot=0).params["indirect"]), 1)
    0.3
    """

    max_iter: int = 100_000_000
    max_memory: float = 2.0
    name = "ot"

    def solve(self, source: Cloud, target: Cloud) -> Map:
        return self._map(source, target, None)


@dataclass(frozen=True)
class Sinkhorn(_PlanMethod):
    """Entropic optimal transport of all the mediators, with barycentric projection.

    Parameters
    ----------
    reg : float
        The entropic penalty, against squared distances between standardised mediators. A larger
        one converges sooner, and draws the counterfactuals toward the target's mean.
    max_iter : int
        The cap on Sinkhorn's iterations. Missing the marginals is an error.
    max_memory : float
        In gigabytes. A larger plan is refused before any work.

    References
    ----------
    Peyré and Cuturi (2019).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.Sinkhorn(reg=0.2)
    >>> model = stm.Mediation("y ~ a", "x1", data, transport=transport, outcome="ols")
    >>> round(float(model.fit(n_boot=0).params["indirect"]), 1)
    0.3
    """

    reg: float = 0.05
    max_iter: int = 20_000
    max_memory: float = 2.0
    name = "sinkhorn"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("reg", self.reg)

    def solve(self, source: Cloud, target: Cloud) -> Map:
        return self._map(source, target, self.reg)


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a positive semi-definite matrix, on the space that it spans."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max()
    return np.asarray((vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T)


def _covariance(cloud: Cloud) -> Array:
    points, mass = cloud
    return np.atleast_2d(np.cov(points.T, aweights=mass, ddof=0))


def _affine(origin: Array, slope: Array, destination: Array, points: Array) -> Array:
    return np.asarray(destination + (points - origin) @ slope)


@dataclass(frozen=True)
class GaussianOT(JointMethod):
    """The closed-form affine map between normal laws fitted to the two groups.

    Parameters
    ----------
    reg : float, optional
        The entropic penalty, on the same scale as :class:`Sinkhorn`'s. With one, a unit goes to
        its conditional mean under the entropic plan.

    References
    ----------
    Peyré and Cuturi (2019); Janati, Muzellec, Peyré and Cuturi (2020) for the penalty.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.GaussianOT()
    >>> model = stm.Mediation("y ~ a", "x1", data, transport=transport, outcome="ols")
    >>> round(float(model.fit(n_boot=0).params["indirect"]), 1)
    0.3
    """

    reg: float | None = None
    name = "gaussian_ot"

    def __post_init__(self) -> None:
        if self.reg is not None:
            check_between("reg", self.reg)

    def solve(self, source: Cloud, target: Cloud) -> Map:
        source_covariance = _covariance(source)
        root = _power(source_covariance, 0.5)
        inverse_root = _power(source_covariance, -0.5)
        blur = (self.reg or 0) / 4 * np.eye(len(root))
        middle = _power(root @ _covariance(target) @ root + blur**2, 0.5) - blur
        slope = inverse_root @ middle @ inverse_root
        return partial(_affine, mean(*source), slope, mean(*target))
