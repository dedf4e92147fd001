"""Runs models on tiny data, in every way that needs another kernel: python rehearse.py [MODEL ...]

numba compiles a kernel for each set of argument types that it meets. Only the real commands pass the real types.
"""

import sys
import tempfile
from itertools import zip_longest
from pathlib import Path
from typing import Literal, get_args, get_origin

import nibabel as nib
import numpy as np

from bayesbold import fit_group, fit_maps
from bayesbold.cli.main import main, map_main
from bayesbold.config.models import choose_model
from bayesbold.config.schema import Config
from bayesbold.demo.simulation import REPETITION_TIME, SimulatedRun, alternating_blocks, centred_grid
from bayesbold.derivatives.files import json_bytes, write_atomically
from bayesbold.fitting.precompile import compile_model
from bayesbold.plugin import NeedsCohort, NeedsEstimate, NeedsZMaps
from bayesbold.plugin.registry import installed

VOLUMES = 60
SHORT_CHAINS = ["--chains", "2", "--warmup", "25", "--draws", "8"]
NUMERIC_SWITCHES = {"noise_variance": 1.0, "weight_sd": 1.0, "bends": 2.0, "time_terms": 2}
"""Options that choose another update once they have a value."""


def write_dataset(root):
    rng = np.random.default_rng(0)
    grid = centred_grid((16, 18, 12), 9.0)
    write_atomically(root / "dataset_description.json", json_bytes({"Name": "tiny", "BIDSVersion": "1.10.0"}))
    motion = np.cumsum(rng.normal(size=(VOLUMES, 6)), axis=0) * np.repeat([0.03, 0.0004], 3)
    slice_times = np.linspace(0, REPETITION_TIME, grid.shape[2], endpoint=False)
    run = SimulatedRun(grid, alternating_blocks(VOLUMES * REPETITION_TIME), motion, slice_times)
    run.write(root / "sub-01" / "func" / "sub-01_task-hands", rng)


def write_z_maps(folder):
    """Two maps on one grid, and a third with coarser voxels."""
    rng = np.random.default_rng(0)
    paths = []
    for name, shape, voxel_mm in (("first", 12, 2.0), ("second", 12, 2.0), ("coarse", 6, 4.0)):
        grid = centred_grid((shape, shape, shape), voxel_mm)
        paths.append(folder / f"{name}.nii.gz")
        nib.Nifti1Image(rng.normal(size=grid.shape).astype(np.float32), grid.affine).to_filename(paths[-1])
    return paths


def other_settings(name):
    """`--set` arguments, each of which changes one option of the model."""
    changes = []
    for key, field in installed().get(name).options.model_fields.items():
        if isinstance(field.default, bool):
            changes.append(f"{key}={not field.default}")
        elif get_origin(field.annotation) is Literal:
            changes += [f"{key}={value}" for value in get_args(field.annotation) if value != field.default]
        elif key in NUMERIC_SWITCHES:
            changes.append(f"{key}={NUMERIC_SWITCHES[key]}")
    return [f"models.{name}.{change}" for change in changes]


def with_each_setting(command, arguments, names, scratch):
    """First with the defaults. Then several models at a time, each with one option changed."""
    rounds = [(names, [])]
    for changes in zip_longest(*(other_settings(name) for name in names)):
        changed = {name: change for name, change in zip(names, changes, strict=True) if change}
        rounds.append((list(changed), ["--set", *changed.values()]))
    for models, settings in rounds if names else []:
        flags = ["--model", *models, *settings, *SHORT_CHAINS, "--no-report"]
        if command([*map(str, arguments(tempfile.mkdtemp(dir=scratch))), *flags]):
            raise SystemExit(f"the rehearsal failed with {' '.join(flags)}")


def rehearse_runs(names, scratch):
    write_dataset(scratch / "raw")
    flags = ["participant", "--contrast", "hands=left-right", "--skip-bids-validation"]
    with_each_setting(main, lambda out: [scratch / "raw", out, *flags], names, scratch)


def rehearse_z_maps(needs_by_name, scratch):
    first, second, coarse = write_z_maps(scratch)
    same_grid = [name for name, needs in needs_by_name.items() if not needs.two_resolutions]
    two_grids = [name for name, needs in needs_by_name.items() if needs.two_resolutions]
    with_each_setting(map_main, lambda out: [first, second, "--out", out], same_grid, scratch)
    with_each_setting(map_main, lambda out: [first, coarse, "--out", out], two_grids, scratch)


def square_sheet(side):
    """Of triangles."""
    rows, columns = np.indices((side, side)).reshape(2, -1)
    corners = np.flatnonzero((rows < side - 1) & (columns < side - 1))
    triangles = np.vstack([corners[:, None] + [0, 1, side], corners[:, None] + [1, side + 1, side]])
    return {"left": (2.0 * np.column_stack([rows, columns, np.zeros(side**2)]), triangles)}


def rehearse_surface(name):
    z = np.random.default_rng(0).normal(size=12**2)
    fit_maps({"left": z}, name, mesh=square_sheet(12), settings={"sampler.draws": 8})


def rehearse_group(name):
    """On a grid and on a surface."""
    rng = np.random.default_rng(0)
    fit_group(list(rng.normal(size=(8, 8, 8, 8))), model=name, settings={"sampler.draws": 8})
    maps = [{"left": values} for values in rng.normal(size=(8, 12**2))]
    fit_group(maps, model=name, mesh=square_sheet(12), settings={"sampler.draws": 8})


def rehearse(names):
    models = {name: installed().get(name) for name in names}
    needs = {name: model.needs(model.options()) for name, model in models.items()}
    for name in names:
        if needs[name] == NeedsCohort():
            rehearse_group(name)
    names = [name for name in names if needs[name] != NeedsCohort()]
    of_z_maps = {name: own for name, own in needs.items() if isinstance(own, NeedsZMaps)}
    for name in names:
        if needs[name] == NeedsEstimate():
            compile_model(choose_model(name, Config()))
    with tempfile.TemporaryDirectory() as folder:
        rehearse_runs([name for name in names if name not in of_z_maps], Path(folder))
        rehearse_z_maps(of_z_maps, Path(folder))
    for name in names:
        if "mesh" in models[name].domains:
            rehearse_surface(name)


if __name__ == "__main__":
    rehearse(sys.argv[1:] or list(installed().models))
