"""The three commands: each loads, calls and prints. Results go to stdout, and messages to stderr."""

import argparse
import contextlib
import functools
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from mivque._building.specification import Random
from mivque._cli import output, results
from mivque._cli.analysis import Analysis
from mivque._cli.flags import (
    FILE_OPTIONS,
    FIT_OPTIONS,
    check_only_fit_options,
    given,
    in_flags,
    in_model_file,
    settings_of,
)
from mivque._cli.model_file import read_model_file
from mivque._errors import InputError, rewording
from mivque._model import Model
from mivque._relationships.pedigree import Pedigree, read_pedigree
from mivque._results.spreadsheet import csv_bytes
from mivque._runtime.progress import say, showing_progress
from mivque._simulation import simulate

NOT_CONVERGED = "not-converged"
RESULT_FILES = (*results.NAMES, results.SUMMARY)
DEMO_FILES = ("demo_records.csv", "demo_pedigree.csv", "demo_model.toml")
DEMO_MODEL = """format = 1
formula = "t1 + t2 + t3 ~ group + sex"

[records]
file = "demo_records.csv"

[pedigree]
file = "demo_pedigree.csv"

[[random]]
column = "animal"
relationship = "pedigree"
"""


def run(flags: argparse.Namespace) -> bool:
    """Run the command that the flags name. False if its fit did not converge."""
    if flags.command == "fit":
        return _fit(flags)
    if flags.command == "demo":
        _demo(flags)
    else:
        _pedigree(flags)
    return True


@contextlib.contextmanager
def _worded(reword: Callable[[str], str] = str) -> Iterator[None]:
    """Show each warning once, as a plain line, and give advice in the terms that the user typed."""
    shown = set()

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"mivque: warning: {message}")

    with warnings.catch_warnings(), rewording(reword):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except InputError as error:
            raise InputError(reword(str(error))) from None


def _demo(flags: argparse.Namespace) -> None:
    settings = tomllib.loads(DEMO_MODEL)
    if flags.out is not None:
        output.check_folder(Path(flags.out), [*RESULT_FILES, *DEMO_FILES])
    population = simulate(flags.animals, 3)
    with _worded():
        animal = Random("animal", Pedigree(population.pedigree))
        fit = Model(settings["formula"], population.records, [animal]).fit()
        print(f"A simulated population of {len(population.pedigree):,} animals\n\n{fit}\n\nEstimates and the truth")
        table = fit.components
        places = zip(table["term"], table["row"], table["column"], strict=True)
        table["true"] = [population.covariances[term].loc[row, column] for term, row, column in places]
        print(table.to_string(index=False, float_format="{:.4g}".format))
        if flags.out is not None:
            data = [csv_bytes(population.records), csv_bytes(population.pedigree), DEMO_MODEL.encode()]
            files = dict(zip(DEMO_FILES, data, strict=True)) | results.result_files(settings, fit, fit.blup())
            output.write_together(Path(flags.out), files)
            say(f"mivque: wrote the results and the data to {flags.out}")


def _fit(flags: argparse.Namespace) -> bool:
    path = Path(flags.file)
    if path.suffix.lower() == ".toml":
        check_only_fit_options(flags)
        with _worded():
            settings = read_model_file(path)
        base_folder = path.parent
        wording: Callable[[str], str] = in_model_file
        pedigree_wording = wording
    else:
        settings = settings_of(flags)
        base_folder = Path()
        wording = in_flags
        pedigree_wording = functools.partial(in_flags, prefix="pedigree-")
    settings["fit"] = settings.get("fit", {}) | given(flags, FIT_OPTIONS)
    analysis = Analysis(settings, base_folder)
    if flags.out is not None:
        output.check_folder(Path(flags.out), RESULT_FILES, [path, *analysis.inputs])

    with showing_progress(False if flags.quiet else None):
        with _worded(pedigree_wording):
            relationships = analysis.relationships()
        with _worded(wording):
            model = analysis.model(relationships)
            fit = analysis.fit(model)
            # The estimates are shown first, so that they are not lost if the breeding values fail.
            evaluation = None if fit else analysis.evaluate(model, None)
            say(str(fit or evaluation), sys.stdout)
            converged = fit is None or fit.converged
            if flags.out is not None:
                files = results.result_files(settings, fit, evaluation or analysis.evaluate(model, fit))
                folder = Path(flags.out) if converged else Path(flags.out, NOT_CONVERGED)
                output.write_together(folder, files)
                say(f"mivque: wrote the results to {folder}")
    return converged


def _pedigree(flags: argparse.Namespace) -> None:
    target = None if flags.out is None else Path(flags.out)
    if target is not None:
        output.check_file(target, [Path(flags.file)])
    with _worded(in_flags):
        pedigree = read_pedigree(flags.file, **given(flags, (*FILE_OPTIONS, "groups")))
        table_goes_to_stdout = target is not None and output.standard_stream(target) is sys.stdout
        print(pedigree, file=sys.stderr if table_goes_to_stdout else sys.stdout)
        if target is not None:
            output.write_file(target, csv_bytes(pedigree.to_frame()))
            say(f"mivque: wrote the sorted pedigree to {target}")
