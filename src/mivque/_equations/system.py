"""The coefficient matrix of the mixed model equations as a sum of small blocks, apart from its values.

A kind is one effect of one block. Between two kinds, the records of one pattern contribute multiples of
one table, L_a' R^-1 L_b, where L carries a level's unknowns to the traits. A term adds K^-1 times I.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Indices, compressed, offsets, scale_rows
from mivque._design.design import Design
from mivque._runtime.progress import stage
from mivque._sparse.analysis import Analysis
from mivque._sparse.blocks import BlockSum, lower_items


class System:
    pattern: Indices  # of each table of the records
    left: Indices  # and its two kinds
    right: Indices

    def __init__(self, design: Design) -> None:
        blocks = design.blocks
        self.kinds = [(b, effect) for b, block in enumerate(blocks) for effect in range(len(block.incidences))]
        self.first_node = offsets([block.size for block in blocks])
        kind_widths = np.array([blocks[b].width for b, _ in self.kinds], np.int32)
        a, b, table, coefficient = self._record_items(design)
        items = [(a, b, table, coefficient)]
        shapes = [np.column_stack([kind_widths[self.left], kind_widths[self.right]])]
        for s, term in enumerate(design.terms):
            a, b, coefficient = lower_items(term.kinship.inverse)
            first = int(self.first_node[len(design.fixed) + s])
            items.append((a + first, b + first, np.full(len(a), len(self.pattern) + s), coefficient))
            shapes.append(np.full((1, 2), term.width))
        a, b, table, coefficient = (np.concatenate(part) for part in zip(*items, strict=True))
        widths = np.repeat([block.width for block in blocks], np.diff(self.first_node))
        self.matrix = BlockSum(
            widths.astype(np.int32), a.astype(np.int32), b.astype(np.int32), table.astype(np.int32), coefficient,
            np.concatenate(shapes).astype(np.int32),
        )  # fmt: skip
        self.order = int(kind_widths.max())

    def _record_items(self, design: Design) -> tuple[Indices, Indices, Indices, np.ndarray]:
        """W' diag(weights) W for each pattern. Sets the pattern and the two kinds of each table."""
        blocks, patterns = design.blocks, design.patterns
        w = compressed(sparse.hstack([blocks[b].incidences[effect] for b, effect in self.kinds]))
        sizes = [blocks[b].size for b, _ in self.kinds]
        kind = np.repeat(np.arange(len(sizes)), sizes)
        node = np.concatenate([self.first_node[b] + np.arange(blocks[b].size) for b, _ in self.kinds])
        fitted = np.concatenate([*(f.alive.any(axis=1) for f in design.fixed), np.ones(w.shape[1], bool)])
        w.data *= fitted[w.indices]
        w.eliminate_zeros()

        entry_pattern = np.repeat(patterns.of_record.astype(np.int64), np.diff(w.indptr))
        codes, keys = pd.factorize(entry_pattern * w.shape[1] + w.indices)
        by_pattern = sparse.csr_array((w.data, codes, w.indptr), shape=(w.shape[0], len(keys)))
        products = (compressed(by_pattern.T) @ scale_rows(w, patterns.weights)).tocoo()
        pattern, a = np.divmod(keys, w.shape[1])
        lower = a[products.row] >= products.col
        row, b, values = products.row[lower], products.col[lower], products.data[lower]
        a = a[row]
        table, used = pd.factorize((pattern[row] * len(sizes) + kind[a]) * len(sizes) + kind[b], sort=True)
        self.pattern, self.left, self.right = np.array(
            np.unravel_index(used, (len(patterns.counts), len(sizes), len(sizes)))
        )
        return node[a], node[b], table, np.where(a == b, values / 2, values)

    @cached_property
    def analysis(self) -> Analysis:
        stage("Ordering the equations")
        return Analysis(self.matrix)


def system_of(design: Design) -> System:
    if "system" not in design.cache:
        stage("Setting up the equations")
        design.cache["system"] = System(design)
    system: System = design.cache["system"]
    return system
