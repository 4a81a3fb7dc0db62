"""The coefficient matrix of the mixed model equations as a sum of small blocks, apart from its values.

A kind is one effect of one block. Between two kinds, the records of one pattern contribute multiples of
one table, L_a' R^-1 L_b, where L carries a level's unknowns to the traits. A term adds K^-1 times I.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, offsets, scale_rows
from mivque._design.design import Design
from mivque._design.memo import once_per_design
from mivque._runtime.progress import stage
from mivque._sparse.analysis import Analysis
from mivque._sparse.blocks import BlockSum, lower_items
from mivque._sparse.hubs import Partition, split_off_hubs


class Kind(NamedTuple):
    block: int
    effect: int  # such as the direct or the maternal one


class Items(NamedTuple):
    """Multiples of tables, each between two nodes. A node is one level of one block."""

    a: Indices
    b: Indices
    table: Indices
    coefficient: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """The tables of the records come first, and then one for each term."""

    matrix: BlockSum
    kinds: list[Kind]
    first_node: Indices  # of each block
    order: int  # of the largest table
    record_items: int  # they come first too
    pattern: Indices  # of each table of the records
    left: Indices  # and its two kinds
    right: Indices

    @property
    def record_tables(self) -> int:
        return len(self.pattern)


def _incidence_of_kinds(design: Design, kinds: list[Kind]) -> Sparse:
    """W, with a column for each level of each kind. Fixed levels that no trait fits are left empty."""
    w = compressed(sparse.hstack([design.blocks[kind.block].incidences[kind.effect] for kind in kinds]))
    is_fitted = np.concatenate([*(block.alive.any(axis=1) for block in design.fixed), np.ones(w.shape[1], bool)])
    w.data *= is_fitted[w.indices]
    w.eliminate_zeros()
    return w


def _record_items(design: Design, kinds: list[Kind], first_node: Indices) -> tuple[Items, Indices]:
    """The lower triangle of W' diag(weights) W for each pattern; and each table's pattern and two kinds."""
    patterns = design.patterns
    w = _incidence_of_kinds(design, kinds)
    sizes = [design.blocks[kind.block].size for kind in kinds]
    kind_of_column = np.repeat(np.arange(len(kinds)), sizes)
    node_of_column = np.concatenate(
        [first_node[kind.block] + np.arange(size) for kind, size in zip(kinds, sizes, strict=True)]
    )

    # One product serves all patterns, if the left factor has a column for each pattern and level that occur together.
    pattern_of_entry = np.repeat(patterns.of_record.astype(np.int64), np.diff(w.indptr))
    pair_of_entry, pairs = pd.factorize(pattern_of_entry * w.shape[1] + w.indices)
    by_pattern = sparse.csr_array((w.data, pair_of_entry, w.indptr), shape=(w.shape[0], len(pairs)))
    products = (compressed(by_pattern.T) @ scale_rows(w, patterns.weights)).tocoo()
    pattern_of_pair, column_of_pair = np.divmod(pairs, w.shape[1])

    is_lower = column_of_pair[products.row] >= products.col
    pair = products.row[is_lower]
    left = column_of_pair[pair]
    right = products.col[is_lower]
    values = products.data[is_lower]
    shape = (len(patterns.counts), len(kinds), len(kinds))
    keys = np.ravel_multi_index((pattern_of_pair[pair], kind_of_column[left], kind_of_column[right]), shape)
    table, used_keys = pd.factorize(keys, sort=True)
    items = Items(node_of_column[left], node_of_column[right], table, np.where(left == right, values / 2, values))
    return items, np.array(np.unravel_index(used_keys, shape))


def _relationship_items(inverse: Sparse, first_node: int, table: int) -> Items:
    a, b, coefficient = lower_items(inverse)
    return Items(a + first_node, b + first_node, np.full(len(a), table), coefficient)


@once_per_design
def set_up_system(design: Design) -> System:
    stage("Setting up the equations")
    blocks = design.blocks
    kinds = [Kind(b, effect) for b, block in enumerate(blocks) for effect in range(block.effect_count)]
    first_node = offsets([block.size for block in blocks])
    of_records, (pattern, left, right) = _record_items(design, kinds, first_node)
    of_terms = [
        _relationship_items(term.kinship.inverse, int(first_node[len(design.fixed) + number]), len(pattern) + number)
        for number, term in enumerate(design.terms)
    ]
    items = Items(*map(np.concatenate, zip(of_records, *of_terms, strict=True)))

    kind_widths = np.array([blocks[kind.block].width for kind in kinds])
    record_shapes = np.column_stack([kind_widths[left], kind_widths[right]])
    shapes = np.vstack([record_shapes, *([term.width, term.width] for term in design.terms)])
    matrix = BlockSum(
        widths=np.repeat([block.width for block in blocks], np.diff(first_node)).astype(np.int32),
        a=items.a.astype(np.int32),
        b=items.b.astype(np.int32),
        table=items.table.astype(np.int32),
        coefficient=items.coefficient,
        shapes=shapes.astype(np.int32),
    )
    return System(
        matrix=matrix,
        kinds=kinds,
        first_node=first_node,
        order=int(kind_widths.max()),
        record_items=len(of_records.a),
        pattern=pattern,
        left=left,
        right=right,
    )


@once_per_design
def analyse_system(design: Design) -> Analysis:
    """The order of elimination, and the cost of the factor."""
    matrix = set_up_system(design).matrix
    stage("Ordering the equations")
    return Analysis(matrix)


@once_per_design
def partition_system(design: Design) -> Partition:
    """The hubs, and the order of elimination and the cost of the rest."""
    matrix = set_up_system(design).matrix
    stage("Finding the hubs")
    return split_off_hubs(matrix)


def hub_levels(design: Design, block: int) -> Indices:
    """The levels of one block that are hubs, ascending."""
    first, last = set_up_system(design).first_node[block : block + 2]
    hubs = partition_system(design).hubs
    return np.asarray(hubs[(hubs >= first) & (hubs < last)] - first)


def hubs_by_block(design: Design) -> list[Indices]:
    """For each block, its hubs' equations among those of all the hubs, as hubs x width."""
    partition = partition_system(design)
    bounds = np.searchsorted(partition.hubs, set_up_system(design).first_node)
    return [
        partition.hub_start[first:last, None] + np.arange(block.width)
        for block, first, last in zip(design.blocks, bounds, bounds[1:], strict=False)
    ]
