"""Variance components and breeding values by exact multi-trait MIVQUE and REML."""

from importlib.metadata import version as _version

from mivque._design.definiteness import repair
from mivque._design.specification import Random, Residual
from mivque._errors import InputError, MivqueWarning
from mivque._io.tables import read_records
from mivque._model import Model
from mivque._relationships.genomic import genomic_relationship, single_step
from mivque._relationships.pedigree import Pedigree, read_pedigree
from mivque._relationships.relationship import Relationship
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
    "genomic_relationship",
    "read_pedigree",
    "read_records",
    "repair",
    "simulate",
    "single_step",
]
