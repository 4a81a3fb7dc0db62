"""The manual's examples run and print what it quotes, its links lead somewhere, and what it names exists."""

import json
import pkgutil
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mivque
from mivque._cli import model_file
from mivque._cli.main import main
from mivque._estimators.methods import METHODS
from tools import examples

ROOT = examples.ROOT
PAGES = {path: path.read_text(encoding="utf-8") for path in examples.PAGES}
README = PAGES[ROOT / "README.md"]


@pytest.mark.parametrize("path", [path for path in PAGES if examples.BLOCK.search(PAGES[path])], ids=lambda p: p.name)
def test_the_examples_run_and_print_what_is_quoted(path, quick_folder):
    assert examples.renewed(PAGES[path]) == PAGES[path], "Run `make manual`, and check the text beside the output."


@pytest.mark.parametrize(
    ("printed", "is_true"),
    [("h2  0.26888 (0.05)", True), ("h2 0.26887 (0.06)", True), ("h2 0.27 (0.05)", False), ("r 0.26887 (0.05)", False)],
)
def test_only_the_last_digits_of_a_quotation_may_differ(printed, is_true, quick_folder):
    page = f"```python\nprint({printed!r})\n```\n```output\nh2 0.26887 (0.05)\n```"
    assert (examples.renewed(page) == page) == is_true


def test_the_readmes_command_is_right_on_a_selected_population(quick_folder):
    heritability = 0.1
    genetic = np.diag([heritability, 0.3, 0.3])
    population = mivque.simulate(6400, 3, genetic=genetic, residual=np.eye(3) - genetic, selection="phenotype", seed=1)
    Path("herd").mkdir()
    population.records.to_csv("herd/demo_records.csv", index=False)
    population.pedigree.to_csv("herd/demo_pedigree.csv", index=False)

    script = next(code for language, code in examples.BLOCK.findall(README) if language == "sh")
    assert main(examples.commands(script)[-1]) == 0
    summary = json.loads(Path("results/summary.json").read_text(encoding="utf-8"))
    assert summary["method"] == "mivque"
    assert ["selection" in caution for caution in summary["cautions"]] == [True]

    estimates = pd.read_csv("results/components.csv")
    truth = np.concatenate([matrix.to_numpy()[np.triu_indices(3)] for matrix in population.covariances.values()])
    assert (abs(estimates["estimate"] - truth) < 3 * estimates["se"]).all()
    first = summary["heritability"][0]
    assert first["estimate"] == pytest.approx(heritability, abs=2 * first["se"])

    # The population is a real trial: one round from the usual prior is far out.
    animal = mivque.Random("animal", mivque.Pedigree(population.pedigree))
    one_round = mivque.Model("t1 ~ group + sex", population.records, [animal]).fit({"animal": 1, "residual": 2})
    assert one_round.heritability(level=0.99).loc["t1", "lower"] > heritability


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_pages_and_headings():
    for page, text in PAGES.items():
        for file, heading in re.findall(r"]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists(), f"{page.name} links to {file}"
            assert not heading or heading in anchors(PAGES[target]), f"{page.name} links to {file}#{heading}"


def test_every_page_is_in_both_tables_of_contents():
    for name in {path.name for path in PAGES} - {"README.md", "index.md"}:
        assert f"](docs/{name})" in README
        assert f"]({name})" in PAGES[ROOT / "docs" / "index.md"]


def test_the_equations_lead_to_functions_that_exist():
    page = PAGES[ROOT / "docs" / "equations.md"]
    names = re.findall(r"`([\w.]+)`", page)
    assert len(names) > 50
    for name in names:
        assert pkgutil.resolve_name(f"mivque.{name}")
    assert set(re.findall(r'`"([\w-]+)"`', page)) == set(METHODS) - {"mivque", "reml"}


def undocumented(names, page):
    return [name for name in names if not re.search(rf"`[\[\"]*{name}\b", PAGES[ROOT / "docs" / page])]


def test_every_method_and_key_is_documented():
    assert not undocumented(METHODS, "methods.md")
    tables = [model_file.TOP, model_file.RECORDS, model_file.RANDOM, model_file.RESIDUAL, model_file.FIT]
    assert not undocumented({key for keys in [*tables, *model_file.RELATIONSHIPS.values()] for key in keys}, "files.md")
