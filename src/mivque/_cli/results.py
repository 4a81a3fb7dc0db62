"""The contents of the files that --out writes."""

import hashlib
import json
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from mivque._cli.output import csv_bytes
from mivque._results.estimates import component_table
from mivque._results.evaluation import Evaluation
from mivque._results.fit import Fit
from mivque._results.report import report_page
from mivque._runtime.progress import stage

FORMAT = 1
NAMES = ("components.csv", "breeding_values.csv", "random_effects.csv", "fixed_effects.csv", "report.html")
SUMMARY = "summary.json"


def _breeding_values(evaluation: Evaluation, index: Any) -> pd.DataFrame:
    """One row an animal."""
    if not evaluation.random:
        return pd.DataFrame({"animal": []})
    values = evaluation.random[evaluation._design.main_term]
    parts = [values, evaluation.pev().add_suffix("_pev"), evaluation.reliability().add_suffix("_reliability")]
    if index is not None:
        parts.append(evaluation.index(index).set_axis(["index", "index_pev", "index_reliability"], axis=1))
    return pd.concat(parts, axis=1).reset_index(names="animal", allow_duplicates=True)


def _other_effects(evaluation: Evaluation) -> pd.DataFrame:
    tables = []
    for name, values in evaluation.random.items():
        if name != evaluation._design.main_term:
            level, trait = np.repeat(values.index, values.shape[1]), np.tile(values.columns, len(values))
            numbers = (np.ravel(part) for part in (values, evaluation.pev(name), evaluation.reliability(name)))
            tables.append(pd.DataFrame(dict(enumerate([name, level, trait, *numbers]))))
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=range(6))
    return table.set_axis(["term", "level", "trait", "estimate", "pev", "reliability"], axis=1)


def _plain(value: Any) -> Any:
    """In JSON's own types, with null for what is not a finite number."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _matrices(matrices: dict[str, pd.DataFrame] | None) -> Any:
    return matrices and {name: matrix.to_numpy() for name, matrix in matrices.items()}


def _summary(settings: dict[str, Any], fit: Fit | None, evaluation: Evaluation) -> dict[str, Any]:
    design = evaluation._design
    summary = {
        "format": FORMAT, "version": version("mivque"), "model": settings, "seed": evaluation._options.seed,
        "method": fit and fit.method, "prior": fit and _matrices(fit.prior), "traits": design.traits,
        "observations": design.observations,
        "labels": {structure.name: structure.labels for structure in design.parameters.structures},
        "blup_covariances": _matrices(evaluation.covariances), "approximate_reliabilities": evaluation.approximate,
        "cautions": (fit.cautions if fit else evaluation._notes.cautions) + evaluation.cautions,
        "notes": evaluation._notes.remarks,
    }  # fmt: skip
    if fit is not None:
        facts = ("route", "converged", "iterations", "admissible", "boundary", "log_likelihood", "aic")
        summary |= {name: getattr(fit, name) for name in (*facts, "components", "monte_carlo_error")}
        summary["covariances"] = _matrices(fit.covariances)
        summary["sampling_covariance"] = fit.sampling_covariance()
        summary["heritability"] = fit.heritability().reset_index() if design.genetic_term else None
    return summary


def result_files(settings: dict[str, Any], fit: Fit | None, evaluation: Evaluation) -> dict[str, bytes]:
    parameters, index = evaluation._design.parameters, settings.get("index")
    components = fit.components if fit else component_table(parameters, parameters.vector(evaluation._prediction.at))
    tables = components, _breeding_values(evaluation, index), _other_effects(evaluation), evaluation.fixed
    stage("Writing the results")
    contents = [*map(csv_bytes, tables), report_page(fit, evaluation, index).encode()]
    files = dict(zip(NAMES, contents, strict=True))
    summary = _summary(settings, fit, evaluation)
    summary["sha256"] = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    return files | {SUMMARY: (json.dumps(_plain(summary), indent=1, default=str) + "\n").encode()}
