"""The probability that an area is real, from the p-values of all the areas in its map.

Noise makes areas at a known rate: about one for each unit of the family-wise p. A response adds areas whose p is
mostly small. How many it adds, and how small their p is, are learned from the map, on a grid. So a weak area is
believed more where many strong ones show that the task worked.
"""

import numpy as np
from scipy import special

from bayesbold.arrays import Floats

NO_SIGNAL_PRIOR = 0.5
EXPECTED_COUNTS = np.geomspace(0.5, 50, 15)
"""Of real areas, if there is any signal. All are equally likely beforehand."""
EXPONENTS = np.array([0.05, 0.1, 0.2, 0.3])
"""A real area's p is below x with the probability x to this power."""
UNCLUSTERED_SHARE = 0.15
"""Pieces that touch no cluster are many, and get this share of the probability of the weakest cluster."""


class RealAreas:
    """The posterior of that mixture.

    Args:
        p_values: (areas,), each below 1.
    """

    def __init__(self, p_values: Floats) -> None:
        counts = np.append(0, EXPECTED_COUNTS)
        prior = np.append(
            NO_SIGNAL_PRIOR, np.full(len(counts) - 1, (1 - NO_SIGNAL_PRIOR) / (len(counts) - 1))
        )
        self._counts = counts[:, None, None]
        # The likelihood of a Poisson process, over that of noise alone.
        log_likelihoods = np.log1p(self._odds(p_values)).sum(axis=2) - counts[:, None]
        self._weights = special.softmax(log_likelihoods + np.log(prior)[:, None])

    def probability(self, p_values: Floats) -> Floats:
        """For areas with these p-values. A p of 1 stands for a piece that touches no cluster."""
        distinct, numbers = np.unique(p_values, return_inverse=True)
        odds = self._odds(distinct)
        probabilities = np.einsum("ce,cea->a", self._weights, odds / (1 + odds))
        probabilities[distinct >= 1] *= UNCLUSTERED_SHARE
        of_areas: Floats = probabilities[numbers].reshape(p_values.shape)
        return of_areas

    def _odds(self, p_values: Floats) -> Floats:
        """(counts, exponents, areas): the rate of real areas at each p, over that of false ones."""
        exponents = EXPONENTS[:, None]
        real_rate = self._counts * exponents * p_values ** (exponents - 1)
        # A family-wise p counts maps, and a map can hold several weak areas.
        false_rate = 1 / (1 - p_values / 2)
        odds: Floats = real_rate / false_rate
        return odds
