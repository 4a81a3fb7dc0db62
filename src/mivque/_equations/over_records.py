"""The mixed model equations of a model whose P is known, and whose relationships need then have no inverse.

With p = R^-1 (X b + Z u), the equations C x = r are

    V p - X b = Z Lambda K r_v        X'p = r_b        v = K (r_v - Lambda'Z'p)
"""

from abc import abstractmethod

import numpy as np

from mivque._arrays import Floats
from mivque._equations import variance
from mivque._equations.mixed import Equations


class OverRecords(Equations):
    """A subclass says how P is applied."""

    shares_threads = True

    @abstractmethod
    def _project(self, y: Floats) -> Floats: ...

    def _unknowns(self, fixed_part: Floats, scores: Floats) -> Floats:
        """b from X b, and v from the scores, which are overwritten."""
        design = self.design
        for b, coefficients in zip(design.split(scores), design.absorb_fixed(fixed_part).coefficients, strict=False):
            b[:] = coefficients
        for term, v in zip(design.terms, design.random_parts(scores), strict=True):
            v[:] = term.relate(v)
        return scores

    def solution(self, y: Floats) -> Floats:
        py = self.project(y)
        return self._unknowns(y - variance.times(self.design, self.at, py), self.totals(py))

    def solve(self, right: Floats) -> Floats:
        design = self.design
        shape = (*design.observed.shape, right.shape[1])
        target = np.zeros(shape)
        for term, root, part in zip(design.terms, self.roots, design.random_parts(right), strict=True):
            term.add_fitted(variance.mix(root, term.relate(part)), target)

        # Least squares gives one p with X'p = r_b, and P corrects it within that constraint.
        p = np.zeros(shape)
        for block, part in zip(design.fixed, design.split(right), strict=False):
            by_trait = [fit.solve(part[:, place]) for place, fit in enumerate(block.normal_equations)]
            block.add_fitted(np.stack(by_trait, axis=1), p)
        p *= design.observed[:, :, None]
        p += self.project(target - variance.times(design, self.at, p))
        return self._unknowns(variance.times(design, self.at, p) - target, right - self.totals(p))


class ExactOverRecords(OverRecords):
    """P is held in a form that gives its traces and its elements."""

    log_determinant: float  # log det V + log det X'V^-1 X
    without_fixed: bool  # whether X is left out, so that P is V^-1

    @abstractmethod
    def first_traces(self) -> Floats:
        """s_i = tr(P V_i)."""

    @abstractmethod
    def expectations(self) -> Floats:
        """B_ij = tr(P V_i P V_j)."""

    @abstractmethod
    def between_traits(self, left: Floats, right: Floats) -> Floats:
        """Columns x traits x traits: l'P_ab r for each column of two matrices over the records."""
