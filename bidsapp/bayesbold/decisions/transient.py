"""Activation at each time (Gössl et al., figures 5, 7 and 8), for any model that gives the effect as a curve.

As under the cluster decision, a classical test says where and when there is a response, and the posterior says
where it ends.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.decisions.decision import Case, Decision
from bayesbold.evidence.cluster_test import ClusterTest, cluster_tests, piece_p_values
from bayesbold.first_level.origin import from_runs
from bayesbold.first_level.windows import stimulus_windows, windowed_contrasts
from bayesbold.notices import Notice, against_error_rate, at_place, issue
from bayesbold.plugin import Map

FWHM_MM = 4.0


def maps_over_time(case: Case, decision: Decision) -> list[Map]:
    """The maps of when a voxel responds; none unless the fit has curves. `decision` is that on the average."""
    contrast = case.target.contrast
    curves = {curve.stat: curve for curve in case.fit.maps if curve.frame_times is not None}
    has_curves = {"effectseries", "sdseries"} <= set(curves)
    origin = from_runs(contrast)
    if not has_curves or "decisionseries" in curves or origin is None or len(origin.runs) != 1:
        return []
    mean = curves["effectseries"].values
    sd = curves["sdseries"].values
    (row,) = origin.rows
    windows = stimulus_windows(row)
    if mean.shape != (windows.shape[1], contrast.lattice.size):
        return []

    # The tests come first, so that their null maps are gone before the series take their room.
    tests = cluster_tests(windowed_contrasts(contrast, row, windows), case.settings, [FWHM_MM])
    z = np.divide(mean, sd, out=np.zeros(mean.shape, np.float32), where=sd > 0)
    labels = _labels_over_time(case, z, windows, tests)
    ever = np.sign(labels.sum(axis=0, dtype=int)).astype(np.int8)
    _warn_of_passing_responses(case, decision, ever)
    error_rate = case.settings.decision.error_rate
    promise = f"With no signal, the chance of a significant voxel at any time is {error_rate:.1%}."
    if objection := against_error_rate(case.notices):
        promise = objection.text
    times = curves["effectseries"].frame_times
    return [
        Map("zseries", z, "The curve's posterior mean over its sd.", frame_times=times),
        Map(
            "decisionseries",
            labels,
            f"+1 or -1 where the effect has that sign at that time. {promise}",
            frame_times=times,
        ),
        Map("everactive", ever, "The commoner sign of the voxels that are significant at some time."),
    ]


def _labels_over_time(case: Case, z: Floats, windows: Bools, tests: Sequence[ClusterTest]) -> Array:
    """(time, voxels) of +1, 0 and −1."""
    contrast = case.target.contrast
    settings = case.settings
    limit = special.ndtri(settings.decision.probability)
    labels = np.zeros(z.shape, np.int8)
    for window, test in zip(windows, tests, strict=True):
        for sign, p_values in zip((1, -1), test.p_values, strict=True):
            is_sure = (z[window] > limit if sign > 0 else z[window] < -limit) & (sign * test.z > limit)
            candidates = is_sure.any(axis=0).astype(np.int8)
            piece_p = piece_p_values(candidates, p_values, contrast.lattice)
            is_marked = is_sure & (piece_p <= settings.decision.error_rate)
            labels[window] = np.where(is_marked, np.int8(sign), labels[window])
    return labels


def _warn_of_passing_responses(case: Case, decision: Decision, ever: Array) -> None:
    """Only where the map of the average shows less than half of what responds."""
    is_passing = (ever != 0) & (decision.labels == 0)
    if is_passing.sum() <= np.count_nonzero(decision.labels):
        return
    place = case.target.output.place_of(case.target.contrast.lattice.to_volume(is_passing))
    text = (
        f"{is_passing.sum():,} voxels respond during part of the run, most of all {at_place(place)}, and are not "
        "significant on average. stat-everactive shows where, and stat-decisionseries when."
    )
    issue(Notice("passing_response", text, place=place))
