"""The brain mask's set of files, which holds what the report draws on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesbold.derivatives.files import nifti_bytes, picture_bytes
from bayesbold.derivatives.sidecars import MaskSidecar, RegistrationEntry
from bayesbold.derivatives.store import Contents
from bayesbold.preprocess.anatomy import Anatomy


def mask_contents(anatomy: Anatomy, stem: str, figures: str = "figures", **entries: Any) -> Contents:
    """`entries` are further fields of the sidecar."""
    output, registrations = anatomy.output, []
    pictures = {(underlay := f"{figures}/{stem}_underlay.nii.gz"): output.underlay}
    for number, each in enumerate(anatomy.registrations.pictures, 1):
        moved, fixed = (
            f"{figures}/{stem}_desc-{each.name}{number}_{role}.nii.gz" for role in ("moved", "fixed")
        )
        pictures |= {moved: each.moved, fixed: each.fixed}
        registrations.append(RegistrationEntry(description=each.description, moved=moved, fixed=fixed))
    about_space = {key: entries[key] for key in ("resolution", "spatial_reference") if key in entries}

    def files() -> Iterator[tuple[str, bytes]]:
        yield f"{stem}_desc-brain_mask.nii.gz", nifti_bytes(output.mask.astype(np.uint8), output.grid)
        if output.lesion:
            yield (
                f"{stem}_desc-lesion_mask.nii.gz",
                nifti_bytes(output.lesion.mask.astype(np.uint8), output.grid),
            )
            yield f"{stem}_desc-lesion_mask.json", MaskSidecar(type="Lesion", **about_space).encode()
        for name, volume in pictures.items():
            yield name, picture_bytes(volume)

    return files(), MaskSidecar(
        type="Brain",
        underlay=underlay,
        lesion_mask=output.lesion and f"{stem}_desc-lesion_mask.nii.gz",
        registrations=registrations,
        midline=None if output.midline is None else output.midline.tolist(),
        to_t1w=None if output.to_t1w is None else output.to_t1w.tolist(),
        atlas=output.atlas and output.atlas.source,
        sides_known=bool(output.grid.code),
        fitted_voxels=anatomy.lattice.size,
        **entries,
    )
