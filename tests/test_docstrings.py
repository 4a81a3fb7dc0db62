"""Everything public is documented, the docstrings' examples run, and the API reference is made from them."""

import doctest
import inspect

import numpy as np
import pandas as pd
import pytest

import mivque
from tools import api_reference

ENTRIES = api_reference.all_entries()
WITH_EXAMPLES = [entry for entry in ENTRIES if ">>>" in entry.docstring]
MAIN = "read_records read_pedigree Pedigree Relationship genomic_relationship single_step simulate Model Model.fit"
MAIN += " Model.blup Random Fit Fit.heritability Evaluation plan"


def name_of(entry):
    return entry.name


def items(entry, *kinds):
    return [item for section in entry.sections() if section.kind.value in kinds for item in section.value]


def described(entry, *kinds):
    return {item.name.lstrip("*") for item in items(entry, *kinds) if item.description}


def test_only_the_listed_names_are_public():
    assert sorted(name for name in dir(mivque) if not name.startswith("_")) == sorted(mivque.__all__)


@pytest.mark.parametrize("entry", ENTRIES, ids=name_of)
def test_a_docstring_gives_the_parameters_and_the_result(entry):
    assert entry.docstring
    assert entry.sections()[0].kind.value == "text"
    signature = entry.signature()
    if signature is None:
        return
    parameters = described(entry, "parameters", "other parameters")
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        assert parameters >= set(signature.parameters)
    else:
        assert parameters == set(signature.parameters)
    if not inspect.isclass(entry.value) and signature.return_annotation not in (None, "None"):
        assert items(entry, "returns")


def test_every_attribute_is_documented(public_objects):
    """It is a method or property, or its class lists it under Attributes or keeps it from the Parameters."""
    assert {name for name in mivque.__all__ if inspect.isclass(getattr(mivque, name))} == set(public_objects)
    undocumented = []
    for name, instance in public_objects.items():
        bases = [base for base in public_objects if isinstance(instance, getattr(mivque, base))]
        known = set(dir(Exception))
        for entry in map(api_reference.public_entry, bases):
            known |= described(entry, "attributes", "parameters")
            known |= {member.name.partition(".")[2] for member in entry.members()}
        undocumented += [f"{name}.{member}" for member in dir(instance) if member[0] != "_" and member not in known]
    assert not undocumented


def test_the_main_names_have_examples():
    assert not set(MAIN.split()) - set(map(name_of, WITH_EXAMPLES))


@pytest.mark.parametrize("entry", WITH_EXAMPLES, ids=name_of)
def test_an_example_runs(entry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"mivque": mivque, "np": np, "pd": pd}
    examples = doctest.DocTestParser().get_doctest(entry.docstring, names, entry.name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(examples, out=report.append).failed, "".join(report)


def test_the_reference_is_up_to_date():
    is_current = api_reference.PAGE.read_text(encoding="utf-8") == api_reference.page()
    assert is_current, "A docstring has changed. Run `make manual`."
