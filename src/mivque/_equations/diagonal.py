"""Each level's own block of the coefficient matrix, inverted."""

import numpy as np
from scipy import sparse

from mivque._arrays import Flags, Floats, symmetrised
from mivque._equations.mixed import Equations
from mivque._sparse.batches import times_blocks


def _inverses(blocks: Floats, alive: Flags) -> Floats:
    """Of levels x width x width, on the equations that are alive."""
    both_alive = alive[:, :, None] & alive[:, None, :]
    blocks = blocks * both_alive + np.eye(blocks.shape[1]) * ~alive[:, :, None]
    scale = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))
    scale = scale[:, :, None] * scale[:, None, :]
    return np.linalg.inv(blocks / scale) / scale * both_alive


class BlockDiagonal:
    """`inverses` holds, for each block, the error variance that each level has if all other unknowns are known."""

    def __init__(self, equations: Equations) -> None:
        design = self.design = equations.design
        matrix = equations.system.matrix
        first_node = equations.system.first_node
        on_diagonal = matrix.a == matrix.b
        places = (matrix.a[on_diagonal], matrix.table[on_diagonal])
        multiples = sparse.csr_array((matrix.coefficient[on_diagonal], places), (first_node[-1], len(matrix.shapes)))
        tables = 2 * symmetrised(equations.tables())
        self.inverses = []
        for number, (block, alive) in enumerate(zip(design.blocks, design.split(design.alive), strict=True)):
            of_levels = multiples[first_node[number] : first_node[number + 1]]
            blocks = of_levels @ tables[:, : block.width, : block.width].reshape(len(tables), -1)
            self.inverses.append(_inverses(blocks.reshape(-1, block.width, block.width), alive[:, :, 0].astype(bool)))

    def solve(self, right: Floats) -> Floats:
        result = np.empty(right.shape)
        for inverses, part, out in zip(self.inverses, self.design.split(right), self.design.split(result), strict=True):
            times_blocks(inverses, part, which=np.arange(len(part), dtype=np.int32), out=out)
        return result
