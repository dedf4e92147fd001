"""A decision as a DICOM Segmentation, and as a T1w series with the active voxels burned in."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import highdicom as hd
import numpy as np
from nibabel.affines import apply_affine
from pydicom.sr.codedict import codes
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage
from pydicom.valuerep import format_number_as_ds

from bayesbold import __version__
from bayesbold.arrays import Array
from bayesbold.design.signs import SignNames
from bayesbold.dicom.reference import ReferenceSeries

NOTICE = "RESEARCH ONLY"
DISCLAIMER = (
    "Made by BayesBOLD, which is research software and not a medical device. Not for clinical decisions."
)
_COLOURS = {1: (255, 170, 0), -1: (40, 120, 255)}
_BURN_FACTOR = 1.25
_LONGEST_DESCRIPTION = 1024
_NEGATIVE_SERIES = 1000
"""Added to the number of the positive series."""
_MAY_BE_EMPTY = (
    *(
        "PatientID",
        "PatientName",
        "PatientBirthDate",
        "PatientSex",
        "AccessionNumber",
        "StudyID",
        "StudyDate",
    ),
    *("StudyTime", "ReferringPhysicianName"),
)
_MR_DEFAULTS = {
    **{"ScanningSequence": "RM", "SequenceVariant": "NONE", "ScanOptions": None, "MRAcquisitionType": None},
    **dict.fromkeys(
        ("RepetitionTime", "EchoTime", "EchoTrainLength", "PatientPosition", "PositionReferenceIndicator")
    ),
}


@dataclass(frozen=True)
class Export:
    """One result on the reference's voxels."""

    labels: Array
    title: str
    sign_names: SignNames
    comments: str
    series_number: int
    """The Segmentation's; the burned-in series takes the next."""


def segmentation(reference: ReferenceSeries, export: Export) -> bytes:
    """A segment for each sign that occurs."""
    signs = [sign for sign in _COLOURS if (export.labels == sign).any()]
    algorithm = hd.AlgorithmIdentificationSequence("BayesBOLD", codes.cid7162.ClusterAnalysis, __version__)
    segments = [
        hd.seg.SegmentDescription(
            number,
            _short(f"{NOTICE} {export.sign_names.of(sign)} {export.title}"),
            codes.cid7150.Function,
            codes.SCT.BrainStructure,
            hd.seg.SegmentAlgorithmTypeValues.AUTOMATIC,
            algorithm,
            display_color=hd.color.CIELabColor.from_rgb(*_COLOURS[sign]),
        )
        for number, sign in enumerate(signs, 1)
    ]
    numbers = sum((number * (export.labels == sign).view(np.uint8) for number, sign in enumerate(signs, 1)))
    dataset = hd.seg.Segmentation(
        [_completed(each) for each in reference.datasets],
        _in_source_order(reference, np.asarray(numbers)),
        hd.seg.SegmentationTypeValues.BINARY,
        segments,
        omit_empty_frames=False,
        content_label="RESEARCH_ONLY",
        content_description=_short(f"{NOTICE} fMRI {export.title}"),
        device_serial_number="0",
        sop_instance_uid=hd.UID(),
        instance_number=1,
        **_series(export.series_number, f"fMRI {export.title}"),
    )
    return _encoded(dataset, export)


def burned_in(reference: ReferenceSeries, export: Export, sign: int) -> Iterator[bytes]:
    """Slices of a grey MR series. The voxels of this sign are brighter than any tissue, so a threshold finds them."""
    source, geometry, anatomy = (
        _completed(reference.datasets[0]),
        reference.geometry,
        reference.volume.values.clip(0),
    )
    if not 100 < anatomy.max() * _BURN_FACTOR < 2**15:
        anatomy = anatomy * (3000 / anatomy.max())
    mark, white = np.ceil(anatomy.max() * _BURN_FACTOR), 1.5 * np.quantile(anatomy[anatomy > 0], 0.99)
    pixels = np.where(export.labels == sign, mark, np.rint(anatomy)).astype("<u2")
    if sign > 0:
        series = _series(export.series_number + 1, f"T1w with fMRI {export.title}")
    else:
        series = _series(export.series_number + 1 + _NEGATIVE_SERIES, f"T1w NEGATIVE {export.title}")
    for number, plane in enumerate(pixels):
        dataset = hd.SOPClass(
            source.StudyInstanceUID,
            sop_instance_uid=hd.UID(),
            sop_class_uid=MRImageStorage,
            instance_number=number + 1,
            modality="MR",
            **series,
        )
        dataset.copy_patient_and_study_information(source)
        for keyword, default in _MR_DEFAULTS.items():
            setattr(dataset, keyword, source.get(keyword, default))
        _add_conditional_times(dataset, source)
        dataset.FrameOfReferenceUID = source.FrameOfReferenceUID
        dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
        dataset.DerivationDescription = (
            f"{DISCLAIMER} Significant voxels ({export.sign_names.of(sign)}) are set to {mark:g}. Those of the other "
            f"sign ({export.sign_names.of(-sign)}) are not shown."
        )[:_LONGEST_DESCRIPTION]
        dataset.ImagePositionPatient = _decimals(geometry.affine[:3] @ (number, 0, 0, 1))
        dataset.ImageOrientationPatient = _decimals(geometry.direction_cosines)
        dataset.PixelSpacing = _decimals(geometry.pixel_spacing)
        dataset.SliceThickness = dataset.SpacingBetweenSlices = _decimals([geometry.spacing_between_slices])
        dataset.WindowCenter, dataset.WindowWidth = _decimals([min(white, mark) / 2, min(white, mark)])
        dataset.set_pixel_data(plane, "MONOCHROME2", 16, generate_instance_uid=False)
        yield _encoded(dataset, export)


def _add_conditional_times(dataset: Any, source: Any) -> None:
    """DICOM demands these of some sequences, if only as empty attributes."""
    if "IR" in dataset.ScanningSequence:
        dataset.InversionTime = source.get("InversionTime")
    if any(gating in (dataset.ScanOptions or ()) for gating in ("CG", "PPG")):
        dataset.TriggerTime = source.get("TriggerTime")


def _in_source_order(reference: ReferenceSeries, values: Array) -> Array:
    """(frames, rows, columns) in the order of the source's own frames.

    Given a volume, highdicom refers to the source's frames only if their positions are evenly spaced to the last digit.
    """
    if "PerFrameFunctionalGroupsSequence" in reference.datasets[0]:
        frames = [
            frame.PlanePositionSequence[0] for frame in reference.datasets[0].PerFrameFunctionalGroupsSequence
        ]
    else:
        frames = list(reference.datasets)
    positions = np.array([frame.ImagePositionPatient for frame in frames], float)
    slices = apply_affine(np.linalg.inv(reference.geometry.affine), positions)[:, 0]
    ordered: Array = values[np.rint(slices).astype(int)]
    return ordered


def _series(number: int, description: str) -> dict[str, Any]:
    return {
        "series_instance_uid": hd.UID(),
        "series_number": number,
        "series_description": _short(f"{NOTICE} {description}"),
        "manufacturer": "BayesBOLD",
        "manufacturer_model_name": "BayesBOLD",
        "software_versions": __version__,
        "transfer_syntax_uid": ExplicitVRLittleEndian,
        "content_qualification": "RESEARCH",
        "specific_character_set": "ISO_IR 192",
    }


def _completed(source: Any) -> Any:
    """Anonymisers drop attributes that may be empty but must be there."""
    for keyword in _MAY_BE_EMPTY:
        source.setdefault(keyword, "")
    # Siemens repeats for each frame what highdicom looks for among the shared attributes.
    for keyword in ("PixelMeasuresSequence", "PlaneOrientationSequence"):
        if keyword in (first := source.get("PerFrameFunctionalGroupsSequence", [()])[0]):
            source.SharedFunctionalGroupsSequence[0].add(first[keyword])
    return source


def _encoded(dataset: Any, export: Export) -> bytes:
    # DICOM demands a laterality unless the body part is one that has none.
    dataset.BodyPartExamined = "BRAIN"
    dataset.ImageComments = f"{DISCLAIMER} {export.comments}"[:10_000]
    dataset.save_as(content := io.BytesIO(), enforce_file_format=True)
    return content.getvalue()


def _short(text: str) -> str:
    """DICOM's long string holds 64 characters, and a backslash would split it."""
    printable = "".join(each if each.isprintable() and each != "\\" else " " for each in text)
    return printable.encode()[:64].decode(errors="ignore")


def _decimals(values: Any) -> list[str]:
    return [format_number_as_ds(float(each)) for each in values]
