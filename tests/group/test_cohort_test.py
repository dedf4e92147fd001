"""The group's one test, its null maps, and the answer that rests on it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesbold
from bayesbold.config.schema import Config
from bayesbold.domain.cluster_masses import ClusterMasses
from bayesbold.domain.clusters import largest_masses
from bayesbold.domain.simulated_noise import null_fields
from bayesbold.evidence import cohort_test
from bayesbold.evidence.cohort_evidence import evidence_of
from bayesbold.sampler import Lattice
from bayesbold.second_level.design import GroupDesign, Term
from bayesbold.second_level.scores import Scores
from benchmarks.null_cohorts import cohort_contrast, is_false_alarm, null_contrast
from benchmarks.scoreboard.group_cohorts import Maps
from tests.support.fields import ellipsoid, sphere
from tests.support.meshes import flat_mesh
from tests.support.proofs import FALSE_ALARM, departure

BRAIN = Lattice(ellipsoid((28, 28, 18)), (3.0, 3.0, 3.0))
WIDE, SMALL = sphere(BRAIN, (9, 14, 9), 6), sphere(BRAIN, (22, 14, 9), 1.5)
DOMAINS = [Lattice(ellipsoid((9, 8, 5))), flat_mesh(12, jitter=0.3)]


def noise(subjects, seed):
    return null_fields(BRAIN, np.full(3, 0.6), subjects, np.random.default_rng(seed)).T


def fitted(effects, **arguments):
    images = Maps(BRAIN, np.diag([3.0, 3, 3, 1]), effects).images()
    result = bayesbold.fit_group(images, **arguments)["intercept"]
    return result, {stat: BRAIN.from_volume(image.get_fdata()) for stat, image in result.maps.items()}


def mean_of(effects, **settings):
    config = Config(**settings)
    design = GroupDesign({"mean": np.ones(len(effects))}, [Term("", np.ones((1, 1)))])
    return evidence_of(cohort_contrast(BRAIN, effects, None, design, config), config.inference)


@given(
    st.sampled_from(DOMAINS),
    st.integers(0, 2**32),
    st.sets(st.sampled_from([0.25, 1, 1.5, 2, 9]), min_size=1),
)
def test_the_masses_at_several_heights_are_those_at_each(domain, seed, heights):
    maps = np.random.default_rng(seed).normal(size=(3, domain.size)).astype(np.float32)
    theirs = [largest_masses(domain, maps.T, height) for height in sorted(heights)]
    np.testing.assert_allclose(ClusterMasses(domain, sorted(heights)).largest(maps).T, theirs, atol=1e-4)


def test_a_null_map_is_the_real_map_of_the_flipped_subjects():
    """So the test of a mean is exact, with the weights, the pooled variance and the correction for skew."""
    effects = noise(12, 0) ** 2 * np.geomspace(0.5, 2, 12)[:, None] - 1
    effects[0, :500] = np.nan
    scores = mean_of(effects).contrast.nulls.scores
    flipped = mean_of(
        effects * np.sign(scores.patterns[7] * scores.patterns[0])[:, None]
    ).contrast.nulls.scores
    for fwhm in cohort_test.FWHMS_MM:
        ours, theirs = scores.smoothed(fwhm).z(slice(7, 8)), flipped.smoothed(fwhm).z(slice(1))
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize(
    ("design", "rule"),
    [
        ("a mean of 12, with variances", "cluster"),
        ("a mean of 12, with variances", "calibrated"),
        ("three times the sd in 10 of 30", "cluster"),
        ("three times the sd in 5 of 30", "cluster"),
    ],
)
def test_the_error_rate_holds_on_null_cohorts(design, rule):
    analyses = 600
    fewest, most = stats.binom.interval(1 - 10 * FALSE_ALARM, analyses, 0.05)
    # A true rate of 1%, or of 11%, would fail at least 19 times in 20.
    assert stats.binom.cdf(fewest - 1, analyses, 0.01) > 0.95
    assert stats.binom.sf(most, analyses, 0.11) > 0.95
    assert (
        fewest <= sum(is_false_alarm(design, seed, rule, (7, 7, 6), 99) for seed in range(analyses)) <= most
    )


@pytest.mark.parametrize("is_corrected", [True, False])
def test_a_few_patients_who_vary_more_in_one_region_do_not_differ_there(is_corrected, monkeypatch):
    if not is_corrected:
        monkeypatch.setattr(Scores, "_real_maps_inflation", lambda self: 1)
    design = "three times the sd in 5 of 30, in a third of the brain"
    alarms = sum(is_false_alarm(design, seed, null_maps=99) for seed in range(40))
    assert (alarms <= stats.binom.isf(FALSE_ALARM, 40, 0.05)) == is_corrected


@pytest.mark.parametrize("is_corrected", [True, False])
def test_skewed_maps_pass_the_lowest_height_no_more_often_than_their_null_maps(is_corrected, monkeypatch):
    if not is_corrected:
        monkeypatch.setattr(Scores, "_third_moments", lambda self: np.zeros(len(self.patterns)))
    excesses = []
    for seed in range(80):
        config = Config(decision={"surrogates": 99})
        scores = null_contrast("skewness 1, a mean of 20", seed, (18, 18, 10), config).nulls.scores
        real, *nulls = np.mean(scores.z(slice(None)) < -cohort_test.HEIGHTS[0], axis=1)
        excesses.append(real - np.mean(nulls))
    assert (departure(excesses, 0) < 1 or np.mean(excesses) < 0) == is_corrected


def test_stepping_down_lowers_the_p_of_what_is_left_and_of_nothing_that_had_passed(monkeypatch):
    effects = 3 * sphere(BRAIN, (9, 14, 9), 9) + SMALL + noise(12, 1)
    stepped = mean_of(effects).cluster_test.p_values
    monkeypatch.setattr(cohort_test, "_MOST_STEPS", 1)
    at_once = mean_of(effects).cluster_test.p_values
    has_passed = at_once <= 0.05
    assert has_passed[0, WIDE].all()
    np.testing.assert_array_equal(stepped[has_passed], at_once[has_passed])
    assert (stepped <= at_once).all()
    assert stepped[0, SMALL].min() < 0.05 < at_once[0, SMALL].min()


def test_the_number_of_threads_changes_nothing():
    effects = 0.5 * WIDE + noise(12, 2)
    one, two = (mean_of(effects, execution={"nprocs": count}).cluster_test for count in (1, 2))
    np.testing.assert_array_equal(one.p_values, two.p_values)


@pytest.mark.parametrize("model", [None, "spatial", "sparse"])
def test_a_wide_weak_area_and_a_small_one_are_found_with_one_answer(model):
    result, maps = fitted(0.6 * WIDE - 2 * SMALL + noise(20, 3), model=model)
    is_significant = maps["decision"] != 0
    assert np.mean(maps["decision"][WIDE] == 1) > 0.7
    assert np.mean(maps["decision"][SMALL] == -1) > 0.7
    assert maps["pactive"][is_significant].min() > 0.5
    assert np.median(maps["pactive"][~(WIDE | SMALL)]) < 0.1
    clusters, peaks = result.tables["clusters"], result.tables["peaks"]
    assert max(clusters["p_fwe"]) <= 0.05
    assert min(clusters["p_active"]) > 0.5
    assert min(clusters["mass"]) > 0
    for number, p_value, alone in zip(peaks["cluster"], peaks["p_fwe"], peaks["p_fwe_voxel"], strict=True):
        assert p_value >= clusters["p_fwe"][number - 1]
        assert alone >= clusters["p_fwe_voxel"][number - 1]
    assert "999 null maps" in result.metadata["Decision"]["Description"]
    if model is None:
        assert result.warnings == []
        assert maps["logp"][is_significant].min() >= np.log10(20) - 1e-6
        assert maps["pactive"][maps["logp"] < np.log10(20)].max() < 0.9


def test_where_the_whole_brain_responds_weakly_a_typical_voxel_is_not_called_unlikely():
    (truth,) = null_fields(BRAIN, np.full(3, 0.8), 1, np.random.default_rng(4)).T
    dense, empty = (fitted(size * truth + noise(15, 4))[1]["pactive"] for size in (0.3, 0))
    assert np.median(dense) > 0.1 > empty.mean()
