"""Whether the records can tell the parameters apart. That does not depend on the prior or the method."""

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.memo import once_per_design
from mivque._equations import variance
from mivque._errors import InputError, listed, quoted

DEPENDENT = 1e-12


def _check_traits(design: Design) -> None:
    counts = design.observed.sum(axis=0)
    rounding = 1e-28 * (design.records**2).sum(axis=0) / counts
    for trait, exact in zip(design.traits, (counts == design.ranks) | (design.variances <= rounding), strict=True):
        if exact:
            raise InputError(
                f"The fixed effects fit the trait {quoted(trait)} exactly, which leaves nothing to estimate "
                "variances from. Remove an effect that has a level for every record, or that repeats the trait."
            )


def _gram_matrices(design: Design) -> tuple[Floats, Floats]:
    """Inner products of M V_i M z for a few random z, with M the least-squares projector; sizes without M."""
    k = len(design.parameters)
    batch = 1 + min(2 * k + 8, 20_000 // design.observations)
    noise = np.random.default_rng(0).standard_normal((*design.observed.shape, batch)) * design.observed[:, :, None]
    products = variance.derivatives(design, design.absorb_fixed(noise)[0])
    absorbed = design.absorb_fixed(variance.flattened(products), passes=1)[0].reshape(-1, k)
    sizes = variance.derivatives(design, noise[:, :, :1].copy())[design.observed].reshape(-1, k)
    return absorbed.T @ absorbed, batch * np.einsum("ij,ij->j", sizes, sizes)


@once_per_design
def check_estimable(design: Design) -> None:
    """Raise an error that names the components if any combination of the V_i vanishes once X is absorbed."""
    _check_traits(design)
    parameters = design.parameters
    gram, sizes = _gram_matrices(design)
    vanishing = np.flatnonzero(np.diag(gram) <= 1e-18 * sizes)
    if len(vanishing):
        raise InputError(
            f"The component {listed(map(parameters.name, vanishing.tolist()), 12)} cannot be told apart from the fixed "
            "effects, which absorb it. A term needs at least two levels, and cannot be fixed as well as random."
        )
    scale = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    if values[0] < DEPENDENT:
        involved = np.flatnonzero(np.abs(vectors[:, values < DEPENDENT]).max(axis=1) > 1e-4)
        terms = dict.fromkeys(parameters.structures[s].name for s in parameters.structure[involved])
        raise InputError(
            f"The components of {listed(terms, 12)} cannot be told apart: the records depend on "
            f"{listed(map(parameters.name, involved.tolist()), 12)} only through a sum. Remove one of the terms, or "
            "add the data that separate them: repeated records for a permanent effect, relatives for a genetic one."
        )
