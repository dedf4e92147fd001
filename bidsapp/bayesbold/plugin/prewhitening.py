"""Least squares under each voxel's own AR noise, from lagged products, so that no voxel needs its own design.

W is a voxel's whitening filter. The exact likelihood uses every frame; the conditional one takes the first
`order` frames as given.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.resources import in_order

Result = TypeVar("Result")
BLOCK_VALUES = 2**17
"""Voxels are fitted in blocks of about this many numbers, which bounds memory and suits the cache."""


@dataclass(frozen=True)
class RunModel:
    """A run's general linear model: its data, and each voxel's design matrix."""

    signal: Float32s
    """(time, voxels), in percent."""
    designs: Floats
    """(designs, time, columns)."""
    design_of_voxel: Ints
    threads: int = 1

    def map_blocks(
        self, prepare: Callable[[int, Ints], Callable[[Ints], Result]]
    ) -> Iterator[tuple[Ints, Result]]:
        """Each block with its result. `prepare` gives the work for a design, from its number and its voxels."""
        works = ((prepare(number, np.concatenate(blocks)), blocks) for number, blocks in self.blocks())
        tasks = ((work, voxels) for work, blocks in works for voxels in blocks)
        return in_order(lambda task: (task[1], task[0](task[1])), tasks, self.threads)

    def blocks(self) -> Iterator[tuple[int, list[Ints]]]:
        """Each design's number, with its voxels in blocks."""
        _, volumes, columns = self.designs.shape
        size = max(64, BLOCK_VALUES // max(volumes, columns**2))
        order = np.argsort(self.design_of_voxel, kind="stable")
        numbers, starts = np.unique(self.design_of_voxel[order], return_index=True)
        for number, voxels in zip(numbers, np.split(order, starts[1:]), strict=True):
            yield int(number), [voxels[start : start + size] for start in range(0, len(voxels), size)]


class NormalEquations(NamedTuple):
    """For voxels with the design QR. In the basis Q they are as well conditioned as the noise."""

    voxels: Ints
    triangle: Floats
    gram: Floats
    """Q'W'WQ, (voxels, columns, columns)."""
    projected: Floats
    """Q'W'Wy, (columns, voxels)."""
    total: Floats
    """y'W'Wy."""


def normal_equations(model: RunModel, autoregression: Floats, *, exact: bool) -> Iterator[NormalEquations]:
    """Those of every voxel, block by block."""
    order, columns = len(autoregression), model.designs.shape[2]

    def prepare(number: int, _: Ints) -> Callable[[Ints], NormalEquations]:
        basis, triangle = np.linalg.qr(model.designs[number])
        grams = np.array(
            [(left.T @ right).ravel() for left, right in lagged_pairs(basis, basis, order, exact)]
        )

        def equations(voxels: Ints) -> NormalEquations:
            signal, noise = (
                model.signal.take(voxels, axis=1).astype(float),
                autoregression.take(voxels, axis=1),
            )
            weighted = times_precision(signal, noise, exact)
            gram = (filter_products(noise) @ grams).reshape(-1, columns, columns)
            return NormalEquations(
                voxels, triangle, gram, basis.T @ weighted, np.einsum("tv,tv->v", signal, weighted)
            )

        return equations

    return (each for _, each in model.map_blocks(prepare))


def filter_products(autoregression: Floats) -> Floats:
    """(voxels, (order + 1)²): aⱼ·aₖ for the whitening filter a = (1, −φ)."""
    taps = np.vstack([np.ones(autoregression.shape[1]), -autoregression]).T
    products: Floats = (taps[:, :, None] * taps[:, None, :]).reshape(len(taps), -1)
    return products


def lagged_pairs(left: Floats, right: Floats, order: int, exact: bool = True) -> list[tuple[Floats, Floats]]:
    """Pairs (l, r) such that left'·W'W·right = Σ filter_products·l'r (Box and Jenkins, appendix 7)."""
    end, lags = len(left), list(np.ndindex(order + 1, order + 1))
    if exact:
        return [(left[j : end - k], right[k : end - j]) for j, k in lags]
    return [(left[order - j : end - j], right[order - k : end - k]) for j, k in lags]


def times_precision(values: Floats, autoregression: Floats, exact: bool = True) -> Floats:
    """W'W·values for (time, voxels)."""
    order, end = len(autoregression), len(values)
    coefficients, innovations = autoregression.astype(values.dtype), values[order:].copy()
    for lag, own in enumerate(coefficients, 1):
        innovations -= own * values[order - lag : end - lag]
    out = np.concatenate([np.zeros_like(values[:order]), innovations])
    for lag, own in enumerate(coefficients, 1):
        out[order - lag : end - lag] -= own * innovations
    if exact:
        out[:order] += _first_frames_times_precision(values[:order], coefficients)
    return out


def _first_frames_times_precision(values: Floats, autoregression: Floats) -> Floats:
    """Their precision is AA' − BB', with A and B triangular Toeplitz matrices of the filter and of its reverse."""
    order, out = len(values), np.zeros_like(values)
    taps = np.vstack([np.ones_like(autoregression[:1]), -autoregression])
    for sign, own in ((1, taps[:order]), (-1, taps[:0:-1])):
        for start in range(order):
            column = own[: order - start]
            out[start:] += sign * column * (column * values[start:]).sum(axis=0)
    return out
