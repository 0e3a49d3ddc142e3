"""The joint methods: each gives a map between two clouds of points."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from stmediation.arrays import Array, mean
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, check_between, check_count
from stmediation.transport.joint.embedding import Embedding
from stmediation.transport.plans import project, solve_plan

Cloud = tuple[Array, Array]  # distinct points, and their positive masses
Map = Callable[[Array], Array]
_BYTES_PER_PAIR = 48  # the costs, the plan and the solver's own arrays


class JointMethod(ABC):
    """A way to transport all the mediators at once."""

    name: ClassVar[str]
    keeps_integers: ClassVar[bool] = False

    def check(self, sample: Sample) -> None:
        """Refuse a problem that this method cannot take."""
        if many := [variable.name for variable in sample.graph.mediators if variable.absorbed]:
            raise MediationError(
                f"Joint transport ({self.name!r}) cannot take the hundreds of labels of "
                f"{many[0]!r}. Use sequential transport, transport='auto'."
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
        """The map from one cloud to the other."""


def _follow_nearest(source: Array, moved: Array, points: Array) -> Array:
    """Move each point as its nearest source point moves."""
    nearest = KDTree(source).query(points)[1]
    return np.asarray(moved[nearest] + (points - source[nearest]))


class _PlanMethod(JointMethod):
    max_iter: int
    max_memory: float

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, 1)
        check_between("max_memory", self.max_memory)

    def check(self, sample: Sample) -> None:
        super().check(sample)
        design = Embedding(sample, sample.graph.nodes).design
        n0, n1 = (len(design.distinct(group.columns)[0][0]) for group in sample.groups.values())
        if (needed := n0 * n1 * _BYTES_PER_PAIR / 1e9) > self.max_memory:
            raise MediationError(
                f"A plan between {n0:,} and {n1:,} distinct rows needs about {needed:,.3g} GB of "
                f"memory, over max_memory={self.max_memory:g}. Use sequential transport, "
                f"transport='auto', or raise the limit in stm.transport.{type(self).__name__}()."
            )

    def _map(self, source: Cloud, target: Cloud, reg: float | None) -> Map:
        plan = solve_plan(
            source[0], target[0], source[1], target[1], reg=reg, max_iter=self.max_iter
        )
        return partial(_follow_nearest, source[0], project(plan, target[0]))


@dataclass(frozen=True)
class OT(_PlanMethod):
    """Exact optimal transport of all the mediators, with barycentric projection.

    Parameters
    ----------
    max_iter : int
        The cap on the network simplex's iterations. Reaching it is an error.
    max_memory : float
        In gigabytes. A larger plan is refused before any work.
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
    """A power of a positive semi-definite matrix, on the space that it spans."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max()
    return np.asarray((vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T)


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
    """

    reg: float | None = None
    name = "gaussian_ot"

    def __post_init__(self) -> None:
        if self.reg is not None:
            check_between("reg", self.reg)

    def solve(self, source: Cloud, target: Cloud) -> Map:
        first, second = (
            np.atleast_2d(np.cov(x.T, aweights=mass, ddof=0)) for x, mass in (source, target)
        )
        root, inverse_root = _power(first, 0.5), _power(first, -0.5)
        # The paper's cross-covariance, times the inverse of the source's covariance.
        blur = (self.reg or 0) / 4 * np.eye(len(first))
        middle = _power(root @ second @ root + blur**2, 0.5) - blur
        return partial(_affine, mean(*source), inverse_root @ middle @ inverse_root, mean(*target))
