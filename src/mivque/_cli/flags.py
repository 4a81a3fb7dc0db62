"""What the command's flags mean: the model-file settings that they stand for, and advice put in their terms."""

import argparse
import re
import shlex
from typing import Any

from mivque._errors import InputError

FILE_OPTIONS = ("columns", "missing", "header", "separator", "encoding", "sheet")
RECORD_OPTIONS = (*FILE_OPTIONS, "text", "decimal")
FIT_OPTIONS = ("method", "residual_from", "traces", "solver", "threads", "memory", "seed", "max_iterations")
FLAGGED_OPTIONS = (*RECORD_OPTIONS, *FIT_OPTIONS, "groups", "random", "weights")
MODEL_FILE_OPTIONS = ("name", "traits", "structure", "slopes", "by", "known", "prior", "means")

# A value as Python writes it: text, a list, a mapping, a number or a word.
VALUE = r"""
    "[^"]*" | '[^']*' | \[[^]]*] | \{[^}]*} | -?\d+(?:\.\d+)?(?:e[-+]?\d+)?\b | \w+
"""
ADVICE = re.compile(rf"(?<=\s)({'|'.join(FLAGGED_OPTIONS)})=({VALUE})?", re.VERBOSE)
ITEM = re.compile(r"""\"([^"]*)"|'([^']*)'|([^\s,:\[\]{}]+)""")
ENTRY = re.compile(rf"""("[^"]*"|'[^']*'):\s*({VALUE})""", re.VERBOSE)

Settings = dict[str, Any]  # as TOML gives them


def given(flags: argparse.Namespace, names: tuple[str, ...], prefix: str = "") -> Settings:
    """The options among these that the user typed."""
    return {name: value for name in names if (value := getattr(flags, prefix + name)) is not None}


def check_only_fit_options(flags: argparse.Namespace) -> None:
    """Beside a model file, no flag may state the model."""
    for name, value in vars(flags).items():
        if value is not None and name not in ("command", "file", "out", "quiet", *FIT_OPTIONS):
            raise InputError(f"--{name.replace('_', '-')} cannot be used with a model file. State it in the file.")


def settings_of(flags: argparse.Namespace) -> Settings:
    """What a model file would say for the same model."""
    if not flags.formula:
        raise InputError('Give the model with --formula "traits ~ fixed effects", or pass a model file (.toml).')
    if (flags.pedigree is None) != (flags.animal is None):
        raise InputError("--pedigree and --animal go together: the file, and the records' column of IDs in it.")
    settings = {"formula": flags.formula, **given(flags, ("weights",))}
    settings["records"] = {"file": flags.file, **given(flags, RECORD_OPTIONS)}
    general_codes, codes_by_column = _missing_codes(flags.missing or [])
    if codes_by_column:
        settings["records"]["missing"] = codes_by_column
    settings["random"] = [
        {"column": column, "name": "pe"} if column == flags.animal else {"column": column}
        for column in flags.random or []
    ]
    pedigree = given(flags, FILE_OPTIONS, "pedigree_") | given(flags, ("groups",))
    if flags.pedigree is not None:
        # A positive code for a missing record, such as 999, may well be an animal's ID.
        pedigree.setdefault("missing", [code for code in general_codes if not re.match(r"[1-9]", code)])
        settings["pedigree"] = {"file": flags.pedigree, "inbreeding": not flags.no_inbreeding, **pedigree}
        settings["random"].insert(0, {"column": flags.animal, "relationship": "pedigree"})
    elif pedigree or flags.no_inbreeding:
        raise InputError("The options of the pedigree's file need --pedigree.")
    return settings


def _missing_codes(typed: list[str]) -> tuple[list[str], dict[str, list[str]]]:
    """The codes for every column, and those written COLUMN=CODE."""
    general = []
    by_column: dict[str, list[str]] = {}
    for text in typed:
        column, _, code = text.rpartition("=")
        if column:
            by_column.setdefault(column, []).append(code)
        else:
            general.append(code)
    if general and by_column:
        raise InputError("Give every --missing a column, as in --missing weight=0, or none of them.")
    return general, by_column


def in_flags(message: str, prefix: str = "") -> str:
    """The library's advice, such as missing=-999, as it is typed on the command line.

    `prefix` goes before the options of a file, as in --pedigree-missing.
    """

    def as_flag(advice: re.Match[str]) -> str:
        option, value = advice.groups()
        flag = f"--{prefix if option in FILE_OPTIONS else ''}{option.replace('_', '-')}"
        return " ".join(f"{flag} {_for_shell(word)}" for word in _words(option, value)) if value else flag

    message = ADVICE.sub(as_flag, message).replace(" inbreeding=False", " --no-inbreeding")
    note = " An option that has no flag goes in a model file."
    if re.search(rf"\s(?:{'|'.join(MODEL_FILE_OPTIONS)})=", message) and "model file" not in message:
        return message + note
    return message


def _for_shell(word: str) -> str:
    """A lone mark needs no quotes in a shell, but does in a sentence."""
    return f"'{word}'" if word in (".", ",") else shlex.quote(word)


def _items(value: str) -> list[str]:
    return ["".join(forms) for forms in ITEM.findall(value)]


def _words(option: str, value: str) -> list[str]:
    """What follows the flag, once for each time that it is typed."""
    if value.startswith("{"):
        return [f"{column[1:-1]}={code}" for column, codes in ENTRY.findall(value) for code in _items(codes)]
    items = _items({"True": "yes", "False": "no"}.get(value, value))
    return items if option == "missing" else [",".join(items)]


def in_model_file(message: str) -> str:
    """The library's advice in TOML, which writes truth values and mappings differently."""

    def as_toml(advice: re.Match[str]) -> str:
        option, value = advice.groups(default="")
        value = value.lower() if value in ("True", "False") else ENTRY.sub(r"\1 = \2", value)
        return f"{option}={value}"

    return ADVICE.sub(as_toml, message)
