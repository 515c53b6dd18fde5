"""Responses on one design open with the same sweeps, of their forced and starting groups.

So the first makes them, and the next only puts its response through them, with the same rounding.
"""

from typing import Any

import numpy as np

from ...numba.compiling import part
from ...numba.simd import address, lane, lanes, load, store, where
from ..numba.records import Batch, Settings
from .matrix import update_block
from .records import Opening, Structure, Work


@part
def keep_opening(batch: Batch, groups: Structure, work: Work, state: Any, kept: Opening) -> None:
    """Keep the model as it starts. No column that was asked for may have been left out."""
    for turn in range(state.n_inside):
        g = kept.inside[turn] = work.inside[turn]
        if groups.block_at[g + 1] > groups.block_at[g]:
            update_block(batch, groups, work, state, g)
        for j in range(groups.block_at[g], groups.block_at[g + 1]):
            kept.blocks[j] = work.blocks[j]
    for g in range(len(work.terms)):
        kept.terms[g] = work.terms[g]
    for j in range(work.width):
        kept.scale[j], kept.diagonal[j] = work.scale[j], work.diagonal[j]
        kept.role[j], kept.kind[j] = work.role[j], work.kind[j]
    kept.counts[0], kept.counts[1], kept.counts[2] = state.length, state.n_inside, state.n_members
    state.opener = state.problem


@part
def opens_alike(batch: Batch, rule: Settings, work: Work, state: Any, kept: Opening) -> bool:
    """Whether the problem would start with the sweeps that were kept."""
    a, b = state.opener, state.problem
    if a < 0 or batch.design[a] != batch.design[b] or batch.n[a] != batch.n[b]:
        return False
    same = True
    for j in range(rule.p):
        same &= work.scale[j] == kept.scale[j]
    for mask in (batch.force, batch.start):
        for j in range(rule.p if len(mask) and mask.strides[0] else 0):
            same &= mask[a, j] == mask[b, j]
    return same


@part
def reopen(groups: Structure, work: Work, state: Any, kept: Opening) -> None:
    """Start from the model that was kept. Its sweeps still lead the history."""
    length, state.n_inside, state.n_members = kept.counts[0], kept.counts[1], kept.counts[2]
    state.length, state.size, state.df = length, length, state.df - length
    state.n_arrivals = state.n_inside
    for turn in range(state.n_inside):
        g = work.inside[turn] = kept.inside[turn]
        for j in range(groups.block_at[g], groups.block_at[g + 1], lanes(work.blocks)):
            store(work.blocks, j, load(address(kept.blocks, 0), j))
    for g in range(len(work.terms)):
        work.terms[g] = kept.terms[g]
    for j in range(0, work.width, lanes(work.scale)):
        store(work.diagonal, j, load(address(kept.diagonal, 0), j))
        store(work.role, j, load(address(kept.role, 0), j))
        store(work.kind, j, load(address(kept.kind, 0), j))

    fall = 0.0
    for t in range(length):
        k, u, response = work.pivots[t], address(work.history, t), work.response
        v, weight = np.float64(response[k]), np.float64(work.weights[t])
        for j in range(0, work.width, lanes(u)):
            swept = load(response, j) - load(u, j) * (v * weight)
            store(response, j, where(lane(u, k - j), v * weight, swept))
        fall += v * v * weight
        if t + 1 == length or groups.label[work.pivots[t + 1]] != groups.label[k]:
            state.rss, fall = state.rss - fall, 0.0
