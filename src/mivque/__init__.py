"""Variance components and breeding values by exact multi-trait MIVQUE and REML."""

from importlib.metadata import version as _version

from mivque._building.specification import Random, Residual
from mivque._design.definiteness import repair
from mivque._errors import InputError, MivqueWarning
from mivque._general import equate_quadratics, la_motte
from mivque._io.tables import read_records
from mivque._model import Model
from mivque._planning import plan
from mivque._relationships.genomic import genomic_relationship, single_step
from mivque._relationships.pedigree import Pedigree, read_pedigree
from mivque._relationships.relationship import Relationship
from mivque._results.comparison import likelihood_ratio_test
from mivque._results.estimates import Estimates
from mivque._results.evaluation import Evaluation
from mivque._results.fit import Fit
from mivque._simulation import simulate

__version__ = _version("mivque")

__all__ = [
    "Estimates",
    "Evaluation",
    "Fit",
    "InputError",
    "MivqueWarning",
    "Model",
    "Pedigree",
    "Random",
    "Relationship",
    "Residual",
    "equate_quadratics",
    "genomic_relationship",
    "la_motte",
    "likelihood_ratio_test",
    "plan",
    "read_pedigree",
    "read_records",
    "repair",
    "simulate",
    "single_step",
]
