"""The model straight from the paper's equations, in float64, with dense matrices and the plainest moves."""

import numpy as np

from bayesbold_geometry.bells import ANGLES, AXES, CUTOFF, HEIGHT, SIGN, SIZE


def form(bell, dimensions):
    """The matrix of the exponent of (1) or of section 6.5, in millimetres and the order x, y, z."""
    ratios = bell[AXES : AXES + dimensions] / bell[AXES : AXES + dimensions].sum()
    (cos1, cos2), (sin1, sin2) = np.cos(bell[ANGLES : ANGLES + 2]), np.sin(bell[ANGLES : ANGLES + 2])
    rotation = np.array(
        [[cos1 * cos2, -sin1, -cos1 * sin2], [sin1 * cos2, cos1, -sin1 * sin2], [sin2, 0, cos2]]
    )[:dimensions, :dimensions]
    if dimensions == 2:
        weights = np.pi * np.log(2) / bell[SIZE] / (ratios / (1 - ratios))
    else:
        weights = np.log(2) * (4 * np.pi / 3 / bell[SIZE]) ** (2 / 3) / (ratios**3 / ratios.prod()) ** (2 / 3)
    return rotation.T @ (weights[:, None] * rotation)


class Twin:
    def __init__(self, problem, options, rng):
        self.problem, self.options, self.rng, self.bells = problem, options, rng, []
        self.grid = problem.grid
        self.root = problem.noise.whiten(self.grid, np.eye(problem.effect.size)).T
        self.log_density = self.log_target([])

    def offsets(self, points, bell):
        return ((points - bell[:3]) * self.grid.spacing)[..., ::-1][..., : self.grid.dimensions]

    def surfaces(self, bells):
        """The positive and the negative one."""
        both = np.zeros((2, self.problem.effect.size))
        for bell in bells:
            offsets = self.offsets(self.grid.points, bell)
            value = np.exp(-((offsets @ form(bell, self.grid.dimensions)) * offsets).sum(axis=1))
            both[int(bell[SIGN] < 0)] += bell[HEIGHT] * np.clip(2 * (value - CUTOFF), 0, value)
        return both

    def log_interactions(self, bells, surfaces):
        total = -(surfaces.prod(axis=0) / self.problem.noise.variance).sum()
        for k, one in enumerate(bells if self.options.repulsion else []):
            for other in (each for each in bells[:k] if each[SIGN] == one[SIGN]):
                first, second = (2 * form(each, self.grid.dimensions) for each in (one, other))
                ratio, gap = np.linalg.solve(first, second), self.offsets(other[:3], one)
                divergence = np.trace(ratio + np.linalg.inv(ratio)) + gap @ (first + second) @ gap
                total += np.log(1 - np.exp(-(((divergence / 2 - len(gap)) / self.options.repulsion) ** 2)))
        return total

    def log_target(self, bells):
        surfaces = self.surfaces(bells)
        white = self.root @ (self.problem.effect - surfaces[0] + surfaces[1])
        return self.log_interactions(bells, surfaces) - white @ white / 2

    def prior_bell(self):
        rng, prior, dimensions = self.rng, self.problem.prior, self.grid.dimensions
        intensity, bell = prior.intensity[self.grid.cells], np.zeros(ANGLES + 2)
        bell[:3] = self.grid.points[rng.choice(intensity.size, p=intensity / intensity.sum())]
        bell[3 - dimensions : 3] += rng.uniform(-0.5, 0.5, dimensions)
        bell[SIGN] = rng.choice([1, -1]) if self.options.negative else 1
        for column, scale, most in (
            (HEIGHT, prior.height, prior.max_height),
            (SIZE, prior.size, prior.max_size),
        ):
            values = scale / rng.gamma(2, size=50)
            bell[column] = values[values <= most][0]
        bell[AXES : AXES + dimensions] = rng.dirichlet([prior.roundness] * dimensions)
        bell[ANGLES : ANGLES + dimensions - 1] = rng.uniform(-np.pi / 4, np.pi / 4, dimensions - 1)
        return bell

    def prior_bells(self):
        """An exact draw, by rejection: both interactions are at most 1."""
        while True:
            bells = [self.prior_bell() for _ in range(self.rng.poisson(self.options.expected_centres))]
            if np.log(self.rng.random()) < self.log_interactions(bells, self.surfaces(bells)):
                return bells

    def step(self):
        """A birth from the prior, or a death."""
        bells, mean = list(self.bells), self.options.expected_centres
        if self.rng.random() < 0.5:
            bells.append(self.prior_bell())
            ratio = mean / len(bells)
        elif bells:
            ratio = len(bells) / mean
            bells.pop(self.rng.integers(len(bells)))
        else:
            return
        log_density = self.log_target(bells)
        if np.log(self.rng.random() / ratio) < log_density - self.log_density:
            self.bells, self.log_density = bells, log_density
