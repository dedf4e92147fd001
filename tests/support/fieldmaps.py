"""A head in a known field, as each kind of field map and a distorted run would show it."""

import json
from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.dataset.images import Grid
from bayesbold.demo.simulation import centred_grid
from bayesbold.space.warp import world_points
from tests.support.datasets import STEM, save
from tests.support.datasets import textured_head as head

READOUT, ECHOES = 0.04, (0.005, 0.012)
RAS = centred_grid((38, 44, 32), 4.2)
LAS = Grid(RAS.shape, np.diag([-1.0, 1, 1, 1]) @ RAS.affine)


def true_field(points):
    """In Hz. It shifts by up to three voxels, and wraps the phase."""
    bumps = [
        np.exp(-np.sum((points - centre) ** 2, axis=1) / (2 * 24**2))
        for centre in ((28, -10, 10), (-20, 35, -15))
    ]
    return 85 * bumps[0] - 50 * bumps[1]


def opposite(direction):
    return direction[0] if direction.endswith("-") else f"{direction}-"


@dataclass
class Scanner:
    grid: Grid
    direction: str
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))
    """Of the head."""

    def tissue(self):
        """For each voxel of an EPI, the point of the head that it shows, and its gain."""
        axis, sign = "ijk".index(self.direction[0]), -1 if self.direction.endswith("-") else 1
        to_head, seen = np.linalg.inv(self.pose), world_points(self.grid)
        shifts = np.zeros(len(seen))
        for _ in range(12):
            points = apply_affine(to_head, seen - shifts[:, None] * self.grid.affine[:3, axis])
            shifts = sign * READOUT * true_field(points)
        return points, 1 - np.gradient(shifts.reshape(self.grid.shape), axis=axis).ravel()

    def image(self, values, seed=0):
        return np.abs(values + np.random.default_rng(seed).normal(0, 4, len(values))).reshape(self.grid.shape)

    def epi(self):
        points, gain = self.tissue()
        return self.image(head(points) * gain)

    def sidecar(self):
        return {"PhaseEncodingDirection": self.direction, "TotalReadoutTime": READOUT}

    def write_fieldmap(self, raw, kind, **link):
        link = link or {"IntendedFor": f"bids::sub-01/func/{STEM}_bold.nii.gz"}
        points, rng = (
            apply_affine(np.linalg.inv(self.pose), world_points(self.grid)),
            np.random.default_rng(1),
        )
        magnitude, hz = self.image(head(points)), true_field(points).reshape(self.grid.shape)

        def write(name, values, **sidecar):
            save(raw / f"sub-01/fmap/sub-01_{name}.nii.gz", values, self.grid.affine)
            (raw / f"sub-01/fmap/sub-01_{name}.json").write_text(json.dumps(sidecar and sidecar | link))

        def phase(seconds, offset=0):
            noise = rng.normal(0, 20, (*hz.shape, 2)) @ [1, 1j]
            return np.angle(magnitude * np.exp(1j * (2 * np.pi * hz * seconds + offset)) + noise)

        if kind in ("epi", "one epi"):
            for label, direction in [("B", opposite(self.direction)), ("A", self.direction)][
                : 1 + (kind == "epi")
            ]:
                scanner = Scanner(self.grid, direction, self.pose)
                write(f"dir-{label}_epi", 0.6 * scanner.epi(), **scanner.sidecar())
        elif kind == "phasediff":
            write(
                "phasediff",
                np.rint(phase(ECHOES[1] - ECHOES[0]) * 4096 / np.pi),
                EchoTime1=ECHOES[0],
                EchoTime2=ECHOES[1],
            )
            write("magnitude1", magnitude)
        elif kind == "phases":
            for number, seconds in enumerate(ECHOES, 1):
                write(f"phase{number}", np.rint(2047.5 * (1 + phase(seconds, 2.0) / np.pi)), EchoTime=seconds)
                write(f"magnitude{number}", magnitude)
        else:
            write("fieldmap", hz * {"Hz": 1, "rad/s": 2 * np.pi, "T": 1 / 42.577e6}[kind], Units=kind)
            write("magnitude", magnitude)
