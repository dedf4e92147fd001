"""How well a run fits the anatomy, before and after its distortion is corrected."""

from dataclasses import dataclass

import numpy as np

from bayesbold.checks.distortion import check_correction, check_shift
from bayesbold.dataset.images import Volume
from bayesbold.dataset.runs import Run
from bayesbold.notices import issue
from bayesbold.preprocess.coregistration import Target
from bayesbold.preprocess.distortion import METHODS, Distortion
from bayesbold.preprocess.reference import Reference
from bayesbold.preprocess.registrations import Registrations, picture_pair
from bayesbold.space.warp import Warp, coarsened


@dataclass(frozen=True)
class DistortionFit:
    """The figures and pictures of one run's correction."""

    kind: str
    """Of the field map, as in `Fieldmap.kind`."""
    method: str
    against: str
    largest_shift_mm: float
    """The 99th percentile within the brain."""
    fit_before: float
    fit_after: float
    field: Volume
    before: Volume
    after: Volume
    anatomy: Volume


def measure_fit(
    run: Run, distortion: Distortion, raw: Reference, corrected: Reference, registrations: Registrations
) -> DistortionFit:
    """Against the T1w image, or else against the field map's own picture of the head."""
    assert run.fieldmap is not None
    t1w = registrations.t1w
    target = registrations.t1w_target() if t1w else Target(distortion.magnitude)
    anatomy = t1w.volume if t1w else distortion.magnitude
    against = "the T1w image" if t1w else "the field map's own image"
    if t1w and corrected.volume is registrations.reference:
        start = np.linalg.inv(registrations.from_t1w_image().matrix)
    else:
        start = target.register(corrected.volume, corrected.brain).matrix
    to_anatomy, after, _ = target.refine(corrected.volume, corrected.brain, start)
    raw_to_anatomy, before, _ = target.refine(raw.volume, raw.brain, to_anatomy)
    issue(*check_correction(run.name, against, before, after))
    encoding = distortion.encoding
    shifts_voxels = np.abs(distortion.field.values[corrected.brain] * encoding.seconds)
    issue(*check_shift(run.name, run.fieldmap.kind == "epi", float(np.quantile(shifts_voxels, 0.99))))
    shifts_mm = shifts_voxels * distortion.field.grid.voxel_size[encoding.axis]
    moved_anatomy, picture = picture_pair(corrected.volume, corrected.brain, anatomy, Warp(to_anatomy))
    uncorrected = coarsened(raw.volume, picture.grid, Warp(np.linalg.inv(raw_to_anatomy) @ to_anatomy))
    return DistortionFit(
        kind=run.fieldmap.kind,
        method=METHODS[run.fieldmap.kind],
        against=against,
        largest_shift_mm=float(np.quantile(shifts_mm, 0.99)),
        fit_before=before,
        fit_after=after,
        field=distortion.field,
        before=uncorrected,
        after=picture,
        anatomy=moved_anatomy,
    )
