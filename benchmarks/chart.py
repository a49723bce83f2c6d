"""The README's chart: for every case, how many times as fast as each kind of peer."""

from benchmarks.suite import OURS

GROUPS = [
    (
        "eigenpairs, SVD",
        "eigsh, LOBPCG, PRIMME, svds",
        lambda j: j.over_rivals("pairs") | j.over_rivals("triplets"),
    ),
    (
        "Newton systems",
        "loops on SciPy and PyAMG",
        lambda j: j.over_rivals("system") | j.over_rivals("field"),
    ),
    ("manifold costs", "Pymanopt", lambda j: j.over_toolbox()),
]
WIN, LOSS = "#1f6fb2", "#c2452d"


def draw(judge, path):
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    groups = [(title, peers, figures) for title, peers, read in GROUPS if (figures := read(judge))]
    if not groups:
        raise SystemExit(f"There is nothing to draw: no case was measured for both {OURS!r} and a peer.")
    rows = max(len(figures) for *_, figures in groups)
    chart = Figure(figsize=(3.7 * len(groups), 1.3 + 0.15 * rows), layout="constrained")
    for axes, (title, peers, figures) in zip(
        chart.subplots(1, len(groups), squeeze=False)[0], groups, strict=True
    ):
        ranked = sorted(figures.items(), key=lambda item: -item[1].value)
        for row, (_, figure) in enumerate(ranked):
            colour = WIN if figure.value >= 1 else LOSS
            axes.plot([1, figure.value], [row, row], color=colour, linewidth=1)
            axes.plot(figure.value, row, ">" if figure.bound else "o", color=colour, markersize=4)
        names = [name.removeprefix("system-").removeprefix("pairs-") for name, _ in ranked]
        axes.set_yticks(range(len(names)), names, fontsize=7)
        axes.set(xscale="log", ylim=(len(names) - 0.4, -0.6))
        ticks = [t for t in (0.25, 0.5, 1, 2, 4, 8, 16, 32, 64) if t < 2 * max(ranked[0][1].value, 1)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks], fontsize=8)
        axes.minorticks_off()
        axes.axvline(1, color="black", linewidth=0.6)
        axes.set_title(f"{title}\nagainst {peers}", fontsize=9)
        axes.spines[["top", "right"]].set_visible(False)
    chart.supxlabel("times as fast as the best peer, set-up included (▸: the peer was cut off)", fontsize=9)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "chart"}):
        chart.savefig(path, metadata={"Date": None} if str(path).endswith(".svg") else None)
