"""A chain on its own, outside the sampler."""

from bayesbold.sampler import new_stream
from bayesbold_adaptive.constant import ConstantChain


def new_chain(field_type, data, options, seed=0):
    def new_field(stream, estimate, standard_error):
        return field_type(stream, data.lattice, estimate, standard_error, options)

    return ConstantChain(data, options, new_field, new_stream(seed))
