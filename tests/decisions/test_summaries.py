"""The tables of clusters, peaks and responses, for a contrast between two conditions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine

from bayesbold.dataset.events import Stimulus
from bayesbold.demo.simulation import REPETITION_TIME, centred_grid, head
from bayesbold.derivatives.reading import as_numbers
from bayesbold.design.contrasts import parse_contrast
from bayesbold.design.hrf import Hrf
from bayesbold.design.signs import sign_names
from bayesbold.report.tables import decimals_for, fixed
from bayesbold.space.warp import world_points
from tests.support.datasets import Study, events_text, save

GRID = centred_grid((32, 24, 14), 3.0)
VOLUMES = 120
ONSETS = {"left": np.array([10.0, 66, 131, 180]), "right": np.array([37.0, 99, 155, 207])}
SUMMIT, VEIN, SPECK, LONE = (22, 5, 7), (22, 17, 7), (27, 11, 7), (5, 20, 2)


def true_effects():
    """On the right a bar with two summits and a speck beside it. On the left a cube, and far from all a lone voxel."""
    left, right = np.zeros((2, *GRID.shape))
    left[20:26, 3:20, 5:10] = 2.5
    left[SUMMIT], left[VEIN] = 4.5, 17
    left[27:29, 11:13, 7] = 2.5
    left[LONE] = 1.3
    right[6:11, 5:10, 5:10] = 2.5
    return {"left": left, "right": right}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    percent = 0.7 * np.random.default_rng(0).normal(size=(*GRID.shape, VOLUMES))
    # Each block is listed as its 14 trials.
    trials = {
        name: Stimulus(np.add.outer(own, np.arange(14)).ravel(), np.ones(56), np.ones(56))
        for name, own in ONSETS.items()
    }
    for name, effect in true_effects().items():
        percent += effect[..., None] * Hrf("spm").convolve(
            trials[name], REPETITION_TIME * (np.arange(VOLUMES) + 0.5)
        )
    anatomy = 300 + head(1.5 * world_points(GRID)).reshape(*GRID.shape, 1)
    study = Study(tmp_path_factory.mktemp("summaries"))
    study.add(
        bold=(anatomy * (1 + percent / 100)).astype(np.float32),
        events=events_text(trials),
        affine=GRID.affine,
    )
    study.outcome = study.analyse(
        *(
            "--model",
            "sparse",
            "--contrast",
            "hands=left-right",
            "--ignore",
            "motion",
            "--mask",
            whole_mask(study),
        ),
        quick=["--skip-bids-validation"],
    )
    study.page = (study.out / "sub-01.html").read_text()
    return study


def whole_mask(study):
    return save(study.folder / "mask.nii", np.ones(GRID.shape, np.uint8), GRID.affine)


def table(study, name):
    return study.table(f"contrast-hands_desc-sparse_{name}.tsv")


def voxels_of(columns):
    places = np.column_stack([as_numbers(columns[axis]) for axis in "xyz"])
    return [
        tuple(voxel)
        for voxel in np.rint(apply_affine(np.linalg.inv(GRID.affine), places)).astype(int).tolist()
    ]


@pytest.mark.parametrize(
    ("expression", "positive", "negative"),
    [
        ("a", "active", "deactivated"),
        ("a + b", "active", "deactivated"),
        ("left - right", "left > right", "right > left"),
        ("a + b - 2*c", "a & b > c", "c > a & b"),
        ("a + b - c", "a + b > c", "c > a + b"),
        ("3*a + b - 4*c", "3*a + b > 4*c", "4*c > 3*a + b"),
        ("-a", "baseline > a", "a > baseline"),
    ],
)
def test_a_sign_is_named_by_what_is_larger(expression, positive, negative):
    assert sign_names(parse_contrast(expression)) == (positive, negative)


def test_the_other_hand_is_not_called_deactivated(study):
    assert table(study, "clusters")["direction"][:2] == ["left > right", "right > left"]
    assert "deactivated" not in study.page + study.outcome.err
    assert "right &gt; left" in study.page


def test_each_sign_has_its_laterality(study):
    laterality = table(study, "laterality")
    assert float(laterality["laterality_index"][0]) < -0.9
    assert float(laterality["laterality_index_negative"][0]) > 0.9


def test_a_cluster_lists_its_peaks_and_flags_the_vein(study):
    peaks = table(study, "peaks")
    assert list(peaks)[:6] == ["cluster", "x", "y", "z", "peak_z", "effect"]
    flags = dict(zip(voxels_of(peaks), peaks["vein_like"], strict=True))
    assert list(flags)[:2] == [VEIN, SUMMIT]
    assert [voxel for voxel, flag in flags.items() if flag == "1"] == [VEIN]
    assert "vein?" in study.page


def test_a_speck_does_not_show_its_parents_p(study):
    clusters = table(study, "clusters")
    (speck,) = (row for row, voxel in enumerate(voxels_of(clusters)) if voxel[0] >= SPECK[0])
    assert (clusters["p_fwe_text"][speck], clusters["part_of"][speck]) == ("part of 1", "1")
    assert clusters["part_of"][:2] == ["n/a", "n/a"]
    assert float(clusters["p_fwe"][0]) < 0.05
    assert "part of 1" in study.page


def test_the_evoked_response_follows_the_blocks(study):
    evoked = table(study, "evoked")
    seconds, signal, fitted = (as_numbers(evoked[name]) for name in ("seconds", "signal_2", "fitted_2"))
    is_right = np.array(evoked["conditions"]) == "right"
    assert signal[is_right & (seconds == 12)] == pytest.approx(2.5, abs=0.5)
    assert np.abs(signal[is_right & (seconds <= 0)]).max() < 0.4
    assert np.abs(signal - fitted).max() < 0.3


def test_an_area_that_the_map_leaves_out_is_shown_without_a_warning(study):
    assert not study.map("decision", "sparse", "hands")[LONE]
    assert LONE in voxels_of(table(study, "omitted"))
    assert study.map("omitted", "sparse", "hands")[LONE] == pytest.approx(1.3, abs=0.6)
    assert "Areas that this map leaves out" in study.page
    assert "leaves out" not in study.warnings(model="sparse", contrast="hands")


@given(st.lists(st.floats(-1e9, 1e9) | st.sampled_from(["n/a", "007", None]), min_size=1, max_size=8))
def test_a_columns_numbers_share_their_decimals_and_its_text_stays(cells):
    decimals = decimals_for([{"cell": cell} for cell in cells], "cell")
    for cell in cells:
        text = fixed(cell, decimals)
        if isinstance(cell, float):
            assert len(text.partition(".")[2]) == decimals
            assert float(text.replace(",", "")) == pytest.approx(cell, abs=0.51 * 10**-decimals)
        else:
            assert text == (cell or "n/a")
