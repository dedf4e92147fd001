"""Figures 2 and 3 of Brezger et al. (2005), on a real visual experiment: python -m benchmarks.adaptive_surfaces"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bayesbold.contrast.statistics import z_map
from bayesbold.sampler import Sampler
from benchmarks.real_data import fit_directly, visual_slice
from benchmarks.timing import print_table

FIGURE = Path(__file__).parents[1] / "docs/models/adaptive.png"
PRIORS = {
    "Gauss": ("adaptive", {"fixed_weights": True}),
    "Laplace": ("laplace", {}),
    "Adaptive Gauss": ("adaptive", {}),
    "Geman-Reynolds": ("geman", {}),
}
PEAK_VOXELS = 10
SAMPLER = Sampler(threads=2)


def surfaces_of(task):
    """By the row of the figure, and by prior. The blocks are the first and the third, at their middles."""
    run = task.runs[0]
    regressor = run.design.matrix() @ run.contrasts["main"].vector
    shown = np.flatnonzero(regressor > regressor.max() / 2)
    blocks = np.split(shown, np.flatnonzero(np.diff(shown) > 1) + 1)
    volumes = {"first block": int(np.median(blocks[0])), "third block": int(np.median(blocks[2]))}
    surfaces = {row: {} for row in ("constant", *volumes)}
    for prior, (name, options) in PRIORS.items():
        surfaces["constant"][prior] = fit_directly(task, name, SAMPLER, **options).posterior.mean
        if name != "geman":
            maps = fit_directly(task, name, SAMPLER, time_terms=3, **options).maps
            curves = next(each.values for each in maps if each.stat == "effectseries")
            for row, volume in volumes.items():
                surfaces[row][prior] = curves[volume]
    return surfaces


def draw(lattice, surfaces):
    figure = Figure((10, 6.6), dpi=90)
    figure.subplots_adjust(0, 0, 0.98, 0.96, 0.05, 0.12)
    top = max(values.max() for own in surfaces.values() for values in own.values())
    x, y, _ = lattice.coordinates.T
    for row, (when, own) in enumerate(surfaces.items()):
        for column, (prior, values) in enumerate(own.items()):
            panel = figure.add_subplot(
                len(surfaces), len(PRIORS), row * len(PRIORS) + column + 1, projection="3d"
            )
            panel.plot_trisurf(y, x, values, cmap="viridis", vmin=0, vmax=top, antialiased=False)
            panel.set(xticks=[], yticks=[], zlim=(-1, top))
            panel.set_title(f"{prior}, {when}", size=10, pad=0)
    figure.savefig(FIGURE, metadata={"Software": None})


def main():
    task = visual_slice()
    estimate, surfaces = task.contrast().estimate, surfaces_of(task)
    z = z_map(estimate)
    peak = np.argsort(-estimate.effect * (z > 3))[:PEAK_VOXELS]
    edges = estimate.lattice.edges[(np.abs(z[estimate.lattice.edges]) < 2).all(axis=1)]
    rows = [
        [prior, f"{values[peak].mean():.2f}", f"{np.sqrt(np.mean(np.diff(values[edges]) ** 2)):.3f}"]
        for prior, values in {"None": estimate.effect, **surfaces["constant"]}.items()
    ]
    print_table(
        ["Prior", f"Mean of the {PEAK_VOXELS} highest voxels, %", "RMS step between quiet voxels, %"], rows
    )
    draw(estimate.lattice, surfaces)


if __name__ == "__main__":
    main()
