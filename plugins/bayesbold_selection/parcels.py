"""Cuts a brain into connected parcels, and gives each the basis M of its fields (section 2.2)."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayesbold.sampler import Float32s, Floats, Ints, Lattice, inline
from bayesbold_selection.options import SpikeSlabOptions

PADDING = 16
LEAST_EIGENVALUE = 0.05
"""Of the adjacency matrix, as in section 4."""


class Parcels(NamedTuple):
    """Kernels see voxels as slots, parcel after parcel. Empty slots pad each parcel to whole SIMD vectors."""

    slot_of_voxel: Ints
    sizes: Ints
    slot_starts: Ints
    mode_starts: Ints
    basis_starts: Ints
    bases: Float32s
    """Each parcel's M', (modes, slots), flattened. Its rows are orthonormal, and 0 in empty slots."""
    roughness: Floats
    """The diagonal of M'QM, which is all of it. A mode with none is constant: the parcel's intercept."""


@inline
def basis_of(parcels: Parcels, parcel: int) -> Float32s:
    """One parcel's eigenvectors."""
    flat = parcels.bases[parcels.basis_starts[parcel] : parcels.basis_starts[parcel + 1]]
    return flat.reshape(parcels.mode_starts[parcel + 1] - parcels.mode_starts[parcel], -1)


def label_parcels(lattice: Lattice, atlas: Ints | None, options: SpikeSlabOptions) -> Ints:
    """Each voxel's parcel, from 0. Voxels that the atlas does not label fall into cubes."""
    regions = np.zeros(lattice.size, np.int64) if atlas is None or options.cubes else atlas.astype(np.int64)
    labels = _pieces(lattice, np.where(regions > 0, -regions, _cubes(lattice, options.cube_voxels)))
    while (sizes := np.bincount(labels)).max() > options.max_parcel_voxels:
        for parcel in np.flatnonzero(sizes > options.max_parcel_voxels):
            members = np.flatnonzero(labels == parcel)
            places = lattice.coordinates[members]
            order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
            labels[members[order[members.size // 2 :]]] = labels.max() + 1
        labels = _pieces(lattice, labels)
    return _absorb_slivers(lattice, labels, regions, options.cube_voxels // 3, options.max_parcel_voxels)


def _cubes(lattice: Lattice, voxels: int) -> Ints:
    """Along an axis that is too short, as in a single slice, the other sides grow instead."""
    places = lattice.coordinates - lattice.coordinates.min(axis=0)
    extent = places.max(axis=0) + 1
    sides, remaining = np.ones(3, np.int64), float(voxels)
    thinnest_first = sorted(range(3), key=lambda axis: (axis != lattice.slice_axis) * lattice.slicewise)
    for rank, axis in enumerate(thinnest_first if lattice.slicewise else np.argsort(extent)):
        if not (lattice.slicewise and axis == lattice.slice_axis):
            sides[axis] = min(extent[axis], max(1, round(remaining ** (1 / (3 - rank)))))
        remaining /= sides[axis]
    return np.asarray(np.ravel_multi_index(tuple((places // sides).T), tuple(extent)))


def _pieces(lattice: Lattice, labels: Ints) -> Ints:
    inner = lattice.edges[labels[lattice.edges[:, 0]] == labels[lattice.edges[:, 1]]]
    graph = sparse.csr_array((np.ones(len(inner)), tuple(inner.T)), (lattice.size, lattice.size))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def _absorb_slivers(lattice: Lattice, labels: Ints, regions: Ints, fewest: int, most: int) -> Ints:
    """A small piece joins the parcel that it touches most, but never across a border of the atlas."""
    first, second = lattice.edges.T
    borders = labels[lattice.edges[(labels[first] != labels[second]) & (regions[first] == regions[second])]]
    borders = np.vstack([borders, borders[:, ::-1]])
    sizes = np.bincount(labels)
    owner = np.arange(sizes.size)
    for piece in np.argsort(sizes, kind="stable"):
        if sizes[piece] >= fewest:
            continue
        touched = owner[borders[owner[borders[:, 0]] == piece, 1]]
        touched = touched[(touched != piece) & (sizes[touched] + sizes[piece] <= most)]
        if touched.size:
            host = np.bincount(touched).argmax()
            owner[owner == piece] = host
            sizes[host] += sizes[piece]
    return np.unique(owner[labels], return_inverse=True)[1]


def reduced_basis(adjacency: Floats, options: SpikeSlabOptions) -> tuple[Floats, Floats]:
    """M', turned within its span so that M'QM is diagonal, and that diagonal."""
    size = len(adjacency)
    count = math.ceil(options.basis_share * size - 1e-9)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    if options.basis == "laplacian":
        roughness, modes = linalg.eigh(laplacian, subset_by_index=(0, count - 1))
    else:
        values, vectors = linalg.eigh(-adjacency, subset_by_index=(0, count - 1))
        vectors = vectors[:, : max(1, np.count_nonzero(-values > LEAST_EIGENVALUE))]
        roughness, rotation = linalg.eigh(vectors.T @ laplacian @ vectors)
        modes = vectors @ rotation
    return modes.T, np.where(roughness < 1e-9, 0.0, roughness)


def build_parcels(lattice: Lattice, labels: Ints, options: SpikeSlabOptions) -> Parcels:
    """Each parcel's voxels and its reduced basis."""
    sizes = np.bincount(labels)
    widths = -(-sizes // PADDING) * PADDING
    slot_starts, voxel_starts = _starts(widths), _starts(sizes)
    order = np.lexsort((*lattice.coordinates.T, labels))
    slot_of_voxel = np.empty(lattice.size, np.int64)
    slot_of_voxel[order] = np.arange(lattice.size) + (slot_starts - voxel_starts)[labels[order]]
    adjacency = lattice.adjacency[order][:, order]
    by_shape: dict[bytes, tuple[Floats, Floats]] = {}
    bases, roughness = [], []
    for start, size, width in zip(voxel_starts[:-1], sizes, widths, strict=True):
        places = lattice.coordinates[order[start : start + size]]
        if (shape := (places - places[0]).tobytes()) not in by_shape:
            block = adjacency[start : start + size, start : start + size].toarray()
            by_shape[shape] = reduced_basis(block, options)
        bases.append(np.pad(by_shape[shape][0], ((0, 0), (0, width - size))).astype(np.float32).ravel())
        roughness.append(by_shape[shape][1])
    return Parcels(
        slot_of_voxel=slot_of_voxel,
        sizes=sizes,
        slot_starts=slot_starts,
        mode_starts=_starts([each.size for each in roughness]),
        basis_starts=_starts([each.size for each in bases]),
        bases=np.concatenate(bases),
        roughness=np.concatenate(roughness),
    )


def _starts(lengths: Any) -> Ints:
    return np.append(0, np.cumsum(lengths))
