"""Changes that follow the task with no delay. Blood cannot do that; speech, swallowing and head motion can."""

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.contrast.data import ContrastData
from bayesbold.first_level.profile import Profile
from bayesbold.notices import Notice, at_place
from bayesbold.refinement.area_latency import MAIN_SHARE, SMALLEST_AREA
from bayesbold.refinement.choice import Choice

_MOST_OVERLAP = 0.95


def take_out_artefacts(profile: Profile, choice: Choice) -> Floats:
    """Give the artefacts' voxels the subject's response, fitted beside the artefact. Returns the artefacts' sizes.

    The profile is changed in place. No real artefact follows its regressor exactly, so its whole size is added to the
    doubt about the response.
    """
    voxels = np.flatnonzero(choice.is_artefact)
    sizes = np.zeros(len(choice.of_voxels))
    if not voxels.size:
        return sizes
    pair = np.array([choice.of_subject, choice.of_voxels[voxels[0]]])
    errors = np.sqrt(profile.variances[np.ix_(voxels, pair)])
    t = profile.effects[np.ix_(voxels, pair)] / errors
    overlap = np.clip(profile.candidate_overlaps[pair[0], pair[1]], -_MOST_OVERLAP, _MOST_OVERLAP)
    response, artefact = ((t - overlap * t[:, ::-1]) / (1 - overlap**2) * errors).T
    profile.effects[voxels, pair[1]] = response
    profile.variances[voxels, pair[1]] = errors[:, 0] ** 2 / (1 - overlap**2) + artefact**2
    sizes[voxels] = artefact * choice.is_found[voxels]
    return sizes


def check_artefacts(contrast: ContrastData, name: str, choice: Choice) -> list[Notice]:
    """Name the largest one."""
    is_artefact = choice.is_artefact & choice.is_found
    count = int(is_artefact.sum())
    if count < SMALLEST_AREA:
        return []
    place = contrast.anatomy.output.place_of(contrast.lattice.to_volume(is_artefact))
    text = (
        f"In the contrast '{name}', {count:,} voxels follow the task with no delay, which is too early for a BOLD "
        f"response. The largest such area is {at_place(place)}. Speech and head motion do that, so they are shown as "
        "artefact (stat-artefact), and not as activation. A response in the same voxels may be missed."
    )
    is_main = count >= MAIN_SHARE * choice.is_found.sum()
    return [Notice("task_locked_artefact", text, "warning" if is_main else "note", place)]
