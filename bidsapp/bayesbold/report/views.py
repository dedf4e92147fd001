"""Pictures of a hemisphere, partly inflated so that its sulci lie open."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from bayesbold.arrays import Array, Floats, Ints
from bayesbold.dataset.surfaces.meshes import Surface
from bayesbold.report.drawing import Frame

INFLATION_MM = 8.0
"""The sd of the kernel that smooths the mesh's coordinates."""
_GYRUS_GREY, _SULCUS_GREY = 200, 135
_MARGIN = 1.12


@dataclass(frozen=True)
class Inflated:
    """A hemisphere to draw on."""

    surface: Surface
    normals: Floats
    """(vertices, 3), pointing outwards."""
    greys: Floats
    """(vertices,): darker in the sulci."""


@dataclass(frozen=True)
class View(Frame):
    """What each pixel shows of a hemisphere."""

    hemisphere: str = field(kw_only=True)
    vertices: Ints = field(kw_only=True)
    """(height, width): the nearest vertex, or −1 for the background."""
    light: Floats = field(kw_only=True)
    """(height, width, 1), from 0 to 1."""
    places: Floats = field(kw_only=True)
    """(vertices, 2): each vertex's place, in percent from the left and from the top."""

    def sample(self, values: Array) -> Array:
        """From one value for each vertex. The background is 0."""
        sampled: Array = np.append(values, 0)[self.vertices]
        return sampled

    def ringed(self, vertex: int) -> "View":
        left, top = self.places[vertex].round(1).tolist()
        return replace(self, peak=(left, top))


def inflate(surface: Surface) -> Inflated:
    """Move each vertex towards its neighbours' mean, again and again."""
    triangles = surface.triangles
    ends = (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    size = len(surface.points)
    one_way = sparse.csr_array((np.ones(triangles.size, np.float32), ends), (size, size))
    links = one_way + one_way.T + sparse.eye_array(size, dtype=np.float32)
    averaging = (sparse.diags_array(1 / links.sum(axis=1)) @ links).tocsr()
    squared_edge = np.mean(np.sum((surface.points[ends[0]] - surface.points[ends[1]]) ** 2, axis=1))
    points = surface.points.astype(np.float32)
    # Each step adds about half of a squared edge to the kernel's variance along each direction.
    for _ in range(min(2000, round(2 * INFLATION_MM**2 / max(squared_edge, 1e-6)))):
        points = averaging @ points

    corners = points[triangles]
    face_normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    if np.sum(face_normals * (corners[:, 0] - points.mean(axis=0))) < 0:
        triangles = triangles[:, ::-1]
        face_normals = -face_normals
    normals = np.column_stack(
        [np.bincount(triangles.ravel(), np.repeat(axis, 3), size) for axis in face_normals.T]
    )
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-12)
    heights = np.sum((surface.points - points) * normals, axis=1)
    is_gyrus = 0.5 + 0.5 * np.tanh(heights - np.median(heights))
    return Inflated(
        Surface(points, triangles), normals, _SULCUS_GREY + (_GYRUS_GREY - _SULCUS_GREY) * is_gyrus
    )


def side_view(inflated: Inflated, hemisphere: str, is_lateral: bool, pixels: int) -> View:
    """From the subject's left or right."""
    is_from_left = (hemisphere == "L") == is_lateral
    label = f"{'left' if hemisphere == 'L' else 'right'}, {'lateral' if is_lateral else 'medial'}"
    frame = Frame(label, ("A", "P") if is_from_left else ("P", "A"))
    return _view(inflated, hemisphere, np.array([-1.0 if is_from_left else 1.0, 0, 0]), frame, pixels)


def facing_views(inflated: Inflated, hemisphere: str, vertex: int, pixels: int) -> list[View]:
    """From the vertex's side; and from above, below, in front or behind, whichever it faces. It is ringed in both."""
    normal = inflated.normals[vertex]
    side = side_view(inflated, hemisphere, (normal[0] > 0) == (hemisphere == "R"), pixels)
    axis = 1 if abs(normal[1]) > 1.5 * abs(normal[2]) else 2
    is_positive = bool(normal[axis] > 0)
    where = {(1, True): "the front", (1, False): "behind", (2, True): "above", (2, False): "below"}[
        axis, is_positive
    ]
    sides = {"the front": ("R", "L"), "behind": ("L", "R")}.get(where, ("P", "A"))
    frame = Frame(f"{'left' if hemisphere == 'L' else 'right'}, from {where}", sides)
    towards_eye = np.eye(3)[axis] * (1 if is_positive else -1)
    return [view.ringed(vertex) for view in (side, _view(inflated, hemisphere, towards_eye, frame, pixels))]


def _view(inflated: Inflated, hemisphere: str, towards_eye: Floats, frame: Frame, pixels: int) -> View:
    # From above or below, the brain lies along the picture's width.
    up = np.array([-towards_eye[2], 0, 0]) if towards_eye[2] else np.array([0.0, 0, 1])
    points = inflated.surface.points @ np.array([np.cross(up, towards_eye), -up, towards_eye]).T
    width, height = pixels, round(0.75 * pixels)
    extents = np.ptp(inflated.surface.points, axis=0)
    scale = min(width / extents.max(), height / max(np.ptp(points[:, 1]), 1e-6)) / _MARGIN
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    screen = (points - middle) * scale + (width / 2, height / 2, 0)
    corners, weights = _rasterise(screen, inflated.surface.triangles, width, height)
    nearest = np.take_along_axis(corners, weights.argmax(axis=1)[:, None], axis=1)
    facing = np.sum(np.abs(inflated.normals @ towards_eye)[corners] * weights, axis=1)
    return View(
        frame.label,
        frame.sides,
        hemisphere=hemisphere,
        vertices=nearest.reshape(height, width),
        light=(0.45 + 0.55 * facing).reshape(height, width, 1),
        places=100 * screen[:, :2] / (width, height),
    )


def _rasterise(screen: Floats, triangles: Ints, width: int, height: int) -> tuple[Ints, Floats]:
    """For each pixel, the corners of the nearest triangle that covers it, or −1; and their barycentric weights."""
    # Corners come first, since numpy is slow along a short last axis.
    by_corner = np.ascontiguousarray(triangles.T)
    x, y = screen[:, 0][by_corner], screen[:, 1][by_corner]
    doubled_areas = (x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])
    left, top = np.ceil(x.min(axis=0)).astype(int), np.ceil(y.min(axis=0)).astype(int)
    widths = np.floor(x.max(axis=0)).astype(int) - left + 1
    heights = np.floor(y.max(axis=0)).astype(int) - top + 1
    # The picture's rows run downwards, so a triangle that faces the eye has a negative area.
    counts = widths * heights * (doubled_areas < 0)

    # Every pixel in the box around a triangle is a candidate.
    owners = np.repeat(np.arange(len(triangles)), counts)
    within_box = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    rows, columns = np.divmod(within_box, widths[owners])
    rows += top[owners]
    columns += left[owners]
    dx, dy = x.take(owners, axis=1) - columns, y.take(owners, axis=1) - rows
    following, preceding = [1, 2, 0], [2, 0, 1]
    shares = (dx[following] * dy[preceding] - dx[preceding] * dy[following]) / doubled_areas[owners]
    inside = np.flatnonzero(shares.min(axis=0) > -1e-6)

    depths = np.sum(shares[:, inside] * screen[:, 2][triangles[owners[inside]].T], axis=0)
    nearest_first = inside[np.argsort(-depths)]
    pixels, first = np.unique((rows * width + columns)[nearest_first], return_index=True)
    corners = np.full((width * height, 3), -1)
    weights = np.zeros((width * height, 3))
    corners[pixels] = triangles[owners[nearest_first[first]]]
    weights[pixels] = shares[:, nearest_first[first]].T
    return corners, weights
