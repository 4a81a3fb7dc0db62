"""Run the manual's examples, and renew the output that its pages quote. `make manual` runs this.

A page's `python`, `sh` and `toml` blocks run in order, in one folder. An `output` block quotes whole paragraphs
of what the last of them printed.
"""

import contextlib
import difflib
import io
import re
import shlex
import tempfile
import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import mivque
from mivque._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")
RELATIVE_ERROR = Decimal("1e-3")  # sampled standard errors differ about so much between libraries


def commands(script: str) -> list[list[str]]:
    """The arguments of each `mivque` command in a shell block. Other programs are not run."""
    lines = map(shlex.split, script.replace("\\\n", "").splitlines())
    return [words[1:] for words in lines if words[:1] == ["mivque"]]


def run(language: str, code: str, names: dict[str, Any]) -> str:
    """Run one block in the current folder, and return what it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if language == "python":
            exec(code, names)
        elif language == "toml":
            file_name = code.splitlines()[0].removeprefix("# ")
            Path(file_name).write_text(code, encoding="utf-8")
        else:
            for words in commands(code):
                if status := main(words):
                    raise RuntimeError(f"mivque {shlex.join(words)} ended with status {status}.")
    return printed.getvalue()


def paragraphs(text: str) -> list[str]:
    return re.sub(r" +\n", "\n", text).strip("\n").split("\n\n")


def _is_close(quoted: Decimal, printed: Decimal) -> bool:
    last_digit = Decimal(1).scaleb(min(int(quoted.as_tuple().exponent), int(printed.as_tuple().exponent)))
    return abs(quoted - printed) <= max(last_digit, RELATIVE_ERROR * abs(quoted))


def agree(quoted: str, printed: str) -> bool:
    """Whether two texts differ only in spacing, and in the last digits of their decimals."""
    ours = NUMBER.split(quoted)
    theirs = NUMBER.split(printed)
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    return all(map(_is_close, map(Decimal, ours[1::2]), map(Decimal, theirs[1::2])))


def _as_printed(quoted: str, printed: list[str]) -> str:
    """The quotation if it is still true, or else the paragraph that is most like it."""
    if any(agree(quoted, paragraph) for paragraph in printed):
        return quoted

    def likeness(paragraph: str) -> float:
        of_titles = difflib.SequenceMatcher(None, quoted.partition("\n")[0], paragraph.partition("\n")[0]).ratio()
        return of_titles + difflib.SequenceMatcher(None, quoted.split(), paragraph.split()).ratio()

    return max(printed, key=likeness)


def renewed(page: str) -> str:
    """Run a page's examples in the current folder, and return it with true output."""
    names: dict[str, Any] = {}
    printed: list[str] = []

    def visit(block: re.Match[str]) -> str:
        language, text = block.groups()
        if language == "output":
            quotations = "\n\n".join(_as_printed(quoted, printed) for quoted in paragraphs(text))
            return f"```output\n{quotations}\n```"
        printed[:] = paragraphs(run(language, text, names))
        if "fit" in names and not names["fit"].converged:
            raise RuntimeError(f"This example's fit did not converge:\n{text}")
        return block[0]

    return BLOCK.sub(visit, page)


@contextlib.contextmanager
def empty_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield Path(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mivque.MivqueWarning)
    for path in PAGES:
        page = path.read_text(encoding="utf-8")
        if "```output" in page:
            with empty_folder():
                path.write_text(renewed(page), encoding="utf-8")
