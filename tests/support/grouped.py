"""Designs with groups of columns, and the check of a search among them against a refit."""

from functools import partial

import numpy as np
import pytest

import brute_force_groups
import runners
from runners import NUMBERS, Runner

NUMPY = Runner("numpy", "portable", name="groups")
COMPILED = Runner("numpy", "compiled", name="serial groups")
BOTH = [NUMPY, pytest.param(COMPILED, marks=pytest.mark.slow)]
CRITERIA = ["f", "p", "aic", "aicc", "bic"]


def dummies(codes, levels):
    return 1.0 * (codes[..., None] == np.arange(1, levels))


def table(seed, batch=(), n=60):
    """Factors and numbers, with the labels of their columns and the codes of each.

    Towns lie within regions, `rain` depends on the town alone, `cross` shares one level with
    `region`, and `decoy` is close to the sum of `x` and a soil's effect, so it enters and leaves.
    """
    rng = np.random.default_rng(seed)

    def codes(levels):
        return rng.permuted(np.broadcast_to(np.arange(n) % levels, (*batch, n)), axis=-1)

    def effect(codes):
        size = rng.choice([0, 0.3, 1], (*batch, 1))
        return np.take_along_axis(size * rng.standard_normal((*batch, 6)), codes, axis=-1)

    town, soil, (x, z, e1, e2) = codes(6), codes(4), rng.standard_normal((4, *batch, n))
    region = town // 2
    cross = np.where(region == 2, 1, 2 * codes(2))
    main = x + soil % 2 * 2
    terms = {
        "region": region, "x": x, "town": town, "rain": np.sqrt(town), "soil": soil,
        "decoy": main + 0.6 * e1, "cross": cross, "z": z,
    }  # fmt: skip
    y = 5 + main + effect(region) + effect(town) + effect(cross) + 0.2 * z + 0.7 * e2
    blocks = [
        dummies(v, v.max() + 1) if v.dtype.kind == "i" else v[..., None] for v in terms.values()
    ]
    labels = [name for name, b in zip(terms, blocks, strict=True) for _ in range(b.shape[-1])]
    return np.concatenate(blocks, axis=-1), y, labels, terms


def assert_matches_refit(result, X, y, groups, rtol=1e-8, **options):
    search = partial(brute_force_groups.stepwise, groups=groups)
    runners.assert_matches_refit(result, X, y, rtol, search, (*NUMBERS, "pvalue"), **options)


def check(run, X, y, groups, route="stepwise", **options):
    result = getattr(run, route)(X, y, groups=groups, trace=True, **options)
    assert_matches_refit(result, X, y, groups, **options)
    return result
