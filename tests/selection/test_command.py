import numpy as np

from bayesbold.decisions.rules.fdr import fdr_set
from bayesbold.demo.simulation import centred_grid
from bayesbold.space.warp import world_points
from tests.support.datasets import GRID, save, truth

SPIKESLAB = ("--model", "spikeslab", "--set", "sampler.draws=200", "--set", "sampler.chains=2")


def test_the_papers_fdr_and_an_atlas_is_resampled(study):
    def quadrants(grid):
        points = world_points(grid).reshape(*grid.shape, 3)
        return 1 + (points[..., 0] > 0) + 2 * (points[..., 1] > 0)

    fine = centred_grid((48, 58, 38), 3.0)
    atlas = save(study.folder / "atlas.nii.gz", quadrants(fine), fine.affine)
    study.add().analyse(*SPIKESLAB, "--decision", "fdr", "--atlas", atlas, "--contrast", "side=left-right")
    parcel = study.map("parcel", "spikeslab", "side")
    inside = parcel > 0
    assert len(set(zip(parcel[inside], quadrants(GRID)[inside], strict=True))) == parcel.max() == 4
    assert study.sidecar("effect", "spikeslab", "side")["Decision"]["Rule"] == "fdr"
    decision, exceedance = (study.map(stat, "spikeslab", "side") for stat in ("decision", "exceedance"))
    np.testing.assert_array_equal(decision[inside] != 0, fdr_set(exceedance[inside], 0.05))
    for condition, sign in (("left", 1), ("right", -1)):
        active = truth(condition) > 0
        assert (decision[active] == sign).mean() > 0.9
        assert study.map("inclusion", "spikeslab", condition)[active].mean() > 0.9


def test_the_papers_fixed_threshold_with_a_prior_map(study):
    prior = save(study.folder / "prior.nii.gz", np.full(GRID.shape, 0.8))
    flags = ("--decision", "ppm", "--set", "decision.probability=0.8722", "--prior-map", prior)
    study.add().analyse(*SPIKESLAB, *flags)
    marked = study.map("decision", "spikeslab") != 0
    np.testing.assert_array_equal(marked, study.map("inclusion", "spikeslab") > 0.8722)
    assert marked[truth() > 0].mean() > 0.9
    assert marked[truth() == 0].mean() < 0.01
    assert study.map("ar1", "spikeslab").any()
