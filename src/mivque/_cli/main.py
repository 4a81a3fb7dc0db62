"""The three commands. Results go to stdout, and messages to stderr."""

import argparse
import contextlib
import io
import os
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mivque._building.specification import Random
from mivque._cli import arguments, output, results
from mivque._cli.analysis import Analysis
from mivque._cli.model_file import read_model_file
from mivque._errors import InputError
from mivque._model import Model
from mivque._relationships.pedigree import Pedigree, read_pedigree
from mivque._runtime.progress import say, showing_progress
from mivque._simulation import simulate

DONE, FAILED, BAD_INPUT = 0, 1, 2
NOT_CONVERGED = "not-converged"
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


@contextlib.contextmanager
def _worded(reword: Callable[[str], str] = str) -> Iterator[None]:
    """Show each warning once, as a plain line, and give advice in the terms that the user typed."""
    seen = set()

    def show(message: Any, *_: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"mivque: warning: {reword(str(message))}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except InputError as error:
            raise InputError(reword(str(error))) from None


def _demo(flags: argparse.Namespace) -> int:
    settings = tomllib.loads(DEMO_MODEL)
    if flags.out is not None:
        output.check_writable(Path(flags.out), [*results.NAMES, results.SUMMARY])
    population = simulate(flags.animals, 3)
    with _worded():
        fit = Model(settings["formula"], population.records, [Random("animal", Pedigree(population.pedigree))]).fit()
        print(f"A simulated population of {len(population.pedigree):,} animals\n\n{fit}\n\nEstimates and the truth")
        table = fit.components
        table["true"] = [population.covariances[p.term].loc[p.row, p.column] for p in table.itertuples()]
        print(table.to_string(index=False, float_format="{:.4g}".format))
        if flags.out is not None:
            data = {"demo_records.csv": population.records, "demo_pedigree.csv": population.pedigree}
            files = {name: output.csv_bytes(frame) for name, frame in data.items()}
            files["demo_model.toml"] = DEMO_MODEL.encode()
            output.write_together(Path(flags.out), files | results.result_files(settings, fit, fit.blup()))
            say(f"mivque: wrote the results and the data to {flags.out}")
    return DONE


def _fit(flags: argparse.Namespace) -> int:
    path, folder = Path(flags.file), None if flags.out is None else Path(flags.out)
    has_file = path.suffix.lower() == ".toml"
    if has_file:
        arguments.check_only_fit_options(flags)
    with _worded():
        settings = read_model_file(path) if has_file else arguments.settings_of(flags)
    settings["fit"] = settings.get("fit", {}) | arguments.given(flags, arguments.FIT_OPTIONS)
    analysis = Analysis(settings, path.parent if has_file else Path())
    if folder is not None:
        output.check_writable(folder, [*results.NAMES, results.SUMMARY], [path, *analysis.inputs])

    def worded(prefix: str = "") -> Any:
        return _worded(lambda message: message if has_file else arguments.in_flags(message, prefix))

    with showing_progress(False if flags.quiet else None):
        with worded("pedigree-"):
            relationships = analysis.relationships()
        with worded():
            model = analysis.model(relationships)
            fit = analysis.fit(model)
            # The estimates are shown first, so that they are not lost if the breeding values fail.
            evaluation = None if fit else analysis.evaluate(model, None)
            say(str(fit or evaluation), sys.stdout)
            converged = fit is None or fit.converged
            if folder is not None:
                files = results.result_files(settings, fit, evaluation or analysis.evaluate(model, fit))
                folder = folder if converged else folder / NOT_CONVERGED
                output.write_together(folder, files)
                say(f"mivque: wrote the results to {folder}")
    return DONE if converged else FAILED


def _pedigree(flags: argparse.Namespace) -> int:
    target = None if flags.out is None else Path(flags.out)
    if target is not None:
        output.check_writable(target.parent, [target.name], [Path(flags.file)])
    with _worded(arguments.in_flags):
        pedigree = read_pedigree(flags.file, **arguments.given(flags, (*arguments.FILE_OPTIONS, "groups")))
        print(pedigree)
        if target is not None:
            output.write_together(target.parent, {target.name: output.csv_bytes(pedigree.to_frame())})
            say(f"mivque: wrote the sorted pedigree to {target}")
    return DONE


def main(words: list[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console's code page may lack a trait's letters
    try:
        flags = arguments.parse(words, version("mivque"))
        status = {"demo": _demo, "fit": _fit, "pedigree": _pedigree}[flags.command](flags)
        sys.stdout.flush()
        return status
    except InputError as error:
        say(f"mivque: error: {error}")
        return BAD_INPUT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        say("mivque: interrupted")
    except MemoryError:
        say("mivque: error: out of memory. Give --memory to choose a leaner route, or use --solver iterative.")
    except (OSError, RuntimeError) as error:
        say(f"mivque: error: {error}")
    return FAILED
