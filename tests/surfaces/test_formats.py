"""Our readers of GIFTI and CIFTI, against nibabel's writers and against damage."""

import base64
import re
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.labels import read_surface_atlas, read_surface_mask
from bayesbold.dataset.surfaces.meshes import read_surface
from bayesbold.dataset.surfaces.names import for_hemisphere, pair_hemispheres
from bayesbold.dataset.surfaces.values import open_surface
from bayesbold.errors import DataError
from bayesbold.space.surface_images import cifti_bytes
from tests.support.surfaces import COUNT, VOXELS, brain_models, hemisphere, save_cifti, save_gifti, save_mesh


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(2, 30), st.integers(1, 4)),
    encoding=st.sampled_from(["ASCII", "B64BIN", "B64GZ"]),
    order=st.sampled_from([None, "C", "F"]),
)
def test_a_gifti_series_reads_as_nibabel_wrote_it(folder, seed, shape, encoding, order):
    """With an order, all volumes are in one array."""
    values = np.random.default_rng(seed).integers(-999, 999, shape).astype(np.float32) / 4
    arrays = [values] if order else values.T
    ordering = order if order and encoding != "ASCII" else "C"
    darrays = [nib.gifti.GiftiDataArray(array, encoding=encoding, ordering=ordering) for array in arrays]
    nib.GiftiImage(darrays=darrays).to_filename(path := folder / "hemi-R_bold.func.gii")
    opened = open_surface([path])
    assert opened.layout.vertex_counts == {"R": shape[0]}
    assert np.array_equal(opened.read_series(np.arange(shape[0])), values.T)


def test_cifti_rows_are_matched_by_their_indices_and_written_back_in_their_own_order(folder):
    image = np.arange(2 * COUNT + len(VOXELS), dtype=np.float32)
    opened = []
    for number, order in enumerate((slice(None), slice(None, None, -1))):
        axis, rows = brain_models(order)
        opened.append(open_surface([save_cifti(folder / f"{number}.dscalar.nii", image[None, rows], axis)]))
        found = opened[-1].read_map()
        assert np.array_equal(np.flatnonzero(~np.isnan(found)), np.sort(rows))
        assert np.array_equal(found[rows], image[rows])
        written = nib.Cifti2Image.from_bytes(cifti_bytes(found, opened[-1].layout, "<b> & more"))
        assert written.header.get_axis(1) == axis
        assert list(written.header.get_axis(0).name) == ["<b> & more"]
        assert written.nifti_header["intent_code"] == 3006
        assert np.array_equal(written.get_fdata()[0], image[rows])
    assert np.array_equal(opened[0].layout.positions_in(opened[1].layout), np.arange(len(image)))


@pytest.fixture(scope="module")
def whole_files(folder):
    axis = nib.cifti2.BrainModelAxis.from_surface([0, 2, 3], 5, "cortex_left")
    axis += nib.cifti2.BrainModelAxis(
        "brain_stem", voxel=[[0, 1, 1]], affine=np.eye(4), volume_shape=(2, 2, 2)
    )
    nib.freesurfer.write_geometry(folder / "lh.white", *hemisphere("L", 8), create_stamp="test")
    paths = [
        save_gifti(folder / "hemi-L_bold.func.gii", np.ones((2, 5))),
        save_cifti(folder / "bold.dtseries.nii", np.ones((2, 4)), axis),
        save_mesh(folder / "hemi-L_white.surf.gii", *hemisphere("L", 8)),
        folder / "lh.white",
    ]
    return {path: path.read_bytes() for path in paths}


def read_all(path):
    if "white" in path.name:
        return read_surface([path]).points
    opened = open_surface([path])
    return opened.read_series(np.arange(opened.layout.shape[0]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("number", range(4))
def test_any_damage_is_read_or_refused_by_name(whole_files, number):
    path, content = list(whole_files.items())[number]
    rng = np.random.default_rng(number)
    for length in rng.integers(0, len(content) - 1, 30):
        path.write_bytes(content[:length])
        with pytest.raises(DataError, match=re.escape(path.name)):
            read_all(path)
    refusals = []
    for _ in range(400):
        damaged = bytearray(content)
        damaged[rng.integers(len(content))] = rng.choice(list(b'0189-"<x \xff\x00'))
        path.write_bytes(damaged)
        try:
            read_all(path)
        except DataError as error:
            refusals.append(str(error))
    assert refusals
    assert all(path.name in refusal for refusal in refusals)


@pytest.mark.parametrize("claim", ['Dim0="2000000000"', 'NumberOfDataArrays="900000000"'])
def test_a_header_that_claims_too_much_is_refused_unread(folder, claim):
    path = save_gifti(folder / "hemi-L_huge.func.gii", np.ones((2, 5)))
    path.write_text(re.sub(claim.partition("=")[0] + r'="\d+"', claim, path.read_text()))
    with pytest.raises(DataError, match=r"hemi-L_huge.*claims"):
        open_surface([path])


def test_an_array_is_not_inflated_past_its_stated_size(folder):
    path = save_gifti(folder / "hemi-L_inflating.func.gii", np.ones(5))
    large = base64.b64encode(zlib.compress(bytes(10**7))).decode()
    path.write_text(re.sub("<Data>.*</Data>", f"<Data>{large}</Data>", path.read_text()))
    with pytest.raises(DataError, match="does not inflate to the 20 bytes"):
        read_all(path)


def test_a_side_is_never_guessed(folder):
    with pytest.raises(DataError, match="does not say which hemisphere"):
        open_surface([save_gifti(folder / "task-left_z.func.gii", np.ones(5))])
    meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary="CortexRight")
    assert open_surface([save_gifti(folder / "z.func.gii", np.ones(5), meta=meta)]).layout.vertex_counts == {
        "R": 5
    }
    with pytest.raises(DataError, match="different hemispheres"):
        open_surface([save_gifti(folder / "hemi-L_z.func.gii", np.ones(5), meta=meta)])


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("sub-L_task-left_hemi-L_z.func.gii", "sub-L_task-left_hemi-R_z.func.gii"),
        ("lh.cope1.gii", "rh.cope1.gii"),
        ("100307.L.midthickness.32k_fs_LR.surf.gii", "100307.R.midthickness.32k_fs_LR.surf.gii"),
        ("pial_left.gii.gz", "pial_right.gii.gz"),
    ],
)
def test_hemispheres_pair_by_their_names(left, right):
    left, right, other = Path(left), Path(right), Path("other", left)
    assert (for_hemisphere(left, "R"), for_hemisphere(right, "L")) == (right, left)
    assert pair_hemispheres([right, other, left]) == [(left, right), (other,)]


def test_freesurfers_labels_and_annotations(folder):
    layout = Grayordinates({"L": 4, "R": 4})
    colours = np.array([[25, 5, 25, 0], [1, 2, 3, 0], [9, 9, 9, 0]])
    for side in ("lh", "rh"):
        names = ["unknown", "precentral", "corpuscallosum"]
        nib.freesurfer.write_annot(folder / f"{side}.aparc.annot", np.array([0, 1, 2, 1]), colours, names)
    labels, names = read_surface_atlas([folder / "lh.aparc.annot", folder / "rh.aparc.annot"], layout)
    assert [names.get(label) for label in labels[[0, 1, 2, 5]]] == [
        None,
        "Left precentral",
        None,
        "Right precentral",
    ]
    (folder / "rh.cortex.label").write_bytes(b"#!ascii label\r\n2\r\n0 1.5 2 3 0\r\n3 1 2 3 0\r\n")
    assert np.flatnonzero(read_surface_mask([folder / "rh.cortex.label"], layout)).tolist() == [4, 7]
