"""Where values live: the voxels of a grid or the vertices of a mesh, with neighbours, diffusion and clusters."""

from bayesbold.domain.base import Domain
from bayesbold.domain.graph import Graph
from bayesbold.domain.lattice import Lattice
from bayesbold.domain.mesh import Mesh

__all__ = ["Domain", "Graph", "Lattice", "Mesh"]
