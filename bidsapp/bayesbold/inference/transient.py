"""Activation at each time (Gössl et al., figures 5, 7 and 8), for any model that gives the effect as a curve.

As under the cluster decision, a classical test says where and when there is a response, and the posterior says
where it ends.
"""

import numpy as np
from scipy import special

from bayesbold.arrays import Array
from bayesbold.config.schema import Config
from bayesbold.design.windows import stimulus_windows, windowed_contrasts
from bayesbold.inference.cluster_test import joint_cluster_tests
from bayesbold.inference.inputs import Target
from bayesbold.inference.rules import piece_p_values
from bayesbold.plugin import Fit, Map

FWHM_MM = 4.0


def maps_over_time(fit: Fit, target: Target, labels: Array, config: Config) -> tuple[list[Map], list[str]]:
    """The maps and their warnings; none unless the fit has curves. `labels` is the decision on the average."""
    contrast = target.contrast
    curves = {each.stat: each for each in fit.maps if each.frame_times is not None}
    if (
        not {"effectseries", "sdseries"} <= set(curves)
        or "decisionseries" in curves
        or len(contrast.runs) != 1
    ):
        return [], []
    mean, sd, windows = curves["effectseries"], curves["sdseries"], stimulus_windows(contrast)
    if mean.values.shape != (windows.shape[1], contrast.estimate.lattice.size):
        return [], []
    z = np.divide(mean.values, sd.values, out=np.zeros(mean.values.shape, np.float32), where=sd.values > 0)
    tests = joint_cluster_tests(windowed_contrasts(contrast, windows, config), config, [FWHM_MM])
    marks, limit = np.zeros(z.shape, np.int8), special.ndtri(config.decision.probability)
    for window, test in zip(windows, tests, strict=True):
        for sign, p_values in zip((1, -1), test.p_values, strict=True):
            is_sure = window[:, None] & (sign * z > limit) & (sign * test.z > limit)
            piece_p = piece_p_values(is_sure.any(axis=0).astype(np.int8), p_values, contrast.estimate.lattice)
            marks[is_sure & (piece_p <= config.decision.error_rate)] = sign
    ever = np.sign(marks.sum(axis=0, dtype=int)).astype(np.int8)
    promise = f"With no signal, the chance of any mark, in any voxel at any time, is {config.decision.error_rate:.1%}."
    promise = contrast.nulls.unfit_because or promise
    maps = [
        Map("zseries", z, "The curve's posterior mean over its sd.", frame_times=mean.frame_times),
        Map(
            "decisionseries",
            marks,
            f"+1 active, -1 deactivated at that time. {promise}",
            frame_times=mean.frame_times,
        ),
        Map("everactive", ever, "The commoner sign of the voxels that are marked at some time."),
    ]
    beyond = (ever != 0) & (labels == 0)
    if beyond.sum() <= np.count_nonzero(labels):
        return maps, []
    place = target.output.place_of(contrast.estimate.lattice.to_volume(beyond))
    return maps, [
        f"{beyond.sum():,} voxels respond during part of the run, most of all {place}, and are not marked on "
        "average. stat-everactive shows where, and stat-decisionseries when."
    ]
