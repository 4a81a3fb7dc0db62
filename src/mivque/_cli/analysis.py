"""From a model file's settings to the library's objects, and the calls that they ask for."""

import os
from pathlib import Path
from typing import Any

from mivque._building.specification import Random, Residual
from mivque._errors import InputError
from mivque._io.tables import read_records
from mivque._model import Model
from mivque._relationships.files import read_elements, read_matrix, read_numbers
from mivque._relationships.genomic import genomic_relationship, single_step
from mivque._relationships.pedigree import read_pedigree
from mivque._results.evaluation import Evaluation
from mivque._results.fit import Fit
from mivque._runtime.progress import stage

READERS: dict[str, Any] = {
    "pedigree": read_pedigree,
    "matrix": read_matrix,
    "elements": read_elements,
    "genomic": genomic_relationship,
}


class Analysis:
    """`folder` is where the paths in the settings start from."""

    def __init__(self, settings: dict[str, Any], folder: Path) -> None:
        self.settings, self.folder = settings, folder
        self.options = settings.get("fit", {})
        self.sources = {"pedigree": {"type": "pedigree", **settings["pedigree"]}} if "pedigree" in settings else {}
        self.sources |= settings.get("relationships", {})

    def _path(self, table: dict[str, Any]) -> Path:
        return self.folder / os.path.expanduser(table["file"])

    @property
    def inputs(self) -> list[Path]:
        return [self._path(table) for table in [self.settings["records"], *self.sources.values()] if "file" in table]

    def relationships(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, table in self.sources.items():
            stage(f"Reading {name}")
            if table["type"] == "single-step":
                parts = found[table["pedigree"]], found[table["genomic"]]
                found[name] = single_step(*parts, **_without(table, "type", "pedigree", "genomic"))
            else:
                found[name] = READERS[table["type"]](self._path(table), **_without(table, "type", "file"))
        return found

    def model(self, relationships: dict[str, Any]) -> Model:
        settings = self.settings
        stage("Reading the records")
        records = read_records(self._path(settings["records"]), **_without(settings["records"], "file"))
        random = [
            Random(**term | {"relationship": relationships.get(term.get("relationship"))})
            for term in settings.get("random", [])
        ]
        stage("Building the model")
        stated = settings.get("residual", {})
        known = {"known": read_numbers(self._path({"file": stated["known"]}))} if "known" in stated else {}
        residual = Residual(**stated | known)
        model = Model(settings["formula"], records, random, weights=settings.get("weights"), residual=residual)
        if "index" in settings:  # checked now, and not after the fit
            model._design.terms[model._design.term_number(None)].index_weights(settings["index"])
        return model

    def fit(self, model: Model) -> Fit | None:
        """None where the covariances are stated."""
        if "covariances" not in self.settings:
            return model.fit(self.settings.get("prior"), **self.options)
        for name in set(self.options) - {"solver", "threads", "memory", "seed", "means"}:
            raise InputError(f"With [covariances] nothing is estimated, so the option {name} has no use. Remove one.")
        return None

    def evaluate(self, model: Model, fit: Fit | None) -> Evaluation:
        return model.blup(self.settings["covariances"], **self.options) if fit is None else fit.blup()


def _without(table: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}
