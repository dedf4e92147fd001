"""The sampler that every model shares: random numbers, field updates and the chain runner."""

from bayesbold.arrays import Array, Bools, Float32s, Floats, Ints
from bayesbold.compiler.decorators import inline, kernel
from bayesbold.domain import Domain, Graph, Lattice, Mesh
from bayesbold.domain.diffusion import Diffusion
from bayesbold.sampler.chain import Chain, Draw, StepSizes
from bayesbold.sampler.draws import (
    BLOCK,
    draw_gamma,
    draw_normal,
    draw_uniform,
    fill_gamma,
    fill_normal,
    fill_uniform,
    new_normals,
)
from bayesbold.sampler.elementary import fast_exp, fast_log
from bayesbold.sampler.field import best_relaxation, rescale_field, sum_neighbours, update_field
from bayesbold.sampler.inverse_gaussian import fill_inverse_gaussian
from bayesbold.sampler.likelihood import Likelihood, update_data_precision
from bayesbold.sampler.philox import Stream, new_stream
from bayesbold.sampler.posterior import Posterior
from bayesbold.sampler.runner import TUNING_INTERVAL, Sampler
from bayesbold.sampler.smoother import Smoother
from bayesbold.sampler.tree import SpanningTree, mark_tree_edges, new_spanning_tree, update_spanning_tree
from bayesbold.sampler.weighted_field import edge_differences, unit_edges, update_weighted_field

__all__ = [
    "BLOCK",
    "TUNING_INTERVAL",
    "Array",
    "Bools",
    "Chain",
    "Diffusion",
    "Domain",
    "Draw",
    "Float32s",
    "Floats",
    "Graph",
    "Ints",
    "Lattice",
    "Likelihood",
    "Mesh",
    "Posterior",
    "Sampler",
    "Smoother",
    "SpanningTree",
    "StepSizes",
    "Stream",
    "best_relaxation",
    "draw_gamma",
    "draw_normal",
    "draw_uniform",
    "edge_differences",
    "fast_exp",
    "fast_log",
    "fill_gamma",
    "fill_inverse_gaussian",
    "fill_normal",
    "fill_uniform",
    "inline",
    "kernel",
    "mark_tree_edges",
    "new_normals",
    "new_spanning_tree",
    "new_stream",
    "rescale_field",
    "sum_neighbours",
    "unit_edges",
    "update_data_precision",
    "update_field",
    "update_spanning_tree",
    "update_weighted_field",
]
