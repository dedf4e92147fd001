"""What other software hands on: Z maps, and smoothed runs. Each is made from the scenes of the other tests."""

from dataclasses import replace
from itertools import product

import numpy as np

from bayesbold.dataset.images import Volume
from bayesbold.dataset.zmaps import StatisticMap
from bayesbold.domain.diffusion import Diffusion
from bayesbold.first_level.runs import fit_first_level
from bayesbold.first_level.z_maps import z_map_data
from bayesbold.notices import collect_notices
from bayesbold.refinement.refine import refine
from benchmarks import made_up
from benchmarks.made_up import DATASETS, KINDS
from benchmarks.scoreboard.common import SHORT_NAMES, dice, false_share, fit, run_all, score, where
from benchmarks.scoreboard.nulls import highest_probability
from benchmarks.scoreboard.patches import patch_scene
from benchmarks.scoreboard.reliability import BINS, reliability_cells, tally_of
from benchmarks.timing import print_table

FWHM_MM = 6.0
DESIGNS = {"Z map": 24, "Z map, smoothed": 8, "run, smoothed": 8}
"""For each dataset."""
SCENES_EACH = 2
FIRST_SCENE = 200


def smoothed(task):
    diffusion = Diffusion(task.preprocessed.anatomy.lattice, [FWHM_MM])
    runs = [
        replace(run, signal=np.ascontiguousarray(next(diffusion.scales(run.signal.T)).T))
        for run in task.preprocessed.runs
    ]
    data = replace(task.preprocessed, runs=runs)
    return replace(task, preprocessed=data, runs=fit_first_level(task.plan, data))


def as_z_map(task):
    """The plain fit's z, with nothing else known of it."""
    plain = task.plain_contrast()
    lattice = plain.lattice
    volume = Volume(lattice.to_volume(plain.z), plain.anatomy.grid)
    data = z_map_data(
        StatisticMap("z", volume, lattice.mask, None), task.config.side_images, task.config.null_maps
    )
    return refine(data, task.config.inference)


def input_case(case):
    dataset, kind, has_patches, number = case
    if has_patches:
        task, truth = patch_scene(dataset, "standard", FIRST_SCENE + number)
    else:
        rng = np.random.default_rng([9, DATASETS.index(dataset), list(DESIGNS).index(kind), number])
        task = made_up.with_made_up_condition(made_up.preprocessed(dataset), KINDS[number % 2], [0], rng)
    lattice = task.preprocessed.anatomy.lattice
    with collect_notices():
        task = smoothed(task) if "smoothed" in kind else task
        contrast = as_z_map(task) if kind.startswith("Z map") else task.contrast()
    result = fit(task, "sparse", contrast)
    if not has_patches:
        alarms = [result.decision.labels.any(), highest_probability(result) > 0.95]
        return {"alarms": alarms, "reliability": tally_of(result, np.zeros(lattice.size))}
    effect = contrast.lattice.from_volume(lattice.to_volume(truth.effect))
    return {"score": score(result.decision.labels, effect), "reliability": tally_of(result, effect)}


def other_inputs(pool, _):
    cases = [
        (dataset, kind, has_patches, number)
        for dataset, kind, has_patches in product(DATASETS, DESIGNS, (True, False))
        for number in range(SCENES_EACH if has_patches else DESIGNS[kind])
    ]
    results = run_all(pool, input_case, cases)
    rows = []
    for kind in DESIGNS:
        alarms = where(results["alarms"], None, kind)
        by_dataset = [sum(own[0] for own in where(results["alarms"], dataset, kind)) for dataset in DATASETS]
        rows.append([kind, *by_dataset, *(f"{count} of {len(alarms)}" for count in np.sum(alarms, axis=0))])
    print_table(["Designs with a significant voxel", *SHORT_NAMES, "All", "A probability over 0.95"], rows)
    rows = []
    for kind in DESIGNS:
        scores = where(results["score"], None, kind)
        # As many scenes without patches as with them.
        tallies = [
            own for case, own in results["reliability"].items() if case[1] == kind and case[3] < SCENES_EACH
        ]
        rows.append([kind, dice(scores), false_share(scores), *reliability_cells(tallies)])
    print_table(["Patches", "Dice", "False", *BINS], rows)
