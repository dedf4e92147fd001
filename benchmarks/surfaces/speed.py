"""The command on a run of 91,282 grayordinates beside nilearn, and on one of 300,000 vertices."""

import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from nibabel.cifti2 import BrainModelAxis

from bayesbold.dataset.surfaces.cifti import open_cifti
from bayesbold.demo.simulation import alternating_blocks
from bayesbold.design.hrf import Hrf
from bayesbold.domain.diffusion import Diffusion
from bayesbold.space.surface_output import Cortex
from benchmarks.processes import bayesbold, fastest, measure
from benchmarks.surfaces.template import template
from benchmarks.timing import hardware, print_table
from tests.support.datasets import STEM, events_text
from tests.support.surfaces import SIDES, save_cifti, save_gifti, save_mesh

VOLUMES = 400
REPEATS = 3
REPETITION_TIME = 1.0
CIFTI_VERTICES = {"L": 29_696, "R": 29_716}
CIFTI_VOXELS = 31_870
NOISE_FWHM_MM = 3.0
BLOCKS = alternating_blocks(VOLUMES * REPETITION_TIME)


def simulated_series(cortex, mask):
    """(volumes, elements): AR(1) noise as smooth as a sampled run's, and a response under each hand's area."""
    mesh = cortex.mesh(mask)
    rng = np.random.default_rng(0)
    (noise,) = Diffusion(mesh, [NOISE_FWHM_MM]).scales(rng.standard_normal((mesh.size, VOLUMES), np.float32))
    noise = np.ascontiguousarray(mesh.to_volume(noise.T / noise.std(axis=1)).T)
    for volume in range(1, VOLUMES):
        noise[volume] += 0.3 * noise[volume - 1]
    times = REPETITION_TIME * (np.arange(VOLUMES) + 0.5)
    for condition, centre in (("left", (40, -20, 55)), ("right", (-40, -20, 55))):
        is_active = np.linalg.norm(cortex.points - centre, axis=1) < 14
        noise[:, is_active] += 0.6 * Hrf("spm").convolve(BLOCKS[condition], times)[:, None]
    return (1000 + 10 * noise) * mask


def describe(root, cortex, entities):
    func = root / "sub-01/func"
    func.mkdir(parents=True)
    description = {"Name": "speed", "BIDSVersion": "1.10.0", "GeneratedBy": [{"Name": "a simulation"}]}
    (root / "dataset_description.json").write_text(json.dumps(description))
    (func / f"{STEM}_events.tsv").write_text(events_text(BLOCKS))
    (func / f"{STEM}_bold.json").write_text(json.dumps({"RepetitionTime": REPETITION_TIME}))
    for side, surface in cortex.surfaces.items():
        name = f"sub-01/anat/sub-01_hemi-{side}{entities}_midthickness.surf.gii"
        save_mesh(root / name, surface.points, surface.triangles)
    return func


def write_cifti(root):
    """The template's vertices that lie farthest from the midline's centre, and a ball of voxels in 19 slabs."""
    cortex, _, _ = template(1)
    func = describe(root, cortex, "_space-fsLR")
    models = []
    for side, count in CIFTI_VERTICES.items():
        distances = np.linalg.norm((cortex.surfaces[side].points - (0, -15, 0)) * (2, 1, 1), axis=1)
        vertices = np.sort(np.argsort(-distances)[:count])
        models.append(BrainModelAxis.from_surface(vertices, len(distances), f"cortex_{SIDES[side]}"))
    shape, affine = (91, 109, 91), from_matvec(np.diag([-2.0, 2, 2]), (90, -126, -72))
    voxels = np.argwhere(np.ones(shape))
    voxels = voxels[np.sort(np.argsort(np.linalg.norm(voxels - (45, 45, 28), axis=1))[:CIFTI_VOXELS])]
    pairs = ("accumbens", "amygdala", "caudate", "cerebellum", "diencephalon_ventral")
    pairs += ("hippocampus", "pallidum", "putamen", "thalamus")
    names = [*(f"{name}_right" for name in pairs), "brain_stem", *(f"{name}_left" for name in pairs)]
    for name, slab in zip(names, np.array_split(voxels, len(names)), strict=True):
        models.append(BrainModelAxis(name, voxel=slab, affine=affine, volume_shape=shape))
    axis = sum(models[1:], models[0])
    path = func / f"{STEM}_space-fsLR_den-91k_bold.dtseries.nii"
    layout = open_cifti(save_cifti(path, np.zeros((1, len(axis))), axis)).layout
    rows = layout.brain_models.rows
    series = simulated_series(Cortex(layout, cortex.surfaces), np.isin(np.arange(layout.shape[0]), rows))
    save_cifti(path, series[:, rows], axis, REPETITION_TIME)


def write_fsnative(root):
    cortex, _, is_cortex = template(2)
    func = describe(root, cortex, "")
    series = simulated_series(cortex, is_cortex)
    for side in SIDES:
        path = func / f"{STEM}_hemi-{side}_space-fsnative_bold.func.gii"
        save_gifti(path, series[:, cortex.layout.vertices_of(side)])


def analyse(folder, space, write, out):
    root = folder / space
    if not root.exists():
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
            pool.submit(write, root).result()
    return bayesbold(root, out, "--derivatives", root, "--space", space, "--contrast", "hands=left-right")


def speed(_, arguments):
    peer = Path(__file__).parents[1] / "peers/nilearn_surface_fit.py"
    own_costs, peer_costs = [], []
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        folder = arguments.folder or out
        for repeat in range(REPEATS):
            own_costs.append(analyse(folder, "fsLR", write_cifti, out / str(repeat)))
            peer_costs.append(measure(sys.executable, peer, folder / "fsLR", "left-right", out))
    nilearn = fastest(peer_costs)
    costs = {
        "nilearn's fit and report, of the cortex alone": nilearn,
        "91,282 grayordinates": fastest(own_costs),
    }
    print(hardware(), end="\n\n")
    print_table(
        [f"{VOLUMES} volumes", "Seconds", "Times nilearn's", "Peak MB"],
        [
            [name, f"{cost.seconds:.1f}", f"{cost.seconds / nilearn.seconds:.2f}", round(cost.megabytes)]
            for name, cost in costs.items()
        ],
    )


def native(_, arguments):
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        cost = analyse(arguments.folder or Path(scratch), "fsnative", write_fsnative, out)
        vertices = json.loads(next(out.rglob("*brain_mask.json")).read_text())["FittedVoxels"]
    print(f"{vertices:,} vertices and {VOLUMES} volumes: {cost.seconds:.0f} s, {cost.megabytes:.0f} MB")
