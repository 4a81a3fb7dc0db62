"""The report: one HTML page that needs no other file, no script and no network."""

import base64
import html
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from mivque._errors import MissingExtraError, import_extra, warn
from mivque._results import plots, summary
from mivque._results.evaluation import Evaluation
from mivque._results.fit import Fit
from mivque._results.summary import Section

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2329; background: white; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #c9d3da; margin-top: 2.2rem }
h3 { font-size: 1rem; margin-bottom: .4rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: .6rem }
th, td { padding: .15rem .6rem; text-align: right; white-space: nowrap }
tbody th { text-align: left; font-weight: normal; vertical-align: top }
thead { border-bottom: 1px solid #1c2329 }
tbody tr:nth-child(even) td { background: #f2f5f7 }
img { max-width: 100%; display: block; margin: 1rem 0 }
.cautions { background: #fff4dc; border-left: 4px solid #d98e04; padding: .1rem 1rem }
"""


def _image(draw: Callable[[], Any], description: str) -> str:
    try:
        matplotlib = import_extra("matplotlib", "report", "The report was written without its plots. Drawing them")
    except MissingExtraError as error:
        warn(str(error))
        return f"<p>No plot of {description}: matplotlib was not installed.</p>"
    # The browser sets the text, so letters that matplotlib's own font lacks still show.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mivque"}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        draw().savefig(buffer := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def _estimates(fit: Fit) -> list[str]:
    table = fit.components.set_index(["term", "row", "column"])
    table["95% from"] = table["estimate"] - plots.Z * table["se"]
    table["to"] = table["estimate"] + plots.Z * table["se"]
    parts = [_image(fit.plot, "the variances")]
    if fit._design.genetic_term:
        parts.append(_image(partial(fit.plot, "heritability"), "the heritabilities"))
    if any(len(matrix) > 1 for matrix in fit.covariances.values()):
        parts.append(_image(partial(fit.plot, "correlations"), "the correlations"))
    intervals = Section("All components, with 95% intervals", table=table)
    parts += [summary.as_html([*summary.estimate_sections(fit), intervals]), "<h2>Convergence</h2>"]
    if fit.history.empty:
        return [*parts, "<p>This method solves one set of equations, and has no rounds.</p>"]
    return [*parts, _image(partial(fit.plot, "convergence"), "the rounds")]


def _top_animals(evaluation: Evaluation, index: Any) -> list[str]:
    name = evaluation._design.main_term
    parts = evaluation.random[name], evaluation.pev(), evaluation.reliability()
    tables = {} if index is None else {"Highest on the index": evaluation.index(index)}
    for trait in parts[0].columns[: plots.MOST_PANELS]:
        tables[f"Highest for {trait}"] = pd.concat([part[trait] for part in parts], axis=1)
    blocks = []
    for title, table in tables.items():
        best = table.set_axis(["value", "se", "reliability"], axis=1).nlargest(plots.TOP, "value")
        best = best.assign(se=np.sqrt(best["se"])).round({"reliability": 3})
        blocks.append(f"<div>{summary.as_html([Section(title, table=best)])}</div>")
    return [
        f"<h2>Highest predictions of {html.escape(name)}</h2>",
        _image(partial(evaluation.plot, "top"), "the highest predictions"),
        f'<div style="display: flex; flex-wrap: wrap; gap: 0 1.5rem">{"".join(blocks)}</div>',
    ]


def report_page(fit: Fit | None, evaluation: Evaluation, index: Any) -> str:
    design = evaluation._design
    title = html.escape(f"Genetic evaluation of {', '.join(design.traits[:8])}" + ", ..." * (len(design.traits) > 8))
    stated = [Section(f"Stated covariances of {name}", table=matrix) for name, matrix in evaluation.covariances.items()]
    parts = [f"<h1>{title}</h1>", summary.as_html([summary.overview(fit)] if fit else stated)]
    if cautions := (fit.cautions if fit else evaluation._notes.cautions) + evaluation.cautions:
        parts.append(f'<div class="cautions">{summary.as_html([Section("Cautions", cautions)])}</div>')
    parts += ["<h2>Data</h2>", summary.as_html(summary.data_sections(design, evaluation._notes))]
    if len(design.traits) > 1:
        parts.append(_image(partial(plots.plot_patterns, design), "the patterns of missing records"))
    if fit is not None:
        parts += ["<h2>Estimates</h2>", *_estimates(fit)]
    parts += ["<h2>Residuals</h2>", _image(evaluation.plot, "residuals against fitted values")]
    if design.terms:
        parts += _top_animals(evaluation, index)
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    body = "\n".join([f"<style>{STYLE}</style></head><body>", *parts, f"<p>mivque {version('mivque')}</p>"])
    return f'<!doctype html>\n<html lang="en"><head>{head}{body}\n</body></html>\n'
