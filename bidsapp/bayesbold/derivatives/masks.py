"""The brain mask's set of files, which holds what the report draws on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesbold.dataset.surfaces.names import with_other_hemisphere
from bayesbold.derivatives.sidecars import MaskSidecar, RegistrationEntry, SurfaceEntry
from bayesbold.derivatives.store import Contents
from bayesbold.preprocess.anatomy import Anatomy
from bayesbold.preprocess.surface_anatomy import SurfaceAnatomy
from bayesbold.preprocess.volume_anatomy import VolumeAnatomy
from bayesbold.space.surface_images import mesh_image, surface_files, surface_names, with_hemisphere
from bayesbold.space.volume_images import nifti_bytes, picture_bytes


def mask_contents(anatomy: Anatomy, stem: str, figures: str = "figures", **entries: Any) -> Contents:
    """`entries` are further fields of the sidecar."""
    if isinstance(anatomy, SurfaceAnatomy):
        return _surface_contents(anatomy, stem, figures, entries)
    assert isinstance(anatomy, VolumeAnatomy)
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


def _surface_contents(anatomy: SurfaceAnatomy, stem: str, figures: str, entries: dict[str, Any]) -> Contents:
    output = anatomy.output
    layout = output.layout
    surfaces = output.cortex.surfaces
    meshes = {
        side: f"{figures}/{with_hemisphere(f'{stem}_midthickness', side)}.surf.gii" for side in surfaces
    }
    brain = f"{stem}_desc-brain_mask"
    lesion = f"{stem}_desc-lesion_mask"

    def files() -> Iterator[tuple[str, bytes]]:
        yield from surface_files(brain, output.mask, layout, "analysed").items()
        if output.lesion:
            yield from surface_files(lesion, output.lesion.mask, layout, "lesion").items()
        for hemisphere, name in meshes.items():
            yield name, mesh_image(surfaces[hemisphere], hemisphere).to_bytes()

    walls = with_other_hemisphere(anatomy.images.mask) if anatomy.images.mask else anatomy.files.cortex_masks
    surface = SurfaceEntry(
        mask=surface_names(brain, layout)[0],
        meshes=meshes,
        mesh_sources=[path.name for paths in anatomy.files.meshes.values() for path in paths],
        wall_sources=[path.name for path in walls],
    )
    return files(), MaskSidecar(
        type="Brain",
        surface=surface,
        lesion_mask=output.lesion and surface_names(lesion, layout)[0],
        atlas=output.atlas and output.atlas.source,
        sides_known=True,
        fitted_voxels=anatomy.lattice.size,
        **entries,
    )
