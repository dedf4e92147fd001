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
    output = anatomy.output
    underlay = f"{figures}/{stem}_underlay.nii.gz"
    pictures = {underlay: output.underlay}
    registrations = []
    for number, registered in enumerate(anatomy.registrations.pictures, 1):
        moved = f"{figures}/{stem}_desc-{registered.name}{number}_moved.nii.gz"
        fixed = f"{figures}/{stem}_desc-{registered.name}{number}_fixed.nii.gz"
        pictures |= {moved: registered.moved, fixed: registered.fixed}
        description = f"{registered.image}, {registered.how}"
        method = f"{registered.image} was {registered.how}."
        registrations.append(
            RegistrationEntry(description=description, method=method, moved=moved, fixed=fixed)
        )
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
