"""Centres from the kept draws. Bells swap labels, so a centre is a place that keeps attracting one."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, spatial

from bayesbold.plugin import Table
from bayesbold.sampler import Bools, Floats, Ints
from bayesbold_geometry.bells import HEIGHT, SIGN, SIZE
from bayesbold_geometry.grid import Grid

LEAST_PROBABILITY = 0.2
MOST_DISAGREEMENT = 0.4
_COLUMNS = (
    *("i", "j", "k", "probability", "lowest_chain", "height", "height_sd", "width_mm"),
    *("radius95_mm", "sd_i_mm", "sd_j_mm", "sd_k_mm"),
)


class Configurations:
    """All chains' kept draws, as one list of bells."""

    def __init__(self, grid: Grid, chains: Sequence[Sequence[Floats]]) -> None:
        self.grid = grid
        draws = [bells for chain in chains for bells in chain]
        self.counts = np.array([len(bells) for bells in draws])
        self._bells = np.concatenate(draws)
        self._draw = np.repeat(np.arange(len(draws)), self.counts)
        self._chains, self._per_chain = len(chains), len(chains[0])
        self._places = self._bells[:, :3] * grid.spacing

    def density(self, sign: int | None = None) -> Floats:
        """The expected number of centres in each cell of the box."""
        bells = self._bells if sign is None else self._bells[self._bells[:, SIGN] == sign]
        box = np.zeros(tuple(self.grid.shape))
        np.add.at(box, tuple(np.floor(bells[:, :3] + 0.5).astype(int).T), 1 / self.counts.size)
        return box

    def centres(self, reach: float) -> tuple[Table, int]:
        """The centres that all chains find, and the number of likely ones that they dispute.

        Each peak of the density, the highest first, claims every draw's nearest free bell within `reach`.
        """
        tree, rows = spatial.KDTree(self._places), []
        for sign in (1, -1):
            is_free = self._bells[:, SIGN] == sign
            for peak in self._peaks(sign):
                members = self._nearest(tree, peak, reach, is_free)
                if members.size:
                    members = self._nearest(tree, np.median(self._places[members], axis=0), reach, is_free)
                if members.size >= LEAST_PROBABILITY * self.counts.size:
                    is_free[members] = False
                    rows.append(self._describe(members, sign))
        disputed = [row for row in rows if row[3] >= 0.5 and row[4] < row[3] - MOST_DISAGREEMENT]
        rows = [row for row in rows if row not in disputed]
        rows.sort(key=lambda row: (-round(row[3], 2), -abs(row[5]) * row[7] ** self.grid.dimensions))
        return Table(
            "centres",
            f"Centres of activation. `probability` is that of a bell within {reach:.3g} mm, and `lowest_chain` "
            "the least that any one chain gives it. Given that bell: its height, its full width at half "
            "height, the radius that holds its centre with probability 0.95, and that centre's sd along each "
            "of the image's axes.",
            {name: [round(row[k], 3) for row in rows] for k, name in enumerate(_COLUMNS)},
            position=("i", "j", "k"),
        ), len(disputed)

    def _peaks(self, sign: int) -> Floats:
        smooth = ndimage.gaussian_filter(self.density(sign), 0.7, mode="constant")
        is_peak = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 0)
        return np.asarray(
            np.argwhere(is_peak)[np.argsort(-smooth[is_peak], kind="stable")] * self.grid.spacing
        )

    def _nearest(self, tree: spatial.KDTree, place: Floats, reach: float, is_free: Bools) -> Ints:
        near = np.array(tree.query_ball_point(place, reach), int)
        near = near[is_free[near]]
        near = near[np.argsort(np.linalg.norm(self._places[near] - place, axis=1))]
        return np.asarray(near[np.unique(self._draw[near], return_index=True)[1]])

    def _describe(self, members: Ints, sign: int) -> list[float]:
        bells, places = self._bells[members], self._places[members]
        by_chain = (
            np.bincount(self._draw[members] // self._per_chain, minlength=self._chains) / self._per_chain
        )
        row = [
            *self.grid.to_indices(bells[:, :3]).mean(axis=0),
            by_chain.mean(),
            by_chain.min(),
            sign * bells[:, HEIGHT].mean(),
            bells[:, HEIGHT].std(),
            self.grid.width_of(bells[:, SIZE]).mean(),
            np.quantile(np.linalg.norm(places - places.mean(axis=0), axis=1), 0.95),
            *places.std(axis=0)[np.argsort(self.grid.axes)],
        ]
        return [float(value) for value in row]

    def count_table(self, withheld_because: str = "") -> Table:
        """It has no rows if the count is withheld."""
        if withheld_because:
            description = f"The number of centres is withheld: {withheld_because}."
            return Table("count", description, {"centres": [], "probability": []})
        counts, times = np.unique(self.counts, return_counts=True)
        columns = {"centres": counts.tolist(), "probability": (times / times.sum()).tolist()}
        return Table("count", "The posterior distribution of the number of centres.", columns)
