"""The files that --out writes, from the results of a run."""

from collections.abc import Mapping

from mivque._results.evaluation import Evaluation, record_of
from mivque._results.files import NAMES, SUMMARY, file_contents
from mivque._results.fit import Fit, fitted_of
from mivque._results.recording import fit_record
from mivque._runtime.progress import stage

__all__ = ["NAMES", "SUMMARY", "result_files"]


def result_files(settings: Mapping[str, object], fit: Fit | None, evaluation: Evaluation) -> dict[str, bytes]:
    predictions = record_of(evaluation, index_weights=settings.get("index"))
    estimates = None if fit is None else fit_record(fitted_of(fit))
    stage("Writing the results")
    return file_contents(settings, estimates, predictions)
