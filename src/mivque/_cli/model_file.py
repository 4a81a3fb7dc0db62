"""The TOML model file: its keys, and their checking."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from mivque._errors import InputError, check_choice, quoted, unknown_name
from mivque._io.advice import offering
from mivque._io.decoding import plain_text
from mivque._io.sources import contents

FORMAT = 1

# A TOML table as the user wrote it. Its keys are the arguments of the library's functions, and it is written
# back, unchanged, into summary.json.
Table: TypeAlias = dict[str, Any]


class Kind(NamedTuple):
    """What a value may be, with the words that an error uses for it."""

    words: str
    accepts: Callable[[object], bool]


def _of(*types: type) -> Callable[[object], bool]:
    return lambda value: type(value) in types


def _one_or_more(*types: type) -> Callable[[object], bool]:
    return lambda value: all(map(_of(*types), value if isinstance(value, list) else [value]))


TEXT = Kind("text", _of(str))
TRUTH = Kind("true or false", _of(bool))
WHOLE = Kind("a whole number", _of(int))
NUMBER = Kind("a number", _of(int, float))
TABLE = Kind("a table", _of(dict))
TABLES = Kind("a list of tables, each headed [[random]]", _of(list))
NAMES = Kind("text or a list of text", _one_or_more(str))
NUMBERS = Kind("a number or a list of numbers", _one_or_more(int, float))
CODES = Kind("a code or a list of codes", _one_or_more(int, float, str))
CODES_BY_COLUMN = Kind(
    "a code, a list of codes, or a table of those by column",
    lambda value: all(map(CODES.accepts, value.values() if isinstance(value, dict) else [value])),
)
STRUCTURE = Kind("text, or a list of rows of true and false", _of(str, list))

FILE = {"file": TEXT, "header": TRUTH, "separator": TEXT, "encoding": TEXT, "sheet": TEXT}
TOP = {
    "format": WHOLE,
    "formula": NAMES,
    "weights": TEXT,
    "records": TABLE,
    "pedigree": TABLE,
    "relationships": TABLE,
    "random": TABLES,
    "residual": TABLE,
    "prior": TABLE,
    "covariances": TABLE,
    "index": TABLE,
    "fit": TABLE,
}
RECORDS = FILE | {"columns": NAMES, "missing": CODES_BY_COLUMN, "text": NAMES, "decimal": TEXT}
RELATIONSHIPS = {
    "pedigree": FILE | {"columns": NAMES, "missing": CODES, "inbreeding": TRUTH, "groups": CODES},
    "matrix": FILE | {"inverse": TRUTH, "decimal": TEXT},
    "elements": FILE | {"inverse": TRUTH, "decimal": TEXT},
    "genomic": FILE | {"frequencies": NUMBERS, "missing": CODES},
    "single-step": {"pedigree": TEXT, "genomic": TEXT, "blend": NUMBER, "tune": TRUTH},
}
RANDOM = {"column": NAMES, "relationship": TEXT, "name": TEXT, "traits": NAMES, "structure": STRUCTURE, "slopes": TEXT}
RESIDUAL = {"structure": STRUCTURE, "by": TEXT, "known": TEXT}
FIT = {
    "method": TEXT,
    "residual_from": TEXT,
    "traces": TEXT,
    "solver": TEXT,
    "threads": WHOLE,
    "memory": NUMBER,
    "seed": WHOLE,
    "max_iterations": WHOLE,
    "means": TABLE,
}


def read_model_file(path: Path) -> Table:
    """The settings, with every key known, of the right kind, and naming only what is stated."""
    settings, name = _parsed(path)
    _check_format(settings, name)
    for table, keys in (("records", RECORDS), ("residual", RESIDUAL), ("fit", FIT)):
        _check_keys(settings.get(table, {}), keys, f"in [{table}] of {name}")
    stated = _stated_relationships(settings, name)
    _check_terms(settings, stated, name)
    _require(settings, ["formula", "records"], f"in {name}")
    _require(settings["records"], ["file"], f"in [records] of {name}")
    if "covariances" in settings and "prior" in settings:
        raise InputError(f"{name} has [prior], to estimate from, and [covariances], to use as they are. Keep one.")
    return settings


def _parsed(path: Path) -> tuple[Table, str]:
    data, name = contents(path)
    try:
        with offering():
            return tomllib.loads(plain_text(data, name, None).decode()), name
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}. Text needs quotes, and paths / in place of \\.") from None


def _check_format(settings: Table, name: str) -> None:
    """A later format may have other keys, so it is named before any of them is."""
    stated = settings.get("format")
    if type(stated) is int and stated > FORMAT:
        raise InputError(f"{name} has format {stated}, and this mivque reads {FORMAT}. Upgrade mivque.")
    _check_keys(settings, TOP, f"in {name}")
    if stated != FORMAT:
        raise InputError(f"{name} must begin with the line: format = {FORMAT}")


def _check_keys(table: object, keys: dict[str, Kind], where: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"There must be a table {where}.")
    for key, value in table.items():
        if key not in keys:
            is_top_value = TOP.get(key) in (WHOLE, NAMES, TEXT)
            hint = " (it belongs above the first [table])" if is_top_value else ""
            raise unknown_name("key", key, keys, f" {where}{hint}")
        if not keys[key].accepts(value):
            raise InputError(f"The key {quoted(key)} {where} must be {keys[key].words}, not {quoted(value)}.")


def _require(table: Table, keys: list[str], where: str) -> None:
    for key in keys:
        if key not in table:
            raise InputError(f"The key {quoted(key)} is missing {where}. Add it.")


def _joined_keys(table: Table) -> list[str]:
    """The keys by which a relationship names others."""
    return ["pedigree", "genomic"] if table["type"] == "single-step" else []


def _stated_relationships(settings: Table, name: str) -> list[str]:
    """Check the table of each relationship, and return their names in order."""
    stated = []
    if "pedigree" in settings:
        _check_keys(settings["pedigree"], RELATIONSHIPS["pedigree"], f"in [pedigree] of {name}")
        _require(settings["pedigree"], ["file"], f"in [pedigree] of {name}")
        stated.append("pedigree")
    for relationship, table in settings.get("relationships", {}).items():
        where = f"in [relationships.{relationship}] of {name}"
        if relationship in stated or not isinstance(table, dict) or "type" not in table:
            raise InputError(f"A name of its own and a type are needed {where}: {', '.join(RELATIONSHIPS)}.")
        check_choice("type of relationship", table["type"], RELATIONSHIPS)
        _check_keys(table, {"type": TEXT} | RELATIONSHIPS[table["type"]], where)
        _require(table, _joined_keys(table) or ["file"], where)
        for key in _joined_keys(table):
            if table[key] not in stated:
                raise unknown_name("relationship", table[key], stated, f" {where}; state it above")
        stated.append(relationship)
    return stated


def _check_terms(settings: Table, stated: list[str], name: str) -> None:
    """Each term names a stated relationship, and each of those has a use."""
    used: set[str] = set()
    for number, term in enumerate(settings.get("random", []), 1):
        where = f"in [[random]] number {number} of {name}"
        _check_keys(term, RANDOM, where)
        _require(term, ["column"], where)
        if "relationship" in term:
            if term["relationship"] not in stated:
                raise unknown_name("relationship", term["relationship"], stated, f" in {name}")
            used.add(term["relationship"])
    for table in settings.get("relationships", {}).values():
        used.update(table[key] for key in _joined_keys(table))
    for relationship in stated:
        if relationship not in used:
            raise InputError(
                f'No term of {name} uses {quoted(relationship)}. Add relationship = "{relationship}" to a [[random]] '
                "table."
            )
