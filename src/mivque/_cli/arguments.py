"""The command's flags, and the model-file settings that they stand for."""

import argparse
import re
from typing import Any, NoReturn

from mivque._errors import InputError
from mivque._estimators.methods import METHODS

EXAMPLES = {
    "demo": ["mivque demo", "mivque demo --animals 20000 --out results"],
    "fit": [
        'mivque fit records.csv --pedigree pedigree.csv --animal animal --formula "bwt + tarsus ~ C(sex)"',
        'mivque fit records.csv --pedigree pedigree.csv --animal animal --formula "bwt ~ C(sex)" \\\n'
        "      --random mother --method reml --missing -999 --out results",
        "mivque fit model.toml --out results",
    ],
    "pedigree": ["mivque pedigree pedigree.csv", "mivque pedigree pedigree.csv --out sorted.csv"],
}
STATUS = "exit status: 0 done, 2 bad input, 1 anything else, non-convergence included"
FILE_OPTIONS = ("columns", "missing", "header", "separator", "encoding", "sheet")
RECORD_OPTIONS = (*FILE_OPTIONS, "text", "decimal")
FIT_OPTIONS = ("method", "residual_from", "traces", "solver", "threads", "memory", "seed", "max_iterations")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _names(text: str) -> list[str]:
    return [name.strip() for name in (text.split(",") if "," in text else text.split())]


def _yes_or_no(text: str) -> bool:
    if text.lower() not in ("yes", "no"):
        raise argparse.ArgumentTypeError("write yes or no")
    return text.lower() == "yes"


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _add_file_options(group: Any, prefix: str = "") -> None:
    def add(name: str, **settings: Any) -> None:
        group.add_argument(f"--{prefix}{name}", **settings)

    add("columns", type=_names, metavar="A,B,C", help="names for the columns of a file without a header")
    add("missing", action="append", metavar="CODE", help="a code for missing, such as -999; may be repeated")
    add("header", type=_yes_or_no, metavar="yes|no", help="whether the first line holds names")
    add("separator", type=_separator, metavar="CHARACTER", help="one character, or 'tab' or 'space'")
    add("encoding", metavar="NAME", help="such as cp1252")
    add("sheet", metavar="NAME", help="of an xlsx workbook")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("file", help="the records, or a model file whose name ends in .toml")
    fit.add_argument("--out", metavar="FOLDER", help="write the estimates, breeding values and a report here")
    fit.add_argument("--quiet", action="store_true", help="show no progress")
    model = fit.add_argument_group("the model, when there is no model file")
    model.add_argument("--formula", action="append", help='"traits ~ fixed effects"; repeat it for traits that differ')
    model.add_argument("--pedigree", metavar="FILE")
    model.add_argument("--animal", metavar="COLUMN", help="the records' column of IDs in the pedigree")
    model.add_argument(
        "--random", action="append", metavar="COLUMN",
        help="an independent random term; may be repeated. The animal's column gives a permanent effect, 'pe'",
    )  # fmt: skip
    model.add_argument("--weights", metavar="COLUMN", help="the residual variance is divided by it")
    options = fit.add_argument_group("the fit; these override a model file")
    options.add_argument("--method", help=", ".join(METHODS))
    options.add_argument("--residual-from", metavar="mivque|ols")
    options.add_argument("--traces", metavar="auto|exact|sampled")
    options.add_argument("--solver", metavar="auto|cholesky|iterative")
    options.add_argument("--memory", type=float, metavar="BYTES", help="such as 8e9")
    for name in ("threads", "seed", "max-iterations"):
        options.add_argument(f"--{name}", type=int, metavar="N")
    records = fit.add_argument_group(
        "the records' file",
        "--missing COLUMN=CODE is for one column. Other codes, unless they are positive\n"
        "numbers, also mean an unknown parent.",
    )
    _add_file_options(records)
    records.add_argument("--text", type=_names, metavar="A,B", help="columns to keep as text")
    records.add_argument("--decimal", metavar="MARK", help="'.' or ','")
    pedigree = fit.add_argument_group("the pedigree's file")
    _add_file_options(pedigree, "pedigree-")
    pedigree.add_argument("--groups", type=_names, metavar="A,B", help="labels of unknown-parent groups")
    pedigree.add_argument("--no-inbreeding", action="store_true", default=None, help="build A-inverse without it")


def parse(words: list[str] | None, version: str) -> argparse.Namespace:
    def help_for(description: str, examples: list[str]) -> dict[str, Any]:
        epilog = "\n  ".join(["examples:", *examples]) + f"\n\n{STATUS}"
        layout = argparse.RawDescriptionHelpFormatter
        return {"description": description, "epilog": epilog, "formatter_class": layout, "allow_abbrev": False}

    about = "Variance components and breeding values from a pedigree and records."
    parser = _Parser("mivque", **help_for(about, [examples[0] for examples in EXAMPLES.values()]))
    parser.add_argument("--version", action="version", version=f"mivque {version}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, description: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=description, **help_for(description, EXAMPLES[name]))

    demo = command("demo", "Simulate a population, and estimate its parameters.")
    demo.add_argument("--animals", type=int, default=8000, metavar="N")
    demo.add_argument("--out", metavar="FOLDER", help="write the results here, with the data and a model file")
    _add_fit(command("fit", "Estimate the covariance matrices, and with --out the breeding values."))
    pedigree = command("pedigree", "Check a pedigree, and report its depth and inbreeding.")
    pedigree.add_argument("file")
    pedigree.add_argument("--out", metavar="FILE", help="write it sorted, with generations and inbreeding, as CSV")
    _add_file_options(pedigree)
    pedigree.add_argument("--groups", type=_names, metavar="A,B", help="labels of unknown-parent groups")
    return parser.parse_args(words)


def given(flags: argparse.Namespace, names: tuple[str, ...], prefix: str = "") -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(flags, prefix + name)) is not None}


def check_only_fit_options(flags: argparse.Namespace) -> None:
    for name, value in vars(flags).items():
        if value is not None and name not in ("command", "file", "out", "quiet", *FIT_OPTIONS):
            raise InputError(f"--{name.replace('_', '-')} cannot be used with a model file. State it in the file.")


def settings_of(flags: argparse.Namespace) -> dict[str, Any]:
    """What a model file would say for the same model."""
    if not flags.formula:
        raise InputError('Give the model with --formula "traits ~ fixed effects", or pass a model file (.toml).')
    if (flags.pedigree is None) != (flags.animal is None):
        raise InputError("--pedigree and --animal go together: the file, and the records' column of IDs in it.")
    settings = {"formula": flags.formula, **given(flags, ("weights",))}
    settings["records"] = {"file": flags.file, **given(flags, RECORD_OPTIONS)}
    codes = [text.rpartition("=") for text in flags.missing or []]
    general = [code for column, _, code in codes if not column]
    if 0 < len(general) < len(codes):
        raise InputError("Give every --missing a column, as in --missing weight=0, or none of them.")
    if codes and not general:
        settings["records"]["missing"] = {name: [c for own, _, c in codes if own == name] for name, _, _ in codes}
    settings["random"] = [
        {"column": column, **({"name": "pe"} if column == flags.animal else {})} for column in flags.random or []
    ]
    pedigree = given(flags, FILE_OPTIONS, "pedigree_") | given(flags, ("groups",))
    if flags.pedigree is not None:
        # A positive code for a missing record, such as 999, may well be an animal's ID.
        pedigree.setdefault("missing", [code for code in general if not re.match(r"[1-9]", code)])
        settings["pedigree"] = {"file": flags.pedigree, "inbreeding": not flags.no_inbreeding, **pedigree}
        settings["random"].insert(0, {"column": flags.animal, "relationship": "pedigree"})
    elif pedigree or flags.no_inbreeding:
        raise InputError("The options of the pedigree's file need --pedigree.")
    return settings


def in_flags(message: str, prefix: str = "") -> str:
    """The library's advice, such as missing=-999, as it is typed on the command line."""

    def flag(match: re.Match[str]) -> str:
        name, value = match.group(1), (match.group(2) or "").strip('[]"')
        value = {"True": "yes", "False": "no"}.get(value, value)
        return f"--{prefix * (name in FILE_OPTIONS)}{name.replace('_', '-')} {value}".strip()

    names = "|".join([*RECORD_OPTIONS, *FIT_OPTIONS, "groups", "random"])
    return re.sub(rf"(?<= )({names})=(\"[\w-]+\"|'.'|\[[^]]*]|-?\w+)?", flag, message)
