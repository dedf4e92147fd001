"""Areas of activation. Bells can build an area in many ways, but all agree on its centre and its integral."""

import numpy as np
from scipy import ndimage

from bayesbold.plugin import Table
from bayesbold.sampler import Array, Floats
from bayesbold_geometry.grid import Grid

SURE = 0.95
_COLUMNS = (
    "i",
    "j",
    "k",
    "voxels",
    "radius95_mm",
    "integrated_activation",
    "integral_low",
    "integral_high",
    "rhat",
)


def area_table(grid: Grid, active: Floats, effects: list[list[Array]]) -> Table:
    """`active` is (2, voxels): each sign's probability. `effects` holds each chain's draws of the map."""
    rows = []
    for sign, probability in zip((1, -1), active, strict=True):
        labels = grid.from_box(ndimage.label(grid.to_box(probability) > 0.5)[0])
        for (voxels,) in ndimage.value_indices(labels, ignore_value=0).values():
            if probability[voxels].max() > SURE:
                in_area = np.array([[draw[voxels] for draw in chain] for chain in effects])
                rows.append(_describe(grid, grid.points[voxels], sign, in_area))
    rows.sort(key=lambda row: -abs(row[5]))
    return Table(
        "areas",
        f"Connected voxels that are more likely active than not, one of them over {SURE}. Each has its centre "
        "of mass, the radius that holds that centre with probability 0.95, and its integrated activation (effect × "
        "mm³, or mm² in one slice) with a 95% interval and an R-hat.",
        {name: [round(row[k], 3) for row in rows] for k, name in enumerate(_COLUMNS)},
        position=("i", "j", "k"),
    )


def _describe(grid: Grid, points: Array, sign: int, effects: Array) -> list[float]:
    integrals = effects.sum(axis=-1, dtype=float) * grid.voxel_measure
    masses = np.maximum(sign * effects.reshape(-1, len(points)), 1e-12)
    centres = masses @ points / masses.sum(axis=1, keepdims=True)
    distances = np.linalg.norm((centres - centres.mean(axis=0)) * grid.spacing, axis=1)
    row = [
        *grid.to_indices(centres).mean(axis=0),
        len(points),
        np.quantile(distances, 0.95),
        integrals.mean(),
        *np.quantile(integrals, [0.025, 0.975]),
        np.sqrt(integrals.var() / max(integrals.var(axis=1).mean(), 1e-30)),
    ]
    return [float(value) for value in row]
