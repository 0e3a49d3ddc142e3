"""What the first stages add to each row's influence on a later regression's coefficients.

Let the coefficients b move by A'dv when a control function moves by dv. With W the first stage's
regressors, P the weighted projection on them and w the weights, the row i adds to b

    -(P (A / w))_i w_i v_i,

through the first stage's coefficients (Newey and McFadden, 1994, section 6). If W has an earlier
control function, with the coefficient theta, that one's A gains -theta w (I - P) (A / w). For least
squares the result is the usual robust covariance of two-stage least squares.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.identification.instruments.first_stage import FirstStage, partialled_out
from stmediation.identification.instruments.terms import (
    control_functions_in,
    without_control_functions,
)


def first_stage_influence(
    sample: Sample, stages: Sequence[FirstStage], gradients: Mapping[int, Array]
) -> Array:
    """Return each row's influence (rows, k) on k coefficients, through the first stages.

    `gradients` has A (rows, k), by the variable of each control function in that regression.
    """
    rows = sample.everyone
    influence = np.zeros(next(iter(gradients.values())).shape)
    per_weight = {  # A / w, by cell
        index: np.column_stack([rows.pool(column) / rows.mass for column in gradient.T])
        for index, gradient in gradients.items()
    }
    for stage in reversed(stages):
        (index,) = stage.control_functions  # only moderators add more
        if index not in per_weight:
            continue
        unexplained = partialled_out(per_weight[index], stage.regressors, sample)
        projected = (per_weight[index] - unexplained) * rows.columns[index][:, None]
        influence -= projected[rows.cell] * rows.weights[:, None]
        for earlier, theta in _earlier_slopes(sample, stage).items():
            per_weight[earlier] = per_weight.get(earlier, 0) - theta * unexplained
    return influence


def _earlier_slopes(sample: Sample, stage: FirstStage) -> dict[int, float]:
    """Return the coefficient of each earlier control function in a first stage."""
    rows, indices = sample.everyone, control_functions_in(stage.included)
    if not indices:
        return {}
    both = np.column_stack([rows.columns[i] for i in (stage.of.index, *indices)])
    net = partialled_out(both, without_control_functions(stage.regressors), sample)
    net *= np.sqrt(rows.mass)[:, None]
    slopes = np.linalg.lstsq(net[:, 1:], net[:, 0], rcond=None)[0]
    return dict(zip(indices, slopes.tolist(), strict=True))
