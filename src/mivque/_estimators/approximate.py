"""MIVQUE with an approximate inverse. The expectations are those of the approximation, so it is unbiased."""

from functools import partial

from mivque._design.parameters import Matrices
from mivque._equations import synthesis
from mivque._equations.approximate import Approximate
from mivque._equations.dense import DENSE_LIMIT
from mivque._equations.route import SMALLEST_RESIDUAL
from mivque._equations.sampling import Context, Sampler
from mivque._errors import InputError
from mivque._estimators import sampled
from mivque._estimators.equated import Equated
from mivque._runtime.progress import stage

LARGEST_EXACT = 20_000  # observations


def approximate(context: Context, prior: Matrices, shape: str) -> Equated:
    design, traces = context.design, context.options.traces
    if not design.terms or design.parameters.smallest_eigenvalues(prior).min() < SMALLEST_RESIDUAL:
        raise InputError(
            f'The method "{shape}" inverts the prior of every term, so it needs a random term and positive definite '
            'matrices. Use method="mivque", which takes singular ones, or method="mivque0".'
        )
    if traces == "exact" and design.observations > LARGEST_EXACT:
        raise InputError(
            f"Exact expectations of an approximate method are limited to {LARGEST_EXACT:,} observations, and there "
            f'are {design.observations:,}. Use traces="sampled", or method="mivque".'
        )
    stage("The approximate inverse")
    sampler = Sampler(context, partial(Approximate, at=prior, shape=shape))
    if traces == "exact" or (traces == "auto" and design.observations <= DENSE_LIMIT):
        stage("Expectations of the quadratics")
        return Equated.exactly(sampler, synthesis.expectations(sampler.forms), f"{shape} inverse, exact traces")
    return sampled.with_sampled_traces(sampler, f"{shape} inverse, sampled traces")
