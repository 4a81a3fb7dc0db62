"""The TOML model file: its keys, and their checking."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mivque._errors import InputError, check_choice, quoted, unknown_name
from mivque._io.decoding import plain_text
from mivque._io.tables import contents

FORMAT = 1


class Kind(NamedTuple):
    """What a value may be, with the words that an error uses for it."""

    words: str
    accepts: Callable[[Any], bool]


def _of(*types: type) -> Callable[[Any], bool]:
    return lambda value: type(value) in types


def _one_or_more(*types: type) -> Callable[[Any], bool]:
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
    "format": WHOLE, "formula": NAMES, "weights": TEXT, "records": TABLE, "pedigree": TABLE, "relationships": TABLE,
    "random": TABLES, "residual": TABLE, "prior": TABLE, "covariances": TABLE, "index": TABLE, "fit": TABLE,
}  # fmt: skip
RECORDS = FILE | {"columns": NAMES, "missing": CODES_BY_COLUMN, "text": NAMES, "decimal": TEXT}
RELATIONSHIPS = {
    "pedigree": FILE | {"columns": NAMES, "missing": CODES, "inbreeding": TRUTH, "groups": CODES},
    "matrix": FILE | {"inverse": TRUTH, "decimal": TEXT},
    "elements": FILE | {"inverse": TRUTH, "decimal": TEXT},
    "genomic": {"file": TEXT, "frequencies": NUMBERS, "missing": NUMBERS},
    "single-step": {"pedigree": TEXT, "genomic": TEXT, "blend": NUMBER, "tune": TRUTH},
}
RANDOM = {"column": NAMES, "relationship": TEXT, "name": TEXT, "traits": NAMES, "structure": STRUCTURE, "slopes": TEXT}
RESIDUAL = {"structure": STRUCTURE, "by": TEXT, "known": TEXT}
FIT = {
    "method": TEXT, "residual_from": TEXT, "traces": TEXT, "solver": TEXT, "threads": WHOLE, "memory": NUMBER,
    "seed": WHOLE, "max_iterations": WHOLE, "means": TABLE,
}  # fmt: skip


def _check(table: Any, keys: dict[str, Kind], where: str, *required: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"There must be a table {where}.")
    for key, value in table.items():
        if key not in keys:
            above = " (it belongs above the first [table])" if TOP.get(key) in (WHOLE, NAMES, TEXT) else ""
            raise unknown_name("key", key, keys, f" {where}{above}")
        if not keys[key].accepts(value):
            raise InputError(f"The key {quoted(key)} {where} must be {keys[key].words}, not {quoted(value)}.")
    for key in required:
        if key not in table:
            raise InputError(f"The key {quoted(key)} is missing {where}. Add it.")


def _check_relationships(settings: dict[str, Any], name: str) -> None:
    known, used = ["pedigree"] * ("pedigree" in settings), set()
    if known:
        _check(settings["pedigree"], RELATIONSHIPS["pedigree"], f"in [pedigree] of {name}", "file")
    for own, table in settings.get("relationships", {}).items():
        where = f"in [relationships.{own}] of {name}"
        if own in known or not isinstance(table, dict) or "type" not in table:
            raise InputError(f"A name of its own and a type are needed {where}: {', '.join(RELATIONSHIPS)}.")
        check_choice("type of relationship", table["type"], RELATIONSHIPS)
        parts = ["pedigree", "genomic"] if table["type"] == "single-step" else []
        _check(table, {"type": TEXT} | RELATIONSHIPS[table["type"]], where, *(parts or ["file"]))
        for part in parts:
            if table[part] not in known:
                raise unknown_name("relationship", table[part], known, f" {where}; state it above")
            used.add(table[part])
        known.append(own)
    for number, term in enumerate(settings.get("random", []), 1):
        _check(term, RANDOM, f"in [[random]] number {number} of {name}", "column")
        if "relationship" in term and term["relationship"] not in known:
            raise unknown_name("relationship", term["relationship"], known, f" in {name}")
        used.add(term.get("relationship"))
    for own in set(known) - used:
        raise InputError(f'No term of {name} uses {quoted(own)}. Add relationship = "{own}" to a [[random]] table.')


def read_model_file(path: Path) -> dict[str, Any]:
    data, name = contents(path)
    try:
        settings = tomllib.loads(plain_text(data, name, None).decode())
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}. Text needs quotes, and paths / in place of \\.") from None
    if settings.get("format") != FORMAT:
        if type(settings.get("format")) is int and settings["format"] > FORMAT:
            raise InputError(f"{name} has format {settings['format']}, and this mivque reads {FORMAT}. Upgrade mivque.")
        _check(settings, TOP, f"in {name}")
        raise InputError(f"{name} must begin with the line: format = {FORMAT}")
    _check(settings, TOP, f"in {name}")
    for table, keys in (("records", RECORDS), ("residual", RESIDUAL), ("fit", FIT)):
        _check(settings.get(table, {}), keys, f"in [{table}] of {name}")
    _check_relationships(settings, name)
    _check(settings, TOP, f"in {name}", "formula", "records")
    _check(settings["records"], RECORDS, f"in [records] of {name}", "file")
    if "covariances" in settings and "prior" in settings:
        raise InputError(f"{name} has [prior], to estimate from, and [covariances], to use as they are. Keep one.")
    return settings
