"""Plots of results. They need Matplotlib, which the extra ``plot`` installs."""

import numpy as np

from . import CrossValidation, LinearModel, Selection, Stability
from ._api.arguments.options import whole_number
from ._api.resampling.cross_result import curve_of
from ._api.results.text import printable
from ._api.results.variables import held, input_columns, response_names, variables
from ._api.selection import keyed
from ._api.selection.size_reports import is_one_of_each
from ._api.tables.keys import shown
from ._arrays import to_numpy

try:
    from matplotlib.axes import Axes
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
    from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter
except ImportError as error:
    raise ImportError("xpreg.plot needs Matplotlib: pip install 'xpreg[plot]'") from error

__all__ = ["errors", "inclusion", "path", "residuals", "sizes", "timeline"]

_NAMED_MOVES = 40
_LABEL_LENGTH = 32
_NAMED_ROWS = 3
_NAMED_THRESHOLDS = 8
_FEW_POINTS = 2000


def path(result: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot the residual sum of squares after each move of one search.

    Parameters
    ----------
    result : Selection
        One problem, searched with ``trace=True``. Up to 40 moves are labelled with their variables.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xpreg
    >>> X = {"dose": [1, 2, 3, 4, 5, 6], "age": [31, 45, 28, 52, 39, 33]}
    >>> result = xpreg.stepwise(X, [2.1, 3.9, 6.0, 8.1, 9.8, 12.2], trace=True)
    >>> [label.get_text() for label in xpreg.plot.path(result).get_xticklabels()]
    ['+ dose']
    """
    if not isinstance(result, Selection):
        raise TypeError(f"result must be a Selection, but it is a {type(result).__name__}")
    if result.path is None:
        raise ValueError("the result has no path; search with trace=True")
    if result.status.ndim:
        raise ValueError(
            f"a path belongs to one problem, not to a batch of shape {tuple(result.status.shape)}; "
            "pass result[i]"
        )
    if not to_numpy(result.ok):
        raise ValueError(f"the problem failed, so it has no path: {result!r}")
    direction = to_numpy(result.path.direction)
    moved = direction != 0
    direction, rss = direction[moved], to_numpy(result.path.rss)[moved]
    step = np.arange(1, len(rss) + 1)

    if ax is None:
        ax = _new_axes(6.4 if len(step) > _NAMED_MOVES else max(6.4, 0.25 * len(step)), 4.2)
    ax.plot(step, rss, color="0.6", zorder=1)
    for way, marker, colour, name in ((1, "^", "C0", "added"), (-1, "v", "C1", "dropped")):
        if (these := direction == way).any():
            ax.plot(step[these], rss[these], marker, color=colour, label=name)
    response = response_names(result)
    of = "" if response is None else f" of {_label(response.item())}"
    ax.set(xlabel="move", ylabel=f"residual sum of squares{of}")
    if not len(step):
        ax.text(0.5, 0.5, "The search made no move.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax

    ax.legend()
    ax.set_xlim(0.5, len(step) + 0.5)
    if 0 < 20 * rss.min() < rss.max():
        ax.set_yscale("log")
    if len(step) > _NAMED_MOVES:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return ax
    found = variables(result)
    labels = [
        ("+ " if way > 0 else "\N{MINUS SIGN} ") + _label(found[j].name)
        for j, way in zip(to_numpy(result.path.variable)[moved], direction, strict=True)
    ]
    slant = 45 if len(step) <= 12 else 90
    ax.set_xticks(step, labels, rotation=slant, ha="right", va="center", rotation_mode="anchor")
    return ax


def sizes(result: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot AIC and BIC against the size of the model, with a ring around the least of each.

    Parameters
    ----------
    result : Selection
        One problem, searched with ``size="each"``. Sizes that failed are left out. A perfect
        fit, whose criteria are minus infinity, is marked on the lower edge.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xpreg
    >>> X = {"dose": [1, 2, 3, 4, 5, 6], "age": [31, 45, 28, 52, 39, 33]}
    >>> result = xpreg.stepwise(X, [2.1, 3.9, 6.0, 8.1, 9.8, 12.2], size="each")
    >>> [text.get_text() for text in xpreg.plot.sizes(result).get_legend().get_texts()]
    ['AIC, least at 1', 'BIC, least at 1']
    """
    if not isinstance(result, Selection):
        raise TypeError(f"result must be a Selection, but it is a {type(result).__name__}")
    result = result._with_values("plot.sizes()")
    if not is_one_of_each(result):
        raise ValueError(
            'the result must be one problem\'s models by size; search with size="each", and of a '
            "batch pass result[i]"
        )
    result = result._map(to_numpy)
    if not result.ok.any():
        raise ValueError("the problem failed at every size, so there is nothing to plot")
    result = result[result.ok]
    size = to_numpy(result._size)

    ax = _new_axes(6.4, 4.2) if ax is None else ax
    for name, colour in (("aic", "C1"), ("bic", "C0")):
        values = to_numpy(getattr(result, name))
        best = np.argmin(values)
        ax.plot(size, values, ".-", color=colour, label=f"{name.upper()}, least at {size[best]}")
        ax.plot(size[best], values[best], "o", color=colour, fillstyle="none", markersize=11)
    if (exact := size[to_numpy(result.rss) == 0]).size:
        edge = ax.get_xaxis_transform()
        ax.plot(exact, 0 * exact, "kv", transform=edge, clip_on=False, label="perfect fit")
    ax.set(xlabel="columns in the model", ylabel="criterion", xlim=(size[0] - 0.5, size[-1] + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def errors(result: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Plot the cross-validated error, and its standard error, against the size or the threshold.

    A ring marks the least error, and a square the strictest setting within one standard error.

    Parameters
    ----------
    result : CrossValidation
        One problem, with ``size="each"`` or several thresholds. Settings that failed are left out.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xpreg
    >>> X = {"dose": [1, 2, 3, 4, 5, 6], "age": [31, 45, 28, 52, 39, 33]}
    >>> result = xpreg.cross_validate(X, [2.1, 3.9, 6.0, 8.1, 9.8, 12.2], folds=6, size="each")
    >>> xpreg.plot.errors(result).get_legend().get_texts()[0].get_text()
    'least, at size=1'
    """
    if not isinstance(result, CrossValidation):
        raise TypeError(f"result must be a CrossValidation, but it is a {type(result).__name__}")
    if (curve := curve_of(result._on_host("plot.errors()"))) is None:
        raise ValueError(
            'the result must be one problem\'s curve; cross-validate with size="each" or several '
            "thresholds, and of a batch pass result[i]"
        )
    option, x, mse, stderr = curve
    if not x.size:
        raise ValueError("the problem failed at every setting, so there is nothing to plot")
    if not np.isfinite(x).all():
        raise ValueError(f"an infinite {option} has no place on an axis; index it out of result")

    ax = _new_axes(6.4, 4.2) if ax is None else ax
    ax.errorbar(x, mse, stderr, fmt=".-", color="C0", ecolor="0.6", elinewidth=1, capsize=2)
    ax.axhline(mse[curve.best] + stderr[curve.best], color="0.6", linestyle=":", zorder=1)
    marks = (curve.best, "oC1", "least"), (curve.strictest, "sC2", "strictest within one stderr")
    for i, style, name in marks:
        label = f"{name}, at {curve.label(i)}"
        ax.plot(x[i], mse[i], style, fillstyle="none", markersize=11, label=label)
    if 0 < 20 * mse.min() < mse.max():
        ax.set_yscale("log")
    if option == "size":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif 0 < 20 * x.min() < x.max():
        ax.set_xscale("log")
    if option != "size" and len(x) <= _NAMED_THRESHOLDS:
        ax.set_xticks(x, [f"{value:.3g}" for value in x])
        ax.set_xticks([], minor=True)
    threshold = f"{'F' if result._criterion == 'f' else 'p-value'} to {option}"
    ax.set_xlabel("columns in the model" if option == "size" else threshold)
    ax.set_ylabel("cross-validated mean squared error")
    ax.legend()
    return ax


def inclusion(
    result: Selection | Stability, *, top: int | None = 30, ax: Axes | None = None
) -> Axes:
    """Plot the share of a batch's models that hold each variable, the largest first.

    Parameters
    ----------
    result : Selection or Stability
        A batch or a bootstrap. Problems that failed are not counted.
    top : int or None, default 30
        The most variables to show.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 50, 6))
    >>> result = xpreg.stepwise(X, X[..., 4] + rng.standard_normal((200, 50)))
    >>> xpreg.plot.inclusion(result).get_yticklabels()[0].get_text()
    'x4'
    """
    names, shares = _shares(result)
    order = np.argsort(-shares, kind="stable")[: whole_number("top", top, 1, len(names))]
    if ax is None:
        ax = _new_axes(6.4, min(1.2 + 0.24 * len(order), 40))
    place = np.arange(len(order))
    ax.barh(place, shares[order], color="C0")
    ax.set_yticks(place, [_label(names[j]) for j in order])
    cut = f" (the top {len(order)} of {len(names):,})" if len(order) < len(names) else ""
    ax.set(xlim=(0, 1), ylim=(len(order) - 0.4, -0.6))
    ax.set_xlabel(f"share of models that hold the variable{cut}")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def _shares(result: Selection | Stability) -> tuple[list[str], np.ndarray]:
    if isinstance(result, Stability):
        return [x.name for x in input_columns(result.original).values()], result.inclusion
    if not isinstance(result, Selection):
        raise TypeError(
            f"result must be a Selection or a Stability, but it is a {type(result).__name__}"
        )
    models, found = to_numpy(result.selected)[to_numpy(result.ok)], variables(result)
    if not len(models):
        raise ValueError("there is no model to count: the batch is empty, or all of it failed")
    return [x.name for x in found.values()], held(models, found).mean(axis=0)


def timeline(result: Selection, *, top: int | None = 30, ax: Axes | None = None) -> Axes:
    """Plot which variables are in the model of each window, against the window's last row.

    A bar's colour is the sign of the coefficient. Windows that have no model are shaded.

    Parameters
    ----------
    result : Selection
        The windows of one series. With ``by``, pass ``result.loc[key]``.
    top : int or None, default 30
        The most variables to show. Those most often chosen come first.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, xpreg
    >>> X = np.random.default_rng(0).standard_normal((200, 3))
    >>> y = np.where(np.arange(200) < 150, X[:, 2], X[:, 0]) + np.sin(np.arange(200))
    >>> xpreg.plot.timeline(xpreg.stepwise(X, y, window=40)).get_yticklabels()[0].get_text()
    'x2'
    """
    result, name, labels = _one_series(result)
    found = variables(result)
    holds = held(to_numpy(result.selected), found)
    order = np.argsort(-holds.sum(axis=0), kind="stable")[: whole_number("top", top, 1, len(found))]
    if ax is None:
        ax = _new_axes(8, min(1.7 + 0.26 * len(order), 40))
    edges, listed = _time_axis(ax, labels), list(found.values())

    def bars(where: np.ndarray, low: float, height: float, colour: str, label: str) -> None:
        ends = edges[np.flatnonzero(np.diff(where, prepend=False, append=False))].reshape(-1, 2)
        if len(ends):
            spans = [(start, stop - start) for start, stop in ends]
            ax.broken_barh(spans, (low, height), color=colour, linewidth=0, label=label)

    bars(~to_numpy(result.ok), -0.6, len(order) + 0.2, "0.92", "no model")
    for row, i in enumerate(order):
        coef = to_numpy(result.coef)[:, listed[i].columns]
        if coef.shape[1] > 1:
            bars(holds[:, i], row - 0.35, 0.7, "0.4", "several columns")
        else:
            bars(holds[:, i] & (coef[:, 0] >= 0), row - 0.35, 0.7, "C0", "positive")
            bars(holds[:, i] & (coef[:, 0] < 0), row - 0.35, 0.7, "C1", "negative")
    ax.set_yticks(range(len(order)), [_label(listed[i].name) for i in order])
    ax.set(xlim=(edges[0], edges[-1]), ylim=(len(order) - 0.4, -0.6))
    ax.set_xlabel(f"end of window ({_label(name)})")
    words = printable(keyed.title(result)).strip().replace("$", r"\$")
    ax.set_title(f"Models {words}", loc="left", fontsize="medium")
    if kinds := {str(x.get_label()): x for x in ax.collections}:
        ax.legend(kinds.values(), kinds, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _one_series(result: Selection) -> tuple[Selection, str, np.ndarray]:
    """The result on the host, and the name and the labels of its windows' last rows."""
    if not isinstance(result, Selection):
        raise TypeError(f"result must be a Selection, but it is a {type(result).__name__}")
    if not keyed.has_windows(result):
        raise ValueError("the result has no windows; search with window")
    result = result._with_values("plot.timeline()")._map(to_numpy)
    if result.keys is not None and len(result.keys) > 1:
        raise ValueError("the plot shows the windows of one key; pass result.loc[key]")
    if result.status.ndim != 1 or len(result) < 2 or not keyed.varies(result):
        raise ValueError(
            "the plot shows the windows of one series, not a batch of shape "
            f"{result.status.shape}; index the result so that only its windows are left"
        )
    return result, *list(keyed.problem_labels(result).items())[-1]


def _time_axis(ax: Axes, labels: np.ndarray) -> np.ndarray:
    """Label the x axis, and return the edges between windows. Unsorted labels go by position."""
    x = np.arange(len(labels), dtype=float)
    if labels.dtype.kind not in "iufM" or not (labels[1:] > labels[:-1]).all():
        names = dict(enumerate(labels))
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda i, _: _label(shown(names.get(i, "")))))
    elif labels.dtype.kind == "M":
        x = date2num(labels)
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        x = labels.astype(float)
        ax.xaxis.set_major_locator(MaxNLocator(integer=labels.dtype.kind != "f"))
    middles = (x[1:] + x[:-1]) / 2
    return np.concatenate([[2 * x[0] - middles[0]], middles, [2 * x[-1] - middles[-1]]])


def residuals(model: LinearModel, *, ax: Axes | None = None) -> Axes:
    """Plot the residuals of one model against its fitted values.

    Each residual is multiplied by the square root of its weight, so that all should spread alike.
    The three largest are labelled with their rows' positions, and deleted rows are left out.

    Parameters
    ----------
    model : LinearModel
        One problem, from `xpreg.fit` or `Selection.refit`.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xpreg
    >>> model = xpreg.fit([[1], [2], [3], [4], [5], [6]], [2.1, 3.9, 6.0, 9.5, 9.8, 12.2])
    >>> xpreg.plot.residuals(model).texts[0].get_text()
    '3'
    """
    if not isinstance(model, LinearModel):
        raise TypeError(
            f"model must be a LinearModel, but it is a {type(model).__name__}"
            + "; pass result.refit(X, y)" * isinstance(model, Selection)
        )
    if model.status.ndim:
        raise ValueError(
            f"the plot shows one problem, not a batch of shape {tuple(model.status.shape)}; fit "
            "that problem alone, as with result[i].refit(X, y[i])"
        )
    if not to_numpy(model.ok):
        raise ValueError(f"the problem failed, so it has no residuals: {model!r}")
    root = np.ones(model._rows) if model._factor.root is None else to_numpy(model._factor.root)
    (rows,) = np.nonzero(root)
    x, y = to_numpy(model._fitted)[rows], (to_numpy(model.residuals) * root)[rows]

    if ax is None:
        ax = _new_axes(6.4, 4.2)
    ax.axhline(0, color="0.6", linewidth=1, zorder=1)
    many = len(rows) > _FEW_POINTS
    size, alpha = (4, 0.3) if many else (18, 0.8)
    ax.scatter(x, y, s=size, color="C0", alpha=alpha, linewidths=0, rasterized=many)
    for i in np.argsort(-abs(y), kind="stable")[:_NAMED_ROWS]:
        ax.annotate(str(rows[i]), (x[i], y[i]), (4, 0), textcoords="offset points", va="center")
    weighted = (root[rows] != 1).any()
    ax.set(xlabel="fitted value", ylabel="weighted residual" if weighted else "residual")
    ax.margins(x=0.08)
    return ax


def _new_axes(width: float, height: float) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _label(name: str) -> str:
    """A user's name as Matplotlib must have it to draw it as it is; a long one loses its middle."""
    name, half = printable(name), _LABEL_LENGTH // 2
    if len(name) > _LABEL_LENGTH:
        name = f"{name[:half]}\N{HORIZONTAL ELLIPSIS}{name[1 - half :]}"
    return name.replace("$", r"\$")
