"""Which shapes of a response a contrast's design can tell apart."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.design.family import LATENCIES, OTHER_SHAPES, Candidate, Family
from bayesbold.first_level.estimator import RowInRuns
from bayesbold.first_level.fixed_effects import RunContrast
from bayesbold.first_level.linear_algebra import unit_length
from bayesbold.first_level.runs import FittedRun
from bayesbold.first_level.split_design import split_weights

SAME_COURSE = 0.94
"""A shape that correlates this well with some latency needs no candidates of its own."""
CANCELLED = 0.25
"""A shape cancels in the contrast if it has less than this share of the design's sd, as the edges of blocks that
take turns do."""
_TRIED = Family((*LATENCIES.candidates, *(Candidate(shape=shape) for shape in OTHER_SHAPES)))


def family_for(rows: Sequence[RowInRuns], with_artefact: bool) -> Family:
    """Every latency, and each shape that is something else in these runs. Brief events have few."""
    courses = [_courses(run, fit) for row in rows for run, fit in zip(row.runs, row.fits, strict=True)]
    count = len(LATENCIES)
    likeness = np.mean(
        [(unit_length(each).T @ unit_length(each))[count:, :count] for each in courses], axis=0
    )
    sizes = np.min([each[:, count:].std(axis=0) / each[:, _TRIED.own].std() for each in courses], axis=0)
    # An artefact must be told from an early response, however alike they are.
    is_new = np.where(
        _TRIED.having("instant")[count:], with_artefact, np.abs(likeness).max(axis=1) < SAME_COURSE
    )
    is_ready_made = np.isclose(likeness[:, _TRIED.own], 1)
    is_kept = is_new & ~is_ready_made & (sizes > CANCELLED)
    return LATENCIES.with_shapes(compress(OTHER_SHAPES, is_kept))


def _courses(run: FittedRun, fit: RunContrast) -> Floats:
    """(time, candidates), centred and whitened."""
    weights, _ = split_weights(fit)
    design = run.design
    courses = _TRIED.courses(
        lambda hrf: run.responses_with(hrf).mixed(weights), design.hrf, design.frame_times
    )
    whitened: Floats = run.whitening @ (courses - courses.mean(axis=0))
    return whitened
