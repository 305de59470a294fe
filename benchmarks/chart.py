"""Draws the headline ratios as one bar chart."""

import matplotlib
from matplotlib.figure import Figure
from matplotlib.patches import Patch

# The background is transparent, so each colour is a mid-tone that shows on white and on black.
INK = "#787f88"
COLOURS = {"futuretask": "#2f81f7", "aiomisc": "#d08a2e", "anyio": "#8c959f"}
STYLE = {
    "font.size": 11,
    "text.color": INK,
    "axes.edgecolor": INK,
    "axes.labelcolor": INK,
    "xtick.color": INK,
    "ytick.color": INK,
    "svg.hashsalt": "futuretask",  # The same figures then give the same file.
}
GAP = 1.2  # Between two groups, in bars.


@matplotlib.rc_context(STYLE)
def draw(headlines, machine, path):
    bars = sum(len(headline.ratios) + GAP for headline in headlines)
    figure = Figure(figsize=(8.5, 1.6 + 0.2 * bars), layout="constrained")
    axes = figure.subplots()

    top, middles = 0, []
    for headline in headlines:
        for row, (name, ratio) in enumerate(headline.ratios.items()):
            bar = axes.barh(top + row, ratio, height=0.9, color=COLOURS[name])
            weight = "bold" if name == "futuretask" else "normal"
            label = f"{ratio:.1f}\N{MULTIPLICATION SIGN}"
            axes.bar_label(bar, [label], padding=4, fontsize=10, fontweight=weight)
        middles.append(top + (len(headline.ratios) - 1) / 2)
        top += len(headline.ratios) + GAP

    axes.set_yticks(middles, [headline.workload.replace("`", "") for headline in headlines])
    axes.set_ylim(top - GAP, -1)
    axes.margins(x=0.1)
    axes.tick_params(left=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"Ratio to the standard library's pool. Longer is faster.\n{machine}")
    stdlib = axes.axvline(1, color=INK, linestyle=":", zorder=0, label="standard library")
    names = [name for name in COLOURS if any(name in headline.ratios for headline in headlines)]
    figure.legend(
        handles=[*(Patch(color=COLOURS[name], label=name) for name in names), stdlib],
        title="Calls a second, with a trivial function on 4 threads",
        title_fontproperties={"size": 13, "weight": "bold"},
        loc="outside upper center",
        ncols=len(names) + 1,
        frameon=False,
    )
    figure.savefig(path, transparent=True, metadata={"Date": None, "Creator": None})
