"""One look for every figure. The colours, by Okabe, Ito and Tol, suit colour-blind readers."""

import matplotlib as mpl
from cycler import cycler

METHOD_COLOURS = {
    "NS": "#E69F00",
    "NS*": "#882255",
    "ANS-SMC": "#56B4E9",
    "NS-SMC": "#0072B2",
    "ATA-SMC": "#CC79A7",
    "TA-SMC": "#009E73",
}
TRUTH = "#222222"


def use_style() -> None:
    cycle = [METHOD_COLOURS[m] for m in ("NS-SMC", "NS", "TA-SMC", "NS*", "ATA-SMC", "ANS-SMC")]
    mpl.rcParams.update(
        {
            "axes.axisbelow": True,
            "axes.grid": True,
            "axes.prop_cycle": cycler(color=cycle),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlesize": 11,
            "figure.constrained_layout.use": True,
            "figure.dpi": 100,
            "figure.figsize": (7, 3.6),
            "font.size": 10,
            "grid.color": "#E8E8E8",
            "grid.linewidth": 0.6,
            "legend.fontsize": 9,
            "legend.frameon": False,
            "lines.linewidth": 1.6,
            "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        }
    )
