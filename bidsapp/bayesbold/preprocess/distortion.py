"""Susceptibility distortion: how far a run's field map says that each voxel's signal was moved."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.fieldmaps import PARALLEL, Encoding, encoding_direction, read_encoding, refusal
from bayesbold.dataset.images import Volume, grid_of, open_image, read_volume, stream_volumes
from bayesbold.dataset.runs import Fieldmap, ImageFile, Run
from bayesbold.preprocess.coregistration import GOOD_MATCH, Target
from bayesbold.preprocess.interpolation import sample_spline
from bayesbold.preprocess.mask import brain_mask
from bayesbold.preprocess.phase import measured_field
from bayesbold.preprocess.reference import REFERENCE_VOLUMES, Reference
from bayesbold.preprocess.reversed_pair import field_of_pair
from bayesbold.preprocess.rigid import align_acquisitions, can_align
from bayesbold.space.warp import Warp, values_at, world_points

METHODS = {
    "phasediff": "a phase-difference field map",
    "phases": "the two phase images of a field map",
    "fieldmap": "a field map",
    "epi": "two images of opposite phase encoding",
}


@dataclass(frozen=True)
class Distortion:
    """The field moves with the head, and its direction stays with the scanner."""

    field: Volume
    """In Hz, on the run's grid, where the tissue of its reference volume truly lies."""
    encoding: Encoding
    magnitude: Volume
    """The field map's own picture of the head."""

    def shifts(self, points: Floats) -> Floats:
        """In voxels along the encoding's axis, for the tissue at these points of the reference's world."""
        return (
            values_at(self.field.values, self.field.grid, points, order=1, outside=None)
            * self.encoding.seconds
        )

    def undone(self, reference: Reference) -> Reference:
        """With the intensity that was piled up or spread out put back."""
        grid, shifts = self.field.grid, self.field.values * np.float32(self.encoding.seconds)
        points = np.indices(grid.shape, np.float32)
        points[self.encoding.axis] += shifts
        values = sample_spline(
            reference.volume.values, np.eye(4), np.ascontiguousarray(points.reshape(3, -1).T)
        )
        stretch = np.maximum(1 + np.gradient(shifts, axis=self.encoding.axis), 0.1)
        volume = Volume(np.asfortranarray(np.nan_to_num(values).reshape(grid.shape) * stretch), grid)
        return replace(reference, volume=volume, brain=brain_mask(volume))


def estimate_distortion(run: Run, reference: Reference) -> Distortion | None:
    """None if the run has no field map."""
    if (fieldmap := run.fieldmap) is None:
        return None
    grid = reference.volume.grid
    encoding = read_encoding(run.echoes[0], grid)
    if not can_align(grid):
        raise refusal(run.path, "it has too few slices to be aligned with its field map")
    field, magnitude = (
        _paired_field(fieldmap, run, reference) if fieldmap.kind == "epi" else measured_field(fieldmap)
    )

    def placed(matrix: Floats) -> Distortion:
        values = values_at(field.values, field.grid, Warp(matrix)(world_points(grid)), order=1, outside=None)
        return Distortion(Volume(values.reshape(grid.shape), grid), encoding, magnitude)

    def corrected(matrix: Floats) -> tuple[Volume, Bools]:
        if not (undone := placed(matrix).undone(reference)).brain.any():
            raise refusal(fieldmap.images[0].path, "its field moves the whole brain out of view")
        return undone.volume, undone.brain

    # The head may have moved since the field map. Only a corrected EPI matches it, so the two steps take turns:
    # first by the outline, and then by fine detail, which differences of contrast do not mislead.
    matrix, target = align_acquisitions(*corrected(np.eye(4)), magnitude)[0], Target(magnitude)
    for _ in range(2):
        refined, match, _ = target.refine(*corrected(matrix), matrix)
        # A weak match of detail wanders off by several degrees.
        matrix = refined if match > GOOD_MATCH else matrix
    return placed(matrix)


def _paired_field(fieldmap: Fieldmap, run: Run, reference: Reference) -> tuple[Volume, Volume]:
    """The first two of opposite encoding. The run itself stands in for a half that is missing."""
    files = [*fieldmap.images, run.echoes[0]]
    grids = [grid_of(open_image(each.path), each.path.name) for each in files]
    encodings = [read_encoding(*each) for each in zip(files, grids, strict=True)]
    directions = np.array([encoding_direction(*pair) for pair in zip(files, grids, strict=True)])
    opposed = np.argwhere(np.tril(directions @ directions.T < -PARALLEL))
    if not len(opposed):
        raise refusal(
            files[0].path, f"no image that is linked to {run.name} has the opposite PhaseEncodingDirection"
        )
    second, first = opposed[0]
    images = [
        reference.volume if files[each].path == run.path else _typical_volume(files[each])
        for each in (first, second)
    ]
    # The second's shift in the first's voxels.
    widths = [grids[each].voxel_size[encodings[each].axis] for each in (first, second)]
    opposite = -np.sign(encodings[first].seconds) * abs(encodings[second].seconds) * widths[1] / widths[0]
    return field_of_pair(images, encodings[first], float(opposite))


def _typical_volume(file: ImageFile) -> Volume:
    image = open_image(file.path)
    first = (
        islice(stream_volumes(file.path), REFERENCE_VOLUMES)
        if image.ndim > 3
        else [read_volume(file.path).values]
    )
    volume = Volume(
        np.nan_to_num(np.median(list(first), axis=0), posinf=0, neginf=0), grid_of(image, file.path.name)
    )
    if not brain_mask(volume).any():
        raise refusal(file.path, "the image is empty")
    return volume
