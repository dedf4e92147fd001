"""From a made-up T1w series, through the command, to DICOM that other programs read back."""

import functools
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from pydicom.uid import (
    EnhancedMRImageStorage,
    ExplicitVRLittleEndian,
    JPEGLosslessSV1,
    MRImageStorage,
    generate_uid,
)

from bayesbold.cli.main import dicom_main
from bayesbold.demo.simulation import centred_grid
from bayesbold.derivatives.sidecars import MaskSidecar
from bayesbold.dicom.titles import LONGEST, distinct_titles
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.warp import world_points
from tests.support.datasets import Study, command, simulate, texture, textured_head
from tests.support.tools import need, run

export = functools.partial(command, entry=dicom_main)
EPI, LPS = centred_grid((28, 34, 22), 5.0), np.diag([-1.0, -1, 1, 1])
POSE = rigid_matrix(np.array([4.0, -7, 5, 0.06, 0, 0.04]), np.zeros(3))
"""Of the head during the T1w scan."""
COSINES = {
    "axial": np.eye(3)[:2],
    "sagittal": np.array([[0.0, 1, 0], [0, 0, -1]]),
    "oblique": rigid_matrix(np.array([0, 0, 0, 0.35, -0.2, 0.15]), np.zeros(3))[:2, :3],
}
FAST = ("--model", "voxelwise", "--contrast", "left=left")


def write_series(folder, cosines, pose=POSE, seed=0, jitter_mm=0.0):
    folder.mkdir()
    (across, down), shape, spacing = cosines, np.array([66, 84, 76]), np.array([2.5, 2.0, 2.2])
    steps = np.array([np.cross(across, down), down, across]) * spacing[:, None]
    points = (np.indices(shape).reshape(3, -1).T - (shape - 1) / 2) @ steps
    values = textured_head(apply_affine(np.linalg.inv(pose) @ LPS, points)) + np.random.default_rng(
        seed
    ).gamma(4, 15, len(points))
    shared = dict.fromkeys(("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"))
    shared = {key: generate_uid() for key in shared} | {
        **{"PatientName": "Prüfling^Phantom", "PatientID": "ID-73519", "SpecificCharacterSet": "ISO_IR 100"},
        **{"ScanningSequence": ["GR", "IR"], "InversionTime": 900, "StudyID": "1", "StudyDate": "20200101"},
        **{"SOPClassUID": MRImageStorage, "Modality": "MR", "SeriesNumber": 2, "SliceThickness": 2.5},
        **{
            "PixelSpacing": [2.0, 2.2],
            "ImageOrientationPatient": [f"{each:.8f}" for each in cosines.ravel()],
        },
    }
    for number, plane in enumerate(values.reshape(shape).astype(np.uint16)):
        dataset = pydicom.Dataset()
        dataset.update(shared | {"InstanceNumber": number + 1})
        dataset.ImagePositionPatient = [
            f"{each:.4f}" for each in points[number * plane.size] + jitter_mm * (number % 2)
        ]
        dataset.set_pixel_data(plane, "MONOCHROME2", 16)
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        dataset.save_as(folder / f"IM{number * 37 % shape[0]}", enforce_file_format=True)
    return folder


def as_enhanced(series, folder):
    """One file, with every attribute of the geometry repeated for each frame, as Siemens writes it."""
    slices = sorted(map(pydicom.dcmread, series.iterdir()), key=lambda each: -each.InstanceNumber)
    groups = {
        "PixelMeasuresSequence": ("PixelSpacing", "SliceThickness"),
        "PlaneOrientationSequence": ("ImageOrientationPatient",),
        "PlanePositionSequence": ("ImagePositionPatient",),
    }
    whole, frames = slices[0], [pydicom.Dataset() for _ in slices]
    pixels = np.array([each.pixel_array for each in slices])
    for frame, each in zip(frames, slices, strict=True):
        for group, keywords in groups.items():
            setattr(frame, group, [pydicom.Dataset({item.tag: item for item in map(each.pop, keywords)})])
    whole.SOPClassUID = whole.file_meta.MediaStorageSOPClassUID = EnhancedMRImageStorage
    whole.PerFrameFunctionalGroupsSequence, whole.SharedFunctionalGroupsSequence = frames, [pydicom.Dataset()]
    whole.set_pixel_data(pixels, "MONOCHROME2", 16)
    folder.mkdir()
    whole.save_as(folder / "whole.dcm", enforce_file_format=True)
    return folder


def converted(series, path):
    need("dcm2niix")
    path.parent.mkdir(parents=True, exist_ok=True)
    run("dcm2niix", "-g", "i", "-b", "n", "-z", "n", "-f", path.stem, "-o", path.parent, series)
    return nib.load(path)


def analysed(folder, orientation, *flags):
    study = Study(folder).add(
        bold=simulate(grid=EPI) * texture(world_points(EPI)).reshape(*EPI.shape, 1), affine=EPI.affine
    )
    converted(write_series(folder / "series", COSINES[orientation]), study.raw / "sub-01/anat/sub-01_T1w.nii")
    study.analyse(*FAST, *flags, quick=["--skip-bids-validation"])
    return study


@pytest.mark.parametrize(
    ("orientation", "space"), [("axial", "native"), ("sagittal", "T1w"), ("oblique", "native")]
)
def test_other_readers_find_the_mark_in_its_place(tmp_path, orientation, space):
    study = analysed(tmp_path, orientation, "--space", space)
    series = (
        as_enhanced(tmp_path / "series", tmp_path / "one")
        if orientation == "sagittal"
        else tmp_path / "series"
    )
    outcome = export(study.out, "--reference", series, "--out", tmp_path / "export")
    assert outcome.code == 0, outcome.err
    (folder,), t1w = (tmp_path / "export").iterdir(), nib.load(study.raw / "sub-01/anat/sub-01_T1w.nii")

    decision = nib.load(next(study.out.rglob("*stat-decision*.nii.gz")))
    to_t1w = np.array(MaskSidecar.read(next(study.out.rglob("*desc-brain_mask.json"))).to_t1w)
    points = apply_affine(t1w.affine, np.indices(t1w.shape).reshape(3, -1).T)
    places = apply_affine(np.linalg.inv(to_t1w @ decision.affine), points)

    def is_significant(places):
        voxels = np.rint(places).astype(int).clip(0, np.array(decision.shape) - 1)
        return decision.get_fdata()[tuple(voxels.T)] > 0

    expected = points[is_significant(places)]
    # DICOM rounds its positions, so a point on the very border of a voxel may fall to either side.
    on_a_border = np.sum(is_significant(places - 1e-4) != is_significant(places + 1e-4))
    right = expected[expected[:, 0] > 10].mean(axis=0)
    assert np.linalg.norm(right - apply_affine(POSE, (30, -8, 14))) < 1.5  # the left hand's area

    burned = converted(folder / "burned-in", tmp_path / "burned.nii")
    is_mark = burned.get_fdata() > t1w.get_fdata().max()
    np.testing.assert_array_equal(burned.get_fdata()[~is_mark], t1w.get_fdata()[~is_mark])
    segments = sitk.ReadImage(str(folder / "segmentation.dcm"))
    marked = np.argwhere(sitk.GetArrayFromImage(segments).T[..., :66]).tolist()
    in_segment = apply_affine(LPS, [segments.TransformIndexToPhysicalPoint(each) for each in marked])
    for found in (apply_affine(burned.affine, np.argwhere(is_mark)), in_segment):
        assert abs(len(found) - len(expected)) <= on_a_border
        assert np.linalg.norm(found.mean(axis=0) - expected.mean(axis=0)) < 0.1

    source = pydicom.dcmread(tmp_path / "series/IM0")
    for dataset in map(pydicom.dcmread, folder.rglob("*.dcm")):
        for keyword in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
            assert dataset[keyword].value == source[keyword].value
        assert dataset.SeriesDescription.startswith("RESEARCH ONLY")
    assert not any(b"ID-73519" in content for content in [*study.files().values(), outcome.err.encode()])


def test_what_could_mislead_is_refused(tmp_path):
    study, out = analysed(tmp_path, "axial"), tmp_path / "export"

    def refusal(reference, *flags, folder=out):
        return export(study.out, "--reference", reference, "--out", folder, *flags).error

    moved = rigid_matrix(np.array([0, 2.0, 0, 0, 0, 0]), np.zeros(3)) @ POSE
    for name, changes in {"moved": {"pose": moved}, "rescanned": {"seed": 1}}.items():
        assert "not the T1w image that was used" in refusal(
            write_series(tmp_path / name, COSINES["axial"], **changes)
        )
    series = tmp_path / "series"
    assert "patient details" in refusal(series, folder=study.out / "dicom")
    assert "no contrast feet, only left" in refusal(series, "--contrast", "feet")
    assert "no DICOM image" in refusal(study.raw)
    shutil.copytree(series, tmp_path / "moved/second")
    assert "with the T1w series alone" in refusal(tmp_path / "moved")
    (tmp_path / "moved/second/IM37").unlink()
    assert "do not make one whole volume" in refusal(tmp_path / "moved/second")
    assert not out.exists()
    assert export(study.out, "--reference", series, "--out", out).code == 0
    assert "--overwrite" in refusal(series)
    assert export(study.out, "--reference", series, "--out", out, "--overwrite").code == 0


def compress(series):
    """To lossless JPEG, as archives often send it."""
    import gdcm

    for path in series.iterdir():
        reader = gdcm.ImageReader()
        reader.SetFileName(str(path))
        assert reader.Read()
        change = gdcm.ImageChangeTransferSyntax()
        change.SetTransferSyntax(gdcm.TransferSyntax(gdcm.TransferSyntax.JPEGLosslessProcess14_1))
        change.SetInput(reader.GetImage())
        assert change.Change()
        writer = gdcm.ImageWriter()
        writer.SetFileName(str(path))
        writer.SetFile(reader.GetFile())
        writer.SetImage(change.GetOutput())
        assert writer.Write()
    assert pydicom.dcmread(path).file_meta.TransferSyntaxUID == JPEGLosslessSV1
    return series


def test_every_series_is_valid_and_can_be_told_from_the_others(tmp_path):
    need("dciodvfy")
    long = "finger_tapping_in_blocks_{}_hand_against_the_rest_periods"
    contrasts = (f"{long.format('left')}=left", f"{long.format('right')}=right", "less=-left")
    study = analysed(tmp_path, "axial", *(word for text in contrasts for word in ("--contrast", text)))
    series = compress(write_series(tmp_path / "archived", COSINES["axial"], jitter_mm=0.005))
    outcome = export(study.out, "--reference", series, "--out", tmp_path / "export")
    assert outcome.code == 0, outcome.err

    (negative,) = tmp_path.glob("export/*contrast-less*")
    assert {path.name for path in negative.iterdir()} == {"segmentation.dcm", "burned-in-negative"}
    assert f"{negative.name} has only negative effects" in outcome.err
    firsts = [*tmp_path.glob("export/*/segmentation.dcm"), *tmp_path.glob("export/*/*/0001.dcm")]
    descriptions = [pydicom.dcmread(path).SeriesDescription for path in firsts]
    assert len(set(descriptions)) == len({pydicom.dcmread(path).SeriesNumber for path in firsts}) == 8
    assert sum("right" in text for text in descriptions) == 2
    for path in firsts:
        findings = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
        assert not [line for line in findings.splitlines() if line.startswith("Error")]
    for frame in pydicom.dcmread(firsts[0]).PerFrameFunctionalGroupsSequence:
        assert frame.DerivationImageSequence[0].SourceImageSequence[0].ReferencedSOPInstanceUID


@given(st.lists(st.tuples(*[st.text("aé_ ", min_size=1, max_size=60)] * 3), min_size=1, max_size=5))
def test_titles_fit_and_differ(names):
    titles = distinct_titles(
        [{"task": task, "contrast": contrast, "ses": ses} for task, contrast, ses in names]
    )
    assert len(set(titles)) == len(names)
    assert max(len(title.encode()) for title in titles) <= LONGEST
