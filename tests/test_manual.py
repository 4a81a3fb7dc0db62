"""The manual's examples run, its links lead somewhere, and it names everything that is public."""

import re
import shlex
from pathlib import Path

import pytest

import mivque
from mivque._cli import model_file
from mivque._cli.main import main
from mivque._estimators.methods import METHODS

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLE = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [path for path in PAGES if EXAMPLE.search(PAGES[path])], ids=lambda path: path.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in EXAMPLE.findall(PAGES[page]):
        if language == "python":
            exec(code, names)
            assert "fit" not in names or names["fit"].converged
        elif language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, encoding="utf-8")
        else:
            for program, *words in map(shlex.split, code.replace("\\\n", "").splitlines()):
                assert program != "mivque" or main(words) == 0
    assert "estimate" in capsys.readouterr().out


def test_links_lead_to_pages_and_headings():
    for page, text in PAGES.items():
        for file, heading in re.findall(r"]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists(), f"{page.name} links to {file}"
            assert not heading or f"# {heading.replace('-', ' ')}\n" in PAGES[target].lower().replace("-", " ")


def undocumented(names, page):
    return [name for name in names if not re.search(rf"`[\[\"]*{name}\b", PAGES[ROOT / "docs" / page])]


def test_only_documented_names_are_public():
    assert sorted(name for name in dir(mivque) if not name.startswith("_")) == sorted(mivque.__all__)
    for name in mivque.__all__:
        members = dir(getattr(mivque, name)) if name[0].isupper() and not name.endswith(("Error", "Warning")) else []
        assert not undocumented([own for own in [name, *members] if not own.startswith("_")], "api.md")


def test_every_method_and_key_is_documented():
    assert not undocumented(METHODS, "methods.md")
    tables = [model_file.TOP, model_file.RECORDS, model_file.RANDOM, model_file.RESIDUAL, model_file.FIT]
    assert not undocumented({key for keys in [*tables, *model_file.RELATIONSHIPS.values()] for key in keys}, "files.md")
