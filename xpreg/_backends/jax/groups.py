"""The F ratios of groups, in a differentiable form."""

import jax
import jax.numpy as jnp
from jax import lax

from ..._arrays import Array
from ..._kernels.problem.problems import Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise.groups import GroupSearch, labels
from ..._kernels.stepwise.trials import Model, SweptTrials
from .loops import TracedLoops


def f_ratios(
    problems: Problems, selected: Array, scale: Array, xy: Array, tss: Array, df: Array, rule: Rule
) -> Array:
    """The F ratio of each column's group, (B, p), or 0, with the columns of every move held fixed.

    `scale` takes the columns to unit variance, or is zero for those that take no part; `xy` and
    `tss` are on that scale. With A the matrix swept on the `selected` columns and v its response
    row, a move that toggles the columns T lowers the RSS by ``v_T' inv(A_TT) v_T``.
    """
    trials = SweptTrials(labels(problems, rule), rule.tol.collinear, TracedLoops(problems), rule)
    search, eye = GroupSearch(problems, rule, trials), jnp.eye(rule.p, dtype=bool)
    matrix = problems.source.block(problems.design, jnp.broadcast_to(trials.columns, xy.shape))
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0) * scale[:, :, None] * scale[:, None, :]
    matrix, response, rss = _swept((matrix + matrix.mT) / 2, xy, tss, selected)

    inside = _groups_inside(search, selected)[:, search.label]
    diagonal = jnp.where(eye, matrix, 0).sum(-1)
    model = Model(matrix, diagonal, response, rss, selected, inside.astype(jnp.int32))

    def band(which: Array, width: int) -> Array:
        trial = trials.attempt(lax.stop_gradient(model), which[None, :], width)
        toggled = trial.selected.reshape(len(rss), -1, rule.p) ^ selected[:, None, :]
        columns = jnp.argsort(~toggled, axis=-1)[..., : 2 * width]
        live = jnp.take_along_axis(toggled, columns, -1)
        v = jnp.take_along_axis(response[:, None, :], columns, -1) * live
        block = jax.vmap(lambda a, k: a[k[:, :, None], k[:, None, :]])(matrix, columns)
        growth = trial.growth.reshape(len(rss), -1)
        live &= (growth != 0)[..., None]
        block = jnp.where(
            live[..., :, None] & live[..., None, :], block, eye[: 2 * width, : 2 * width]
        )
        fall = jnp.vecdot(v, jnp.linalg.solve(block, v[..., None])[..., 0])
        rss_big = jnp.maximum(rss[:, None] - (growth > 0) * fall, rule.tol.floor)
        df_big = df[:, None] - jnp.maximum(growth, 0)
        return fall * jnp.where(growth == 0, 0, 1 / growth) * df_big / rss_big

    f = jnp.concat([band(x.which, x.columns.shape[1]) for x in search.survey.bands], axis=1)
    return f[:, search.survey.place[search.label]]


def _groups_inside(search: GroupSearch, selected: Array) -> Array:
    """The groups in the model, (B, G). Under a hierarchy, some may have no selected column."""
    inside = (selected[:, None, :] & (search.groups[:, None] == search.label)).any(-1)
    problems, kept = search.problems, search.kept_without_rank()
    for mask in (problems.force, None if search.rule.backward else problems.start):
        if mask is not None:
            inside |= kept & mask[:, search.first]
    return inside | search.hierarchy.contained_in(inside)


def _swept(matrix: Array, xy: Array, tss: Array, selected: Array) -> tuple[Array, Array, Array]:
    """The matrix, the response's row and the RSS after a sweep on the `selected` columns."""
    eye = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    both = selected[:, :, None] & selected[:, None, :]
    inverse = jnp.linalg.inv(jnp.where(both, matrix, eye)) * both
    # The pivots' rows, as the sweep's update has them.
    rows = jnp.where(both, 0, matrix) * selected[:, :, None] - eye * selected[:, None, :]
    beta = jnp.einsum("bij,bj->bi", inverse, xy)
    outside = ~selected[:, :, None] & ~selected[:, None, :]
    return (
        matrix * outside - rows.mT @ inverse @ rows,
        xy * ~selected - jnp.einsum("bij,bi->bj", rows, beta),
        tss - jnp.vecdot(beta, xy),
    )
