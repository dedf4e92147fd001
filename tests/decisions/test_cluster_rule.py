from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal, stats

import bayesbold
from bayesbold.config.schema import Config
from bayesbold.config.sections import DecisionConfig
from bayesbold.dataset.events import Stimulus
from bayesbold.decisions.decision import Marginals
from bayesbold.decisions.rules.cluster import by_touching, posterior_candidates
from bayesbold.evidence.cluster_test import ClusterTest
from bayesbold.plugin.registry import installed
from bayesbold.sampler import Lattice
from benchmarks import made_up
from benchmarks.scoreboard.common import labels_of, peers, score
from tests.support.datasets import STEM, events_text, truth
from tests.support.fields import ellipsoid
from tests.support.proofs import FALSE_ALARM

BRAIN = ellipsoid((24, 24, 16))
BLOB = np.linalg.norm(np.indices(BRAIN.shape).T - (7, 12, 8), axis=-1).T < 3.2
SHORT = {"sampler.draws": 64, "sampler.warmup": 50}


def test_a_piece_is_kept_whole_if_it_touches_a_significant_cluster_of_its_sign():
    lattice = Lattice(np.ones((11, 1, 1), bool))
    mean = np.array([1.0, 1, 1, 0, 1, 1, -1, -1, 0, -1, -1])
    p_values = np.array(
        [[1, 1, 0.01, 0.01, 0.2, 0.2, 0.01, 1, 1, 1, 1], [1, 1, 1, 1, 0.01, 1, 1, 1, 1, 0.04, 0.02]]
    )
    mean, *p_values = (lattice.from_volume(each[:, None, None]) for each in (mean, *p_values))
    posterior = Marginals(mean, mean, mean, mean, mean, np.abs(mean))
    test = ClusterTest(np.array(p_values), mean)
    candidates = posterior_candidates(posterior, lattice, test, DecisionConfig())
    contrast = SimpleNamespace(nulls=SimpleNamespace(count=199, source=""))
    evidence = SimpleNamespace(contrast=contrast, settings=Config().inference, cluster_test=test)
    decision = by_touching(candidates, lattice, evidence, None)
    assert lattice.to_volume(decision.labels).ravel().tolist() == [1, 1, 1, 0, 0, 0, 0, 0, 0, -1, -1]
    assert set(decision.p_values[decision.labels != 0]) == {0.01, 0.02}


@pytest.mark.parametrize("model", ["sparse", "adaptive", "cwas", "pointprocess"])
def test_a_model_marks_a_blob_with_its_p_and_nothing_in_noise(model):
    noise = np.random.default_rng(0).normal(size=BRAIN.shape) * BRAIN
    (found,), (empty,) = (
        bayesbold.fit_maps(each, model, settings=SHORT) for each in (noise + 4 * BLOB, noise)
    )
    assert score(found.maps["decision"].get_fdata(), 1 * BLOB)[0] > 0.7
    assert (found.metadata["Decision"]["Rule"], found.metadata["Decision"]["ErrorRate"]) == ("cluster", 0.05)
    assert 0 < min(found.tables["clusters"]["p_fwe"]) <= max(found.tables["clusters"]["p_fwe"]) <= 0.05
    assert not empty.maps["decision"].get_fdata().any()


def test_a_moderate_area_is_marked_whole_beside_a_very_strong_one():
    touching = np.roll(BLOB, 6, axis=0) & ~BLOB
    values = (np.random.default_rng(3).normal(size=BRAIN.shape) + 20 * BLOB + 5 * touching) * BRAIN
    (found,) = bayesbold.fit_maps(values, "adaptive", settings=SHORT)
    assert score(found.maps["decision"].get_fdata(), 1 * (BLOB | touching))[0] > 0.9


def test_only_two_models_keep_another_default():
    assert {name for name, model in installed().models.items() if model.default_decision} == {
        "spatial",
        "voxelwise",
    }


@pytest.mark.parametrize("error_rate", [0.05, 0.01])
def test_activation_that_fills_the_mask_is_found(error_rate):
    values = (np.random.default_rng(1).normal(size=BRAIN.shape) + 4) * BLOB
    (found,) = bayesbold.fit_maps(values, "sparse", settings={"decision.error_rate": error_rate})
    assert found.maps["decision"].get_fdata()[BLOB].mean() > 0.95


def test_a_threshold_keeps_only_the_large_effects():
    other = np.roll(BLOB, 10, axis=0)
    values = (np.random.default_rng(2).normal(size=BRAIN.shape) + 4 * BLOB + 12 * other) * BRAIN
    (found,) = bayesbold.fit_maps(values, "sparse", settings={"decision.threshold": 7})
    np.testing.assert_array_equal(found.maps["decision"].get_fdata() == 1, other)


def test_the_default_command_fits_sparse_alone(study):
    study.add().analyse("--contrast", "left=left", quick=["--skip-bids-validation"])
    assert study.sidecar("z", "sparse")["Primary"]
    assert {path.name.split("desc-")[1].split("_")[0] for path in study.out.rglob("*stat-decision*")} == {
        "sparse"
    }
    assert score(study.map("decision", "sparse"), truth())[0] > 0.95
    page = (study.out / "sub-01.html").read_text()
    assert "with no error rate" not in page
    study.analyse(
        "--contrast", "right=right", "--model", "voxelwise", "sparse", quick=["--skip-bids-validation"]
    )
    assert [study.sidecar("z", name, "right")["Primary"] for name in ("voxelwise", "sparse")] == [True, False]


def test_the_rule_that_needs_a_smoother_brings_its_own_default_model(study):
    study.add().analyse("--contrast", "left=left", "--decision", "calibrated")
    assert study.sidecar("z", "spatial")["Primary"]


def test_one_block_supports_no_error_rate_and_claims_none(study):
    block = {"left": Stimulus(np.array([10.0]), np.array([66.0]), np.ones(1))}
    study.add(events=events_text(block)).analyse("--draws", "8", "--model", "sparse", "spatial")
    for model in ("sparse", "spatial"):
        decision = study.sidecar(model=model)["Decision"]
        assert "too few blocks" in study.warnings(model=model)
        assert decision["ErrorRate"] is None
        assert "5.0%" not in decision["Description"]
    assert set(study.table("contrast-left_desc-sparse_clusters.tsv", STEM)["p_fwe"]) <= {"n/a"}


def test_slow_noise_that_the_brain_shares_raises_no_false_alarms_in_a_short_run(study):
    """Null maps from the residuals alone fail here, for they never see the noise along the real regressor."""
    from benchmarks.real_data import real_task

    task = made_up.slab(real_task("", root=study.add().raw, contrasts={}, **{"decision.surrogates": 99}), 3)
    task = replace(task, plan=replace(task.plan, runs=[replace(task.plan.runs[0], stimuli={})]))
    (run,), rng, alarms = task.preprocessed.runs, np.random.default_rng(0), np.zeros(2, int)
    pattern = rng.gamma(4, 0.25, run.signal.shape[1])
    for _ in range(designs := 120):
        slow = signal.filtfilt(*signal.butter(2, 0.03, fs=0.5), rng.normal(size=180))[50:130, None]
        noise = (rng.normal(size=run.signal.shape) + 1.5 * slow * pattern).astype(np.float32)
        noisy = replace(task, preprocessed=replace(task.preprocessed, runs=[replace(run, signal=noise)]))
        noisy = made_up.with_made_up_condition(noisy, "blocks", [0], rng)
        short = Config(sampler={"draws": 64, "chains": 1, "warmup": 50}, decision=task.config.decision)
        contrast = noisy.contrast()
        noisy = replace(noisy, config=short)
        marks = labels_of(noisy, "spatial", contrast)
        alarms += [noisy.evidence(contrast).cluster_test.p_value <= 0.05, marks.any()]
    assert (
        min(stats.binomtest(each, designs, 0.05, "greater").pvalue for each in alarms.tolist()) > FALSE_ALARM
    )


@pytest.mark.usefixtures("real_data")
def test_the_default_beats_every_kernel_on_patches_in_real_noise():
    scores = []
    for number, kind in enumerate(2 * made_up.KINDS):
        rng, task = np.random.default_rng(number), made_up.slab(made_up.preprocessed("forrest_localizer"), 8)
        task = made_up.with_made_up_condition(task, kind, [0], rng)
        task, known = made_up.with_patches(task, made_up.SCENES["standard"], rng)
        contrast = task.contrast()
        found = [labels_of(task, "sparse", contrast), *peers(contrast).values()]
        scores.append([score(labels, known.effect)[0] for labels in found])
    ours, *others = np.mean(scores, axis=0)
    assert ours > max(others) + 0.05
