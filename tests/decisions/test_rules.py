import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

from bayesbold.config.sections import DecisionConfig
from bayesbold.dataset.images import Grid
from bayesbold.decisions.decision import Marginals
from bayesbold.decisions.rules.excursion import excursion_set
from bayesbold.decisions.rules.fdr import fdr_set
from bayesbold.decisions.rules.loss import by_loss, loss_cutoff
from bayesbold.decisions.rules.ppm import by_ppm
from bayesbold.evidence.family_wise import NullDistribution
from bayesbold.results.clusters import cluster_table, numbered_clusters
from bayesbold.results.laterality import laterality_table
from bayesbold.sampler import Lattice, Smoother
from bayesbold.space.grid_output import GridOutput
from bayesbold.space.output import Atlas, Lesion
from tests.support.fields import ellipsoid
from tests.support.proofs import FALSE_ALARM


def gaussian(z, threshold=0.0):
    z = np.array(z, float)
    return Marginals(
        z, np.ones_like(z), z, stats.norm.sf(threshold - z), stats.norm.cdf(-threshold - z), None
    )


def test_ppm_marks_both_sides():
    assert by_ppm(gaussian([1.7, 1.6, -1.7]), DecisionConfig()).labels.tolist() == [1, 0, -1]
    assert by_ppm(gaussian([2.7, 1.7, -2.7], 1), DecisionConfig(threshold=1)).labels.tolist() == [
        1,
        0,
        -1,
    ]


def test_the_loss_rule_follows_its_weights_and_its_quantile():
    assert loss_cutoff(11, 1, 1) == 3 / 14
    assert by_loss(gaussian([14, 3.01, 2.99, -4]), DecisionConfig()).labels.tolist() == [1, 1, 0, -1]
    outlier = gaussian([1000, *[5] * 50, *[0.1] * 149])
    assert by_loss(outlier, DecisionConfig()).labels.sum() == 1
    assert by_loss(outlier, DecisionConfig(loss_quantile=0.01)).labels.sum() == 51


@given(st.lists(st.integers(0, 50).map(lambda n: n / 50), min_size=1, max_size=30))
def test_the_fdr_set_is_the_largest_that_holds_its_level(values):
    probability = np.array(values)
    sizes = [
        np.sum(probability >= cut) for cut in values if np.mean(1 - probability[probability >= cut]) <= 0.0501
    ]
    assert fdr_set(probability, 0.0501, floor=0).sum() == max(sizes, default=0)


def test_certain_voxels_buy_no_unlikely_ones():
    probability = np.array([1.0] * 100 + [0.6, 0.5, 0.2])
    assert (fdr_set(probability, 0.05).sum(), fdr_set(probability, 0.05, floor=0).sum()) == (101, 103)


def test_an_excursion_set_holds_its_level_on_new_draws():
    rng = np.random.default_rng(0)
    z = rng.uniform(-6, 6, 3000)
    draws = z + rng.normal(size=(1024, 3000))
    joint = np.packbits(np.stack([draws > 0, draws < 0], axis=1), axis=2)
    chosen = excursion_set(joint, np.arange(3000), np.abs(z), z > 0, 0.95)
    assert np.prod(stats.norm.cdf(np.abs(z[chosen]))) == pytest.approx(
        0.95, abs=4 * np.sqrt(0.05 * 0.95 / 1024)
    )


def test_the_calibrated_threshold_is_exact_for_exchangeable_peaks():
    peaks = np.random.default_rng(0).gumbel(size=(4000, 100))
    nulls = [NullDistribution(row[1:], row[1:]) for row in peaks]
    passed = [row[0] > null.threshold(0.05, row[0]) for row, null in zip(peaks, nulls, strict=True)]
    assert passed == [null.p_values(row[:1])[0] <= 0.05 for row, null in zip(peaks, nulls, strict=True)]
    assert stats.binomtest(int(sum(passed)), 4000, 0.05).pvalue > FALSE_ALARM


def test_nothing_passes_unless_the_peak_passes_the_null_maps_that_keep_the_signal():
    null = NullDistribution(np.linspace(2, 4, 99), np.linspace(2, 6, 99))
    assert (null.p_values(np.array([4.5, 5.0])) > 0.05).all()
    assert null.threshold(0.05, 5.0) > 5
    assert (null.p_values(np.array([4.5, 7.0])) <= 0.05).all()
    assert null.threshold(0.05, 7.0) < 4


@pytest.mark.parametrize("strength", [0.1, 300.0])
def test_the_smoother_is_the_sparse_solve(strength):
    lattice, rng = Lattice(ellipsoid((12, 11, 9))), np.random.default_rng(0)
    weights, edges = rng.gamma(2, size=lattice.size), strength * rng.gamma(2, size=len(lattice.edges))
    links = sparse.csr_array((edges, tuple(lattice.edges.T)), (lattice.size,) * 2)
    precision = sparse.diags_array(weights + (links + links.T).sum(axis=1)) - links - links.T
    maps = rng.normal(size=(lattice.size, 40))
    exact = spsolve(precision.tocsc(), weights[:, None] * maps)
    assert np.abs(Smoother(lattice, weights, edges)(maps) - exact).max() < 0.01 * np.abs(exact).max()


def test_clusters_keep_signs_apart_and_give_world_positions():
    z = np.zeros((6, 4, 3))
    z[1:4, 1, 1], z[4, 1, 1] = [5, 7, 6], -8
    maps = {"z": z, "decision": np.sign(z), "effect": z / 2, "variance": np.full(z.shape, 0.25)}
    grid = Grid(z.shape, np.array([[-2.0, 0, 0, 10], [0, 2, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]]))
    output = GridOutput(
        grid,
        positions=np.arange(z.size).reshape(z.shape),
        fitted_affine=grid.affine,
        to_fitted=None,
        underlay=None,
        midline=None,
        lesion=Lesion(z < 0, np.array([[-3.0, 2, 3]]), 1.0),
        atlas=Atlas((z > 0).astype(int), {1: "hand knob"}),
    )
    table = cluster_table(numbered_clusters(maps, output), maps, output)
    assert [table[name] for name in ("sign", "voxels", "x", "peak_z")] == [[1, -1], [3, 1], [6, 2], [7, -8]]
    assert (table["volume_mm3"][0], table["effect_low"][0]) == pytest.approx((36, 3.5 - 0.98))
    assert (table["lesion_distance_mm"], table["region"]) == ([5.5, 3.5], ["hand knob", "near hand knob"])
    assert Atlas((z > 6).astype(int), {}).name_at((5, 3, 2), grid) == "n/a"


def test_laterality_leaves_out_the_midline():
    z = np.array([10.0, 4, 4, 4, 9])
    table, _ = laterality_table(z, np.ones(5), np.array([-30.0, -30, -30, 30, 2]))
    assert (table["laterality_index"][0], table["laterality_index"][-1]) == (0.5, 1)
