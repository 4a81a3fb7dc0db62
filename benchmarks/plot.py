"""The figure of the performance page."""

import matplotlib
from matplotlib.figure import Figure


def growth(runs, path):
    """Time beside the factor's flops, and memory beside its size. `runs` maps a count of animals to a run."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = zip(figure.subplots(1, 2), ("yardsticks", "gib"), ("factor_yardsticks", "factor_gib"), strict=True)
    names = [("Time (yardsticks)", "one factorisation's flops"), ("Peak memory (GiB)", "one factor")]
    for (panel, whole, factor), (title, label) in zip(panels, names, strict=True):
        panel.loglog(list(runs), [run[whole] for run in runs.values()], "o-", color="#1f6f9f", label="the whole fit")
        panel.loglog(list(runs), [run[factor] for run in runs.values()], "s--", color="#888888", label=label)
        panel.set(title=title, xlabel="animals, with three traits")
        panel.grid(alpha=0.25)
        panel.legend(frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mivque"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
