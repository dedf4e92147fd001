"""A first look at a run: its non-steady-state volumes, a reference volume and a brain mask."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Bools, Float32s
from bayesbold.checks.series import looks_like_phase, stated_part
from bayesbold.dataset.images import Grid, Volume, grid_of, open_image, stream_volumes
from bayesbold.dataset.runs import Run
from bayesbold.errors import DataError, DispensableRunError
from bayesbold.preprocess.mask import brain_mask, tissue_level

FIRST_VOLUMES = 40
REFERENCE_VOLUMES = 9
BRIGHTER = 0.015
"""A non-steady-state volume is at least this much brighter than the later ones."""


@dataclass(frozen=True)
class Reference:
    """The volume that a run's others are aligned to."""

    volume: Volume
    brain: Bools
    dummy_scans: int


def bold_volumes(run: Run) -> Iterator[Float32s]:
    """A run's volumes. Echoes are weighted by echo time times signal, which is TE·exp(−TE/T2*) (Posse 1999)."""
    if len(run.echoes) == 1:
        yield from stream_volumes(run.images[0])
        return
    weights = _echo_weights(run)
    for echoes in zip(*(stream_volumes(echo.path) for echo in run.echoes), strict=True):
        yield np.asfortranarray(np.sum(weights * np.array(echoes), axis=0))


def _echo_weights(run: Run) -> Float32s:
    first, weights = open_image(run.path), []
    grid = grid_of(first, run.path.name)
    for echo in run.echoes:
        image, echo_time = open_image(echo.path), echo.metadata().get("EchoTime")
        if image.shape != first.shape or not grid_of(image, echo.path.name).matches(grid):
            raise DataError(f"{echo.path}: its grid or length differs from that of {run.path.name}")
        if not isinstance(echo_time, int | float) or echo_time <= 0:
            raise DataError(f"{echo.path}: no sidecar gives its EchoTime")
        signal = np.median(list(islice(stream_volumes(echo.path), FIRST_VOLUMES)), axis=0)
        # Smooth weights, so that a head that moves does not move through a pattern of them.
        weights.append(echo_time * ndimage.gaussian_filter(np.fmax(np.nan_to_num(signal, posinf=0), 1e-9), 1))
    normalised: Float32s = (weights / np.sum(weights, axis=0)).astype(np.float32)
    return normalised


def make_reference(run: Run, grid: Grid, dummy_scans: int | None) -> Reference:
    """The median of the first steady-state volumes. With no `dummy_scans`, they are counted here."""
    first = [
        np.nan_to_num(each, posinf=0, neginf=0)
        for each in islice(bold_volumes(run), (dummy_scans or 0) + FIRST_VOLUMES)
    ]
    _refuse_phase(run, first[-4:])
    # Any one volume may be damaged, so the tests below look at one of middling brightness.
    brightness = np.array([np.abs(each).mean() for each in first])
    typical = first[np.argsort(brightness)[len(first) // 2]]
    require_baseline(run, typical)
    if dummy_scans is None:
        dummy_scans = count_dummy_scans(first, typical)
    if dummy_scans >= len(first):
        raise DataError(f"{run.path}: leaving out {dummy_scans} dummy scans leaves no volume")
    is_sound = np.abs(brightness - np.median(brightness)) <= 0.1 * np.median(brightness)
    sound = [first[index] for index in range(dummy_scans, len(first)) if is_sound[index]] or first[
        dummy_scans:
    ]
    values = np.median(sound[:REFERENCE_VOLUMES], axis=0)
    volume = Volume(np.asfortranarray(values), grid)
    if not (brain := brain_mask(volume)).any():
        raise DataError(f"{run.path}: the image is empty")
    return Reference(volume, brain, dummy_scans)


def require_baseline(run: Run, typical: Float32s) -> None:
    """Refuse a run whose mean was taken out, judged by a typical volume."""
    if (typical < 0).sum() > 0.2 * (typical != 0).sum() and typical.mean() < 0.2 * np.abs(typical).mean():
        raise DataError(f"{run.path}: its values are centred on 0, so percent signal change is undefined")


def _refuse_phase(run: Run, volumes: list[Float32s]) -> None:
    part = stated_part(run.echoes[0].metadata())
    if part or looks_like_phase(volumes):
        evidence = "sidecar" if part else "values"
        raise DispensableRunError(
            f"{run.path}: by its {evidence} it is the {part or 'phase'} image of a scan, and only the magnitude can "
            "be analysed; BIDS names such a file with part-"
            + {"real": "real", "imaginary": "imag"}.get(part or "", "phase")
        )


def count_dummy_scans(volumes: list[Float32s], typical: Float32s) -> int:
    """How many leading volumes are brighter than the later ones can explain."""
    tissue = typical > tissue_level(typical)
    if not tissue.any():
        return 0
    brightness = np.array([volume[tissue].mean() for volume in volumes])
    later = brightness[len(volumes) // 2 :]
    level = np.median(later)
    is_bright = brightness - level > max(BRIGHTER * level, 7 * np.median(np.abs(later - level)))
    return int(np.argmin(is_bright[: len(volumes) // 2 + 1]))
