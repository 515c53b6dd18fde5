"""Branch and bound.

A node is a subset, with a list of the terms that may still enter, sorted by what each would gain.
Its first child adds the strongest. Each later child adds the next, and gives up those before it.
No subset below a child fits better than the child with all of its list, and one elimination along
the list, from the weak end, gives that bound for every child.

A node tries all single columns and all pairs from its list itself, which is cheap. So a child is
opened only if its bound could pay for *three* more columns. That, and a new order at every node,
is what keeps the tree small. Columns only ever enter, so rounding does not build up along the way,
and a singular matrix needs no care. The tree only proposes subsets: `models` judges them.
"""

from math import inf
from typing import Any

from ...._status import COLLINEAR, FAILED, NOT_COVARIANCE, STEP_LIMIT
from ...numba.compiling import entry, part
from ...numba.formulas import stands_clear
from ...numba.references import by_reference
from ...numba.simd import address, cell, keep_loops_rolled, lanes, largest, load, peek
from .models import clear_answers, enter_forced, offer, plain
from .nodes import (
    copy_table,
    eliminate,
    find_bounds,
    find_gains,
    has_partner,
    ranks_of,
    sort_by_keys,
    weight_of,
)
from .reading import HOPELESS, is_indefinite, read
from .signature import signature

_ROOT = 1  # Its level. The level above it has the correlations, and lists all the free columns.
_SMALL_TREE = 100  # Nodes. Past these, a better order of the lists repays its cost. Measured.
_SURELY_POSITIVE = 1e-3  # No rounding error explains a pivot of this size.
_SURELY_FREE = 1e5  # A pivot of so many times `aliased` is unlikely to be aliased in another order.


@entry(signature)
def solve(batch: Any, rule: Any, found: Any, scratch: Any, start: int, end: int, stop: Any) -> None:
    """Search the problems from `start` to `end`, unless ``stop[0]`` is set."""
    keep_loops_rolled()
    batch_, rule_, found_ = by_reference(batch), by_reference(rule), by_reference(found)
    w = by_reference(scratch)
    for b in range(start, end):
        if peek(stop):
            return
        status = _search(batch_, rule_, found_, w, b, stop)
        for i in range(len(w.answers)):
            beaten = status & FAILED == 0 and found_.barred[b, i] < w.answers[i].tie
            found_.status[b, i] = max(status, 0) | (COLLINEAR if beaten else 0)


@part
def _search(batch: Any, rule: Any, found: Any, w: Any, b: int, stop: Any) -> int:
    status, strongest = read(batch, rule, w, b)
    if status == HOPELESS or status & FAILED:
        return status
    remark, safety = enter_forced(rule, w, batch.n[b])
    clear_answers(rule, w, batch.n[b])
    _try_seeds(rule, w, found)
    _make_root(rule, w, safety, strongest > 1 - rule.aliased)
    return status | remark | _walk(rule, w, found, stop)


@part
def _try_seeds(rule: Any, w: Any, found: Any) -> None:
    """Offer each seed, and at last the empty subset."""
    problem = w.problem[0]
    for i in range(found.seeds.shape[1] + 1):
        for at in range(1, problem.free + 1):
            j = w.column[at]
            w.member[j] = i < found.seeds.shape[1] and found.seeds[problem.index, i, j]
        offer(rule, w, found, 0.0, problem.forced, 0.0)  # With no safety, it is fitted.


@part
def _make_root(rule: Any, w: Any, safety: float, may_repeat: bool) -> None:
    """List the free columns above the root, and eliminate the forced ones."""
    problem, own, ranks, count = w.problem[0], address(w.lists, 0), ranks_of(rule, w, 0), 0
    for at in range(problem.width):
        ranks[at] = inf
        if 0 < at <= problem.free and not (may_repeat and _repeats_a_column(rule, w, at)):
            own[count], ranks[at] = at, count
            count += 1
    for i in range(problem.forced):
        own[count + i] = w.entered[problem.forced - 1 - i]
    above, root = w.nodes[0], w.nodes[_ROOT]
    above.size, above.safety, above.simple = problem.forced, safety, False
    above.end, above.doubtful = count + problem.forced, 0
    root.start, root.bound, root.turns, root.path = count, -inf, 0, 0


@part
def _repeats_a_column(rule: Any, w: Any, at: int) -> bool:
    """Whether an earlier column does all that this one could, and so wins every tie with it."""
    row, response = cell(w.tables, 0, at), cell(w.tables, 0, 0)
    for other in range(1, at):
        pivot, rest = 1 - row[other] ** 2, response[at] - row[other] * response[other]
        if not (rule.grouped or stands_clear(rule, pivot, rest)):
            return True
    return False


@part
def _walk(rule: Any, w: Any, found: Any, stop: Any) -> int:
    """Go through the tree, depth first. Returns a fault, or the remark `STEP_LIMIT`."""
    level, opened, status, is_new = plain(_ROOT), 0, 0, True
    while level >= _ROOT:
        node = w.nodes[level]
        if is_new:
            opened, is_new = opened + 1, False
            _open(rule, w, found, level)
        # In a small tree the first child goes ahead with its parent's bound, to find good subsets.
        large = opened > _SMALL_TREE or rule.parts > 1
        due = level == _ROOT or ((large or node.end < node.count) and not node.perfect)
        if due and not node.bounded and not _bound_children(rule, w, level, large):
            return NOT_COVARIANCE
        if _next_child(rule, w, level):
            if opened >= rule.nodes or peek(stop):
                status = STEP_LIMIT
                break
            level, is_new = level + 1, True
        else:
            if node.simple and not node.perfect:
                _try_pairs(rule, w, found, level)
            if level > _ROOT:
                _mark(w, level, False)
                w.nodes[level - 1].end = node.start
            level -= 1
    found.nodes[w.problem[0].index] = opened
    return status


@part
def _mark(w: Any, level: int, inside: bool) -> None:
    """Put a node's own term into the present subset, or take it out."""
    for i in range(w.nodes[level].start, w.nodes[level - 1].end):
        w.member[w.column[w.lists[level - 1, i]]] = inside


@part
def _open(rule: Any, w: Any, found: Any, level: int) -> None:
    """Make a node's table, try its single columns, and list them if it may have children."""
    node, parent = w.nodes[level], w.nodes[level - 1]
    _add_term(rule, w, level)
    rss = w.tables[level, 0, 0]
    if level > _ROOT:
        _mark(w, level, True)
        if not parent.simple and rss < w.reach[node.size - node.doubtful]:
            offer(rule, w, found, rss, node.size, node.safety)
    node.simple = parent.simple or (node.doubtful == 0 and _lists_only_columns(rule, w, level))
    node.perfect = node.simple and rss <= rule.tol.floor
    node.count, node.bounded = 0, False
    find_gains(rule, w, level, node.start, node.simple)
    if node.simple:
        _try_columns(rule, w, found, level)
    if level == _ROOT or node.bound < _needed(w, node):
        if node.perfect or not node.simple:
            _adjust_keys(rule, w, level)
        node.count = sort_by_keys(rule, w, level, node.start)
    node.end = node.count


@part
def _add_term(rule: Any, w: Any, level: int) -> None:
    """Eliminate a node's own columns from its parent's table. The root's are the forced ones."""
    problem, node, parent = w.problem[0], w.nodes[level], w.nodes[level - 1]
    rows, source = address(w.lists, level - 1), level - 1
    width = w.tables.shape[2] if level == _ROOT and problem.forced else problem.width
    node.size, node.safety, node.doubtful = parent.size, parent.safety, parent.doubtful
    if parent.end == node.start:
        copy_table(rule, w, source, level, width)
    for i in range(parent.end - 1, node.start - 1, -1):
        pivot = w.tables[source, rows[i], rows[i]]
        if level > _ROOT:  # A simple node's aliased column counts, as one that is barred.
            node.size += pivot > rule.aliased or parent.simple
            if not parent.simple and rule.aliased < pivot < min(_SURELY_FREE * rule.aliased, 0.01):
                node.doubtful += 1
            node.safety *= max(pivot, 0.0)
        eliminate(rule, w, source, level, rows[i], rows, i, width)
        source = level


@part
def _lists_only_columns(rule: Any, w: Any, level: int) -> bool:
    """Whether nothing that may still enter is part of a group, or waits for another term."""
    if not rule.grouped:
        return True
    ranks, count = ranks_of(rule, w, level - 1), w.nodes[level].start
    for i in range(count):
        j = w.column[w.lists[level - 1, i]]
        if w.term[j] != j:
            return False
    for i in range(len(w.pairs)):
        outer, inner = w.place[w.pairs[i, 0]], w.pairs[i, 1]
        if 0 < outer <= w.problem[0].free and ranks[outer] < count and not _is_held(w, inner):
            return False
    return True


@part
def _is_held(w: Any, j: int) -> bool:
    return w.member[j] or w.place[j] > w.problem[0].free


@part
def _needed(w: Any, node: Any) -> float:
    """The RSS that a child's bound must be below."""
    return w.reach[node.size - node.doubtful + (2 if node.perfect else 3 if node.simple else 1)]


@part
def _adjust_keys(rule: Any, w: Any, level: int) -> None:
    """Give a term's columns one key, and a term a lower key than those that it contains."""
    keys, free = w.keys, w.problem[0].free
    if w.nodes[level].perfect:  # All its subsets tie, so the first columns win.
        for at in range(1, free + 1):
            keys[at] = free - at if keys[at] >= 0 else -1.0
        return
    for at in range(1, free + 1):
        first = w.place[w.term[w.column[at]]]
        if at != first and keys[at] >= 0:
            keys[first] += keys[at]
    for i in range(len(w.pairs)):
        outer, inner = w.place[w.pairs[i, 0]], w.place[w.pairs[i, 1]]
        if 0 < outer <= free and not _is_held(w, w.pairs[i, 1]) and (inner < 0 or keys[inner] < 0):
            keys[outer] = -1.0
    for i in range(len(w.pairs)):
        outer, inner = w.place[w.pairs[i, 0]], w.place[w.pairs[i, 1]]
        if 0 < outer <= free and keys[outer] >= 0 and not _is_held(w, w.pairs[i, 1]):
            keys[inner] = max(keys[inner], keys[outer] * (1 + 1e-9) + 1e-300)
    for at in range(1, free + 1):
        keys[at] = keys[w.place[w.term[w.column[at]]]]


@part
def _bound_children(rule: Any, w: Any, level: int, reorder: bool) -> bool:
    """Returns whether the matrix can be a covariance, which the root's elimination shows."""
    problem, node = w.problem[0], w.nodes[level]
    if level > _ROOT and not node.bound < _needed(w, node):
        return True
    node.bounded = True
    least = find_bounds(rule, w, level, node.end, reorder and node.simple and not node.perfect)
    if level > _ROOT:
        return True
    node.bound = w.bounds[level, node.end - 1] if node.end else 0.0
    plain = node.count == problem.last and least > _SURELY_POSITIVE and node.bound >= 0
    return plain or not (rule.untrusted_matrix and is_indefinite(rule, w))


@part
def _next_child(rule: Any, w: Any, level: int) -> bool:
    """Move on to the node's next child that is worth opening, if there is one."""
    node, child, own = w.nodes[level], w.nodes[level + 1], address(w.lists, level)
    while node.end > 0 and node.size + node.end >= rule.least_size:
        first = node.end == node.count
        child.bound = w.bounds[level, node.end - 1] if node.bounded else node.bound
        settled = node.perfect and not (first or w.problem[0].met_barred)
        if settled or not child.bound < _needed(w, node):
            return False
        term, child.start = w.term[w.column[own[node.end - 1]]], node.end - 1
        while child.start > 0 and w.term[w.column[own[child.start - 1]]] == term:
            child.start -= 1
        child.turns, child.path = node.turns + (not first), (node.path * 8191 + term) % 1000003
        is_ours = first or child.turns != 2 or child.path % rule.parts == rule.part
        if is_ours and (node.simple or _may_enter(w, term)):
            return True
        node.end = child.start
    return False


@part
def _may_enter(w: Any, term: int) -> bool:
    for i in range(len(w.pairs)):
        if w.pairs[i, 0] == term and not _is_held(w, w.pairs[i, 1]):
            return False
    return True


@part
def _try_columns(rule: Any, w: Any, found: Any, level: int) -> None:
    """Offer the node's subset with each single column whose gain, in the keys, is enough."""
    node, keys, rss = w.nodes[level], address(w.keys, 0), w.tables[level, 0, 0]
    best = load(keys, 0)
    for j in range(lanes(keys), w.problem[0].width, lanes(keys)):
        best = max(best, load(keys, j))
    gain = largest(best)
    if gain < 0 or not rss - gain < w.limit[node.size + 1]:
        return
    for turn in range(2):  # The best goes first, and as a rule puts the rest out of reach.
        for i in range(node.start):
            at = w.lists[level - 1, i]
            if (
                rss - keys[at] < w.limit[node.size + 1]
                and keys[at] >= 0
                and (keys[at] < gain) == turn
            ):
                safety = node.safety * w.tables[level, at, at]
                w.member[w.column[at]] = True
                offer(rule, w, found, rss - keys[at], node.size + 1, safety)
                w.member[w.column[at]] = False


@part
def _try_pairs(rule: Any, w: Any, found: Any, level: int) -> None:
    """Offer the node's subset with each pair of columns that gains enough.

    Where the list has bounds, they rule out its weak end, and the children have tried the strong.
    """
    node, response = w.nodes[level], cell(w.tables, level, 0)
    size, listed = node.size + 2, level if node.bounded else level - 1
    ranks = ranks_of(rule, w, listed)
    for i in range((node.end if node.bounded else node.start) - 1, -1, -1):
        if not (w.bounds[level, i] if node.bounded else node.bound) < w.limit[size]:
            return
        at = w.lists[listed, i]
        # Each pair comes once: by rank, or else by place, which takes only half of each row.
        count, before = (i, w.problem[0].free + 1) if node.bounded else (node.start, at)
        if not has_partner(rule, w, level, at, ranks, count, before, w.limit[size]):
            continue
        row = cell(w.tables, level, at)
        weight = weight_of(rule, row[at], row[0])
        for other in range(1, before):
            if ranks[other] < count:
                pivot = w.tables[level, other, other] - row[other] ** 2 * weight
                rest = response[other] - row[other] * row[0] * weight
                second = weight_of(rule, pivot, rest)
                rss = response[0] - row[0] ** 2 * weight - rest * rest * second
                if second > 0 and rss < w.limit[size]:
                    w.member[w.column[at]] = w.member[w.column[other]] = True
                    offer(rule, w, found, rss, size, node.safety * row[at] * max(pivot, 0.0))
                    w.member[w.column[at]] = w.member[w.column[other]] = False
