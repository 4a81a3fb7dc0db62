"""s without the whole factor: exact on the rest, and drawn only on the hubs.

    tr(C^-1 D) = tr(C_rr^-1 D_rr) + tr(S^-1 M'D M)

For the second part each hub gets a random sign, shared by its traits, and each trait a probe z = sign (x) unit
vector. The draw is the sum of (M S^-1 z)' D (M z). It is exact on each hub's own block, so only the hubs'
relationships to each other leave any noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mivque._arrays import Floats, Indices, offsets
from mivque._design.design import Design
from mivque._equations.forms import columns_at_once
from mivque._equations.iterative import Iterative
from mivque._equations.system import hubs_by_block, partition_system, set_up_system
from mivque._kernels.hubs import add_cross_sums
from mivque._runtime.progress import stage
from mivque._runtime.threads import parallel_map
from mivque._traces.first import first_traces
from mivque._traces.sampling import Average, Sampler

FEWEST_DRAWS = 6
SOLVES = 18  # for a Monte Carlo error of about 0.04 standard errors
MOST_PROBES = 32  # in one task
TOLERANCE = 1e-4
TOLERANCE_OF_CHANGE = 1e-3  # of a solution's change, between covariances that differ very little
EXACT = -1  # in place of the number of a draw
ITEMS_IN_A_TASK = 1_000_000


class Probes(NamedTuple):
    columns: Floats  # hub equations x probes
    draw: Indices  # of each probe, counted within the task


class Solved(NamedTuple):
    """A task's result. S x = z holds exactly for the `z` given here, which is within the tolerance of the probes."""

    table_sums: Floats  # for each draw
    x: Floats
    z: Floats


def probes_at_once(design: Design) -> int:
    """How many are carried from the hubs to all the equations together."""
    return int(np.clip(columns_at_once(design) // 8 * 8, 8, 24))


def _probes(design: Design, seed: int, numbers: list[int]) -> Probes:
    """Each block has probes of its own, so that no unit of one meets a unit of another.

    A block with no more hubs than there are draws gets one exact probe for each of their equations instead.
    """
    places: list[tuple[Indices, Floats]] = []  # the rows and the values of each probe
    draws: list[int] = []
    for block, equations in enumerate(hubs_by_block(design)):
        is_few = len(equations) <= FEWEST_DRAWS
        for draw, number in enumerate(numbers):
            if is_few and number == EXACT:
                places += [(equation, np.ones(1)) for equation in equations.reshape(-1, 1)]
            elif not is_few and number != EXACT:
                signs = np.random.default_rng([seed, block, number]).choice([-1.0, 1.0], len(equations))
                places += [(of_trait, signs[_hub_ranks(design, block)]) for of_trait in equations.T]
            draws += [draw] * (len(places) - len(draws))
    columns = np.zeros((partition_system(design).hub_start[-1], len(places)))
    for column, (rows, values) in enumerate(places):
        columns[rows, column] = values
    return Probes(columns, np.array(draws, int))


def _hub_ranks(design: Design, block: int) -> Indices:
    """A place for each of a block's hubs that does not depend on the order of the input."""
    first_node = set_up_system(design).first_node
    hubs = partition_system(design).hubs
    levels = hubs[(hubs >= first_node[block]) & (hubs < first_node[block + 1])] - first_node[block]
    kinship = design.terms[block - len(design.fixed)].kinship if block >= len(design.fixed) else None
    if kinship is None or kinship.loadings is not None:
        return np.arange(len(levels))
    return np.argsort(np.argsort(kinship.noise_rank[levels]))


def _table_sums(equations: Iterative, x: Floats, z: Floats) -> Floats:
    """Probes x tables x order x order: the sums of coefficient * (M x)[a] (M z)[b] over the records' items."""
    system = equations.system
    matrix = system.matrix
    equation_of = offsets(matrix.widths, np.int32)
    count = system.record_items
    spans = [slice(start, min(start + ITEMS_IN_A_TASK, count)) for start in range(0, count, ITEMS_IN_A_TASK)]

    def over_items(left: Floats, right: Floats, span: slice) -> Floats:
        sums = np.zeros((len(matrix.shapes), system.order, system.order, left.shape[1]))
        items = matrix.a[span], matrix.b[span], matrix.table[span], matrix.coefficient[span]
        add_cross_sums(*items, matrix.shapes, equation_of, left, right, sums)
        return sums

    def of_probes(chosen: slice) -> Floats:
        shape = (equations.design.equation_count, x[:, chosen].shape[1])
        left = equations.schur.expand(x[:, chosen], np.empty(shape), holds_right=False)
        right = equations.schur.expand(z[:, chosen], np.empty(shape), holds_right=False)
        return np.sum(parallel_map(partial(over_items, left, right), spans), axis=0)

    step = probes_at_once(equations.design)
    sums = [of_probes(slice(start, start + step)) for start in range(0, x.shape[1], step)]
    return np.concatenate(sums, axis=3).transpose(3, 0, 1, 2)


def _solve(seed: int, numbers: list[int], earlier: Solved | None, is_change: bool, equations: Iterative) -> Solved:
    """One task. An `earlier` solution is the start; for a change, its z takes the place of the probes too."""
    schur = equations.schur
    probes = _probes(equations.design, seed, numbers)
    z = probes.columns * schur.hub_alive[:, None]
    if earlier is None:
        x = equations.with_tolerance(TOLERANCE).solve_on_hubs(z)
    else:
        gap = (earlier.z if is_change else z) - schur.times(earlier.x)
        tolerance = TOLERANCE_OF_CHANGE if is_change else TOLERANCE * _ratio_of_sizes(equations, z, gap)
        x = earlier.x + equations.with_tolerance(tolerance).solve_on_hubs(gap)
    of_probes = _table_sums(equations, x, z)
    of_draws = np.array([of_probes[probes.draw == draw].sum(axis=0) for draw in range(len(numbers))])
    return Solved(of_draws, x, schur.times(x))


def _ratio_of_sizes(equations: Iterative, whole: Floats, gap: Floats) -> Floats:
    """For each column, in the norm by which the iteration stops."""
    sizes = [np.einsum("ij,ij->j", part, equations.preconditioner.times(part)) for part in (whole, gap)]
    return np.sqrt(sizes[0] / np.maximum(sizes[1], 1e-300))


@dataclass
class HubTraces:
    """The same probes serve every call, so that rounds have a fixed point and differences are smooth."""

    design: Design
    sampler: Sampler
    solved: list[Solved] | None = None  # by the latest call that was no change

    def _tasks(self) -> list[list[int]]:
        """The draws of each task. Workers get one draw each, and threads share the work of a whole task."""
        blocks = hubs_by_block(self.design)
        exact_columns = sum(equations.size for equations in blocks if len(equations) <= FEWEST_DRAWS)
        widths = [equations.shape[1] for equations in blocks if len(equations) > FEWEST_DRAWS]
        draws = list(range(max(FEWEST_DRAWS, -(-SOLVES // max(widths))))) if widths else []
        tasks: list[list[int]] = [[EXACT]] if exact_columns else []
        columns = exact_columns if exact_columns else MOST_PROBES
        for number in draws:
            if columns + sum(widths) > MOST_PROBES or self.sampler.workers is not None:
                tasks.append([])
                columns = 0
            tasks[-1].append(number)
            columns += sum(widths)
        return tasks

    def at(self, equations: Iterative, is_change: bool = False) -> Average:
        """s. With `is_change`, the covariances are next to those of the last call, and the difference is precise."""
        stage("Traces: the rest")
        exact_sums = equations.schur.rest_table_sums()
        stage("Traces: the hubs")
        numbers = self._tasks()
        earlier: Sequence[Solved | None] = self.solved or [None for _ in numbers]
        tasks = [partial(_solve, self.sampler.seed, *pair, is_change) for pair in zip(numbers, earlier, strict=True)]
        solved = self.sampler.share_out(equations, tasks, lanes=1)
        if not is_change:
            self.solved = solved

        drawn_sums = []
        for of_task, result in zip(numbers, solved, strict=True):
            for number, sums in zip(of_task, result.table_sums, strict=True):
                if number == EXACT:
                    exact_sums = exact_sums + sums
                else:
                    drawn_sums.append(sums)
        exact = first_traces(equations, exact_sums)
        draws = [first_traces(equations, exact_sums + sums) - exact for sums in drawn_sums]
        return Average(exact, np.reshape(draws, (-1, len(exact))))
