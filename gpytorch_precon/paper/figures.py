"""Each figure, drawn from the numbers that are saved beside it."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .runs import MAX_COND

_COLOURS = {"baseline": "tab:red", "rescaling": "tab:blue", "preconditioning": "tab:green"}


def _panels(
    rows: int, columns: int, width: float = 4.6, height: float = 3.5
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, height * rows), dpi=120, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_one_dimension(data: dict[str, Any]) -> Figure:
    figure, panels = _panels(1, 2)
    for axes, (name, model) in zip(panels, data["models"].items(), strict=True):
        mean, band = np.array(model["mean"]), 2 * np.array(model["deviation"])
        axes.plot(data["x"], data["truth"], "k", label="$f(x)$")
        axes.plot(data["x"], mean, "g", label=r"$\mu_f$")
        axes.fill_between(
            data["x"], mean - band, mean + band, color="g", alpha=0.2, label=r"$\pm 2\sigma_f$"
        )
        axes.plot(data["train_x"], data["train_y"], "rs", label="evaluations")
        axes.set(title=name, xlabel="$x$", ylabel="$f$", ylim=(-3, 3))
        axes.legend(loc="upper center", ncols=4, fontsize=8)
    symbols = {"beta": r"\beta", "variance": r"\sigma_K^2", "gamma": r"\gamma"}
    figure.suptitle(", ".join(f"${symbol}$ = {data[key]:.3f}" for key, symbol in symbols.items()))
    return figure


def draw_correlations(data: dict[str, Any]) -> Figure:
    figure, (line, plane) = _panels(1, 2)
    for key, label in (
        ("value_value", "$k$"),
        ("slope_value", r"$\partial k / \partial \tilde r$"),
        ("slope_slope", r"$-\partial^2 k / \partial \tilde r^2$"),
    ):
        line.plot(data["r"], data[key], label=label)
    line.set(title="Correlations in one dimension", xlabel=r"$\tilde r$", ylabel="correlation")
    line.grid(alpha=0.3)
    line.legend()
    filled = plane.contourf(
        data["r"], data["r"], data["two_directions"], np.linspace(-0.4, 0.4, 16), cmap="RdBu_r"
    )
    figure.colorbar(filled, label="correlation", ticks=np.linspace(-0.4, 0.4, 5))
    title = r"$\partial f(x)/\partial \tilde x_1$ with $\partial f(y)/\partial \tilde x_2$"
    plane.set(title=title, xlabel=r"$\tilde r_1$", ylabel=r"$\tilde r_2$")
    return figure


def draw_maps(kernel: str, maps: dict[str, dict[str, Any]]) -> Figure:
    figure, panels = _panels(2, 2, width=4.4, height=3.7)
    colours, limit = colormaps["viridis"].with_extremes(over="red"), np.log10(MAX_COND)
    for axes, (method, data) in zip(panels, maps.items(), strict=True):
        gamma, levels = data["gamma"], np.linspace(0, limit, 11)
        filled = axes.contourf(
            gamma, gamma, np.log10(data["condition"]).clip(0), levels, cmap=colours, extend="max"
        )
        axes.plot(*data["likelihood_maximum"], "w*", markersize=16, markeredgecolor="k")
        units = " (rescaled inputs)" if method == "rescaling" else ""
        axes.set(
            xscale="log", yscale="log", xlabel=rf"$\gamma_1${units}", ylabel=rf"$\gamma_2${units}"
        )
        axes.set_title(rf"{method.capitalize()}, $\eta$ = {data['nugget']:.1e}")
    figure.colorbar(filled, ax=panels, label=r"$\log_{10} \kappa$ (red: over the limit)", aspect=35)
    figure.suptitle(f"Condition numbers for the {kernel} kernel. Star: the likelihood's maximum")
    return figure


def _draw_run(axes: Axes, optimality: list[float], **style: Any) -> None:
    lowest = np.minimum.accumulate(optimality)
    axes.semilogy(np.arange(1, len(lowest) + 1), lowest, **style)
    axes.set(xlabel="evaluations", ylabel="lowest gradient norm")
    axes.grid(alpha=0.3)


def draw_convergence(records: list[dict[str, Any]]) -> Figure:
    dims = sorted({len(run["start"]) for run in records})
    columns = min(2, len(dims))
    figure, panels = _panels(-(-len(dims) // columns), columns, height=3.1)
    for axes in panels[len(dims) :]:
        axes.remove()
    for run in records:
        axes = panels[dims.index(len(run["start"]))]
        _draw_run(axes, run["optimality"], color=_COLOURS[run["method"]], linewidth=1.1)
        axes.set(title=f"Rosenbrock, $d$ = {len(run['start'])}", ylim=(1e-14, 1e6))
    handles = [Line2D([], [], color=colour, label=method) for method, colour in _COLOURS.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=3)
    return figure


def draw_one_run(record: dict[str, Any], method: str, d: int, max_cond: float) -> Figure:
    figure, (descent, conditioning) = _panels(1, 2)
    _draw_run(descent, record["optimality"], color="tab:green", marker=".")
    descent.set_title(f"Rosenbrock, $d$ = {d}, {method}")
    last = len(record["optimality"])
    conditioning.semilogy(
        range(last - len(record["conditions"]) + 1, last + 1), record["conditions"], "."
    )
    conditioning.axhline(max_cond, color="red", label="max_cond")
    conditioning.set(
        xlabel="evaluations", ylabel="condition number", title="The matrix that is factorized"
    )
    conditioning.legend(loc="lower right")
    return figure


def draw_nugget_bounds(data: dict[str, Any]) -> Figure:
    figure, (axes,) = _panels(1, 1, width=6, height=4)
    for name, bound in data["bounds"].items():
        axes.loglog(data["d"], bound, label=f"{name} bound")
    for (name, found), marker in zip(data["largest_eigenvalue"].items(), "o+x", strict=True):
        axes.loglog(
            data["d"],
            found,
            "k" + marker,
            fillstyle="none",
            markersize=8,
            label=f"largest found, {name}",
        )
    axes.set(xlabel="$d$", ylabel=r"$\lambda_{\max}$ of the correlation matrix")
    axes.set_title(f"The nugget rules at $n$ = {data['n']} points")
    axes.legend()
    return figure
