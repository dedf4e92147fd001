"""A patch on the front bank of the left central sulcus, analysed on the surface and in the volume."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from bayesbold.demo.smoothing import smoothed_analysis
from bayesbold.refinement.refine import unrefined
from bayesbold.report.views import inflate, side_view
from benchmarks import made_up
from benchmarks.made_up import DATASETS, KINDS, SCENES
from benchmarks.scoreboard.common import labels_of
from benchmarks.surfaces.scenes import TRUTH_LEVEL, distances_from, ground
from benchmarks.surfaces.template import template
from benchmarks.timing import print_table

HAND_AREA = (-39, -17, 55)
RADIUS_MM = 9
FACING_MM = 6
"""The other bank is the cortex within this distance of the patch in space, and twice as far along the surface."""
SCENES_PER_DATASET = 2
TRUTH = "The truth"


def banks(mesh):
    """The patch, and the cortex that faces it."""
    distances = distances_from(mesh, KDTree(mesh.points).query(HAND_AREA)[1], 60)
    is_patch = distances < RADIUS_MM
    in_space = KDTree(mesh.points[is_patch]).query(mesh.points)[0]
    return is_patch, (in_space < FACING_MM) & (distances > RADIUS_MM + 2 * FACING_MM)


def sulcus_case(case):
    """Each method's significant vertices, in the order of the truth's mesh."""
    dataset, number = case
    on = ground(dataset, TRUTH_LEVEL)
    is_patch, _ = banks(on.truth_mesh)
    in_voxels = on.to_voxels @ is_patch.astype(float)
    on_surface = on.from_voxels @ in_voxels
    at_vertices = is_patch[on.truth_of_vertex]

    def scene(task, pattern, core, scene):
        rng = np.random.default_rng([13, DATASETS.index(dataset), number])
        task = made_up.with_made_up_condition(task, KINDS[number % 2], [0], rng)
        return made_up.with_patches(task, scene, rng, pattern=pattern, core=core)

    # Both get the same voxels, with the same response in them.
    volume_task, truth = scene(made_up.preprocessed(dataset), in_voxels, in_voxels > 0.5, SCENES["strong"])
    size = truth.effect.max() / in_voxels.max()
    surface_task, _ = scene(on.task, size * on_surface, at_vertices, made_up.Scene(median_t=None))
    volume_contrast = volume_task.contrast()
    kernel = smoothed_analysis(unrefined(volume_contrast), 6).labels["cluster FWE"]
    found = {
        "On the surface": labels_of(surface_task, "sparse", surface_task.contrast()) > 0,
        "In the volume": on.from_voxels @ (labels_of(volume_task, "sparse", volume_contrast) > 0) > 0.5,
        "In the volume, with a 6 mm kernel": on.from_voxels @ (kernel > 0) > 0.5,
    }
    return {method: on.truth_of_vertex[is_significant] for method, is_significant in found.items()}


def sulcus(pool, _):
    cases = [(dataset, number) for dataset in DATASETS for number in range(SCENES_PER_DATASET)]
    results = list(pool.map(sulcus_case, cases))
    cortex, _, _ = template(TRUTH_LEVEL)
    mesh = cortex.mesh(np.ones(cortex.layout.shape, bool))
    is_patch, is_facing = banks(mesh)
    shares = {TRUTH: is_patch}
    for method in results[0]:
        shares[method] = np.bincount(
            np.concatenate([found[method] for found in results]), minlength=mesh.size
        ) / len(cases)
    rows = [
        [method, f"{share[is_patch].mean():.0%}", f"{share[is_facing].mean():.0%}"]
        for method, share in shares.items()
    ]
    print_table(
        [
            "Significant",
            f"Of the patch ({mesh.areas[is_patch].sum():.0f} mm²)",
            f"Of the other bank ({mesh.areas[is_facing].sum():.0f} mm²)",
        ],
        rows[1:],
    )
    draw(cortex, {method: mesh.to_volume(1.0 * share) for method, share in shares.items()})


def draw(cortex, shares):
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    inflated = inflate(cortex.surfaces["L"])
    view = side_view(inflated, "L", True, 1100)
    centre = KDTree(cortex.surfaces["L"].points).query(HAND_AREA)[1]
    column, row = (view.places[centre] / 100 * view.vertices.shape[::-1]).astype(int)
    window = np.s_[max(0, row - 110) : row + 150, column - 110 : column + 150]
    figure = Figure((9, 2.6), dpi=100, layout="constrained")
    for panel, (title, share) in zip(figure.subplots(1, len(shares)), shares.items(), strict=True):
        shown = view.sample(share[cortex.layout.vertices_of("L")])
        picture = np.repeat(view.sample(inflated.greys)[..., None] / 255, 3, axis=2)
        picture[shown > 0.2] = colormaps["plasma"](shown[shown > 0.2])[:, :3]
        image = panel.imshow((picture * view.light)[window], cmap="plasma", vmin=0, vmax=1)
        panel.set_title(title.replace(", with a ", ",\n"), fontsize=10)
        panel.axis("off")
    figure.colorbar(image, ax=figure.axes, label="Share of scenes", shrink=0.8)
    figure.savefig(Path(__file__).parents[2] / "docs/sulcus.png", metadata={"Software": None})
