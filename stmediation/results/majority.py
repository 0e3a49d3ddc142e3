"""How far the ranks may loosen before the sign of most units' indirect effect is in doubt.

At each of some correlations, the share of the units with the majority's sign gets a 95% interval.
The answer is where its lower end first falls to one half, going down from a correlation of one.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from stmediation.arrays import Array
from stmediation.data.treatment import Level, as_written
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Key
from stmediation.effects.replicates import infer_shares
from stmediation.effects.shares import Shares
from stmediation.effects.unit_draws import UnitDraws
from stmediation.inference.bands import widened
from stmediation.inference.resampler import Resampler
from stmediation.results.analysis import Analysis
from stmediation.results.combine import contrasts_of_effect

# Values of sqrt(1 - rho). The noise in an effect is proportional to it, so shares are smooth in it.
_LOOSENESS = np.linspace(0, np.sqrt(2), 9)
_REPLICATES = 40  # which give each interval's width to within a ninth
_PASSES = 8  # noises in each share, which then has a third of one noise's error


def _signed(
    contrasts: Mapping[Level, Contrasts], signs: Mapping[Key, int]
) -> dict[Level, Contrasts]:
    """The contrasts, each times its key's sign."""
    signed = {}
    for level, own in contrasts.items():
        by_key = {
            key: {world: signs[key] * coefficient for world, coefficient in contrast.items()}
            for key, contrast in own.by_key.items()
        }
        signed[level] = Contrasts(by_key)
    return signed


def majority_notes(analysis: Analysis, resampler: Resampler) -> Iterator[str]:
    """For each treated level, a sentence on that correlation."""
    fit, contrasts = analysis.fit, contrasts_of_effect(analysis.fit, (), "indirect")
    keys, nodes = list(next(iter(contrasts.values())).by_key), len(fit.sample.graph.nodes)

    def shares(signs: Mapping[Key, int], looseness: Array) -> Shares:
        draws = UnitDraws(fit, _signed(contrasts, signs), [1.0] * nodes)
        correlations = (1 - looseness**2).clip(min=-1).tolist()
        return Shares.of(
            [draws.with_correlations([rho] * nodes) for rho in correlations], 0, _PASSES
        )

    positive, negative = (shares(dict.fromkeys(keys, s), _LOOSENESS[:1]).point[0] for s in (1, -1))
    signs = dict(zip(keys, np.where(positive >= negative, 1, -1).tolist(), strict=True))

    if not resampler.scheme.whole:
        resampler = resampler.times(min(resampler.scheme.count, _REPLICATES))
    inference, bands = infer_shares(resampler, shares(signs, _LOOSENESS), "the majority")
    lower = widened(inference.conf_int(0.05, "normal"), inference.point, [bands], 0.05)[:, 0]
    for key, own in zip(keys, lower.reshape(len(_LOOSENESS), -1).T, strict=True):
        yield _in_words(key, signs[key], own - 0.5)


def _in_words(key: Key, sign: int, excess: Array) -> str:
    """`excess` is how far the interval's lower end is above one half, at each looseness."""
    effect = f"{'positive' if sign > 0 else 'negative'} indirect effect"
    effect += "" if key.arm is None else f" of {as_written(key.arm)}"
    if not excess[0] > 0:
        return f"Even if units keep their ranks, it is not sure that most have a {effect}."
    if excess.min() > 0:
        return f"Most units have a {effect}, whatever their ranks' correlation."
    k = int((excess <= 0).argmax())
    looseness = np.interp(0, excess[[k, k - 1]], _LOOSENESS[[k, k - 1]])
    return (
        f"Most units have a {effect} as long as their ranks correlate by more than "
        f"{1 - looseness**2:.2f}. Below that the majority's sign is no longer sure."
    )
