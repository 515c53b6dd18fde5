"""What the compiled search among groups takes, besides the arguments of that among columns."""

from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array

CRITERIA = ("f", "p", "aic", "bic", "aicc")
F, P, AIC, BIC, AICC = range(5)

# What `Work.kind` says of a column. It is kept as a float, so that it masks vectors of floats.
FOLLOWER = 0.0  # It is not the first of its group.
LEADER = 1.0
LONE = 2.0  # It is a group by itself, outside the model, and free to enter.


class Structure(NamedTuple):
    """The G groups, for all problems. Group g's part of a list x is ``x[x_at[g]:x_at[g + 1]]``."""

    label: Array  # (p,): each column's group
    first: Array  # (G,): each group's first column
    members_at: Array
    members: Array  # its columns
    parts_at: Array
    parts: Array  # the groups that it contains
    wholes_at: Array
    wholes: Array  # the groups that contain it
    block_at: Array  # its place in `Work.blocks`
    criterion: int
    eps: float


class Scratch(NamedTuple):
    """One thread's memory, into which `Work` points."""

    vectors: Array
    history: Array
    weights: Array
    rows: Array
    blocks: Array
    triangle: Array
    integers: Array
    terms: Array
    moves: Array
    tops: Array
    state: Array


class Opening(NamedTuple):
    """One thread's copy of these fields of `Work`, as they were when a search started."""

    scale: Array
    diagonal: Array
    role: Array
    kind: Array
    blocks: Array
    inside: Array
    terms: Array
    counts: Array  # The length of the history, and the groups and their members in the model.


class Work(NamedTuple):
    """One search. Vectors are pointers to `width` floats, zero from p on."""

    width: int  # p, rounded up to whole SIMD vectors
    scale: Any  # 1 / standard deviation, or 0 for a column that is excluded or constant
    correlation: Any
    diagonal: Any
    response: Any
    role: Any  # INSIDE or OPEN
    trial_diagonal: Any
    trial_response: Any
    trial_role: Any
    kind: Any
    gains: Any
    losses: Any
    ties: Any  # How far a column of the model goes to explain the dormant ones of other groups.
    checked_scale: Any  # The `scale` at which a matrix was last checked.
    history: Array  # each sweep's u; those of a trial follow the model's
    weights: Any  # its 1 / d
    pivots: Any  # its k
    rows: Array  # Rows of the swept matrix, in the order in which they were first asked for.
    slot: Any  # (p,): each column's place in `rows`, or -1
    age: Any  # (p,): the sweeps that its row has had
    blocks: Any  # Each group's own block of the swept matrix, with its rows in whole vectors.
    triangle: Array  # Room to factorise one block.
    inside: Any  # The groups in the model, in the order in which they entered.
    terms: Array  # (G,) of TERM
    moves: Array  # of MOVE, in the order of their groups
    tops: Array  # For each rank, the best change in RSS.


VECTORS = 13

TERM = np.dtype(
    [
        ("arrival", "i8"),  # Higher for a group that entered later; 0 outside the model.
        ("age", "i8"),  # The sweeps that its block has had, or -1 if that is yet to be read.
        ("missing", "i4"),  # Its parts that are outside the model.
        ("needed", "i4"),  # The groups in the model that contain it.
        ("priority", "i8"),  # While it waits to start in the model.
    ],
    align=True,
)

MOVE = np.dtype(
    [
        ("group", "i8"),
        ("rank", "i8"),  # As in `Moves`; or -1 until the move has been tried.
        ("change", "f8"),
        ("score", "f8"),  # The change as a choice sees it, or NaN if the move is no candidate.
        ("inside", "?"),
        ("open", "?"),  # Whether the options and the hierarchy allow it.
        ("redundant", "?"),
    ],
    align=True,
)

STATE = np.dtype(
    [
        ("problem", "i8"),
        ("status", "i8"),
        ("spread", "f8"),  # The response's standard deviation.
        ("n", "f8"),
        ("charge", "f8"),  # What AIC or BIC charges for a coefficient.
        ("rss", "f8"),
        ("df", "f8"),
        ("size", "i8"),
        ("n_steps", "i8"),
        ("length", "i8"),  # Sweeps in the history.
        ("n_rows", "i8"),
        ("n_inside", "i8"),
        ("n_members", "i8"),  # The columns of those groups, selected or not.
        ("n_moves", "i8"),
        ("n_arrivals", "i8"),
        ("inflation", "f8"),  # The model's largest variance inflation factor.
        ("checked_design", "i8"),  # The last matrix that was found sound, or -1.
        ("opener", "i8"),  # The problem whose `Opening` is kept, or -1.
        # The last trial: first as in `Trial`,
        ("growth", "i8"),
        ("rise", "f8"),
        ("fall", "f8"),
        ("trial_length", "i8"),
        ("hidden", "f8"),  # then the most that a column which it left out might gain, or -1,
        ("improper", "?"),  # and whether such a column shows the matrix to be indefinite.
        ("for_good", "?"),  # Whether it is of a move that is being made.
        ("any_dormant", "?"),
        ("just_added", "?"),
    ],
    align=True,
)
"""Where the search stands."""
