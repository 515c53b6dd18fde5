"""Data for the tests."""

import numpy as np

# Heat evolved by setting cement: Woods, Steinour and Starke (1932), as given by Hald (1952).
HALD = np.array(
    [
        [7, 26, 6, 60, 78.5],
        [1, 29, 15, 52, 74.3],
        [11, 56, 8, 20, 104.3],
        [11, 31, 8, 47, 87.6],
        [7, 52, 6, 33, 95.9],
        [11, 55, 9, 22, 109.2],
        [3, 71, 17, 6, 102.7],
        [1, 31, 22, 44, 72.5],
        [2, 54, 18, 22, 93.1],
        [21, 47, 4, 26, 115.9],
        [1, 40, 23, 34, 83.8],
        [11, 66, 9, 12, 113.3],
        [10, 68, 8, 12, 109.4],
    ]
)
HALD.flags.writeable = False
HALD_X, HALD_Y = HALD[:, :4], HALD[:, 4]


def regression(seed, batch=(), n=40, p=8, noise=1.0):
    """Correlated predictors with a sparse response. Column 0 is a decoy that enters and leaves."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((*batch, n, p)) + 0.7 * rng.standard_normal((*batch, n, 1))
    beta = rng.standard_normal((*batch, p)) * (rng.random((*batch, p)) < 0.4)
    if p > 2:
        X[..., 0] = X[..., 1] + X[..., 2] + 0.7 * rng.standard_normal((*batch, n))
        beta[..., :3] = 0, 1.5, 1.5
    y = (X @ beta[..., None])[..., 0] + noise * rng.standard_normal((*batch, n))
    return X + rng.uniform(-3, 3, p), y + 2


def covariance(X, y):
    """The covariance matrices and the means of ``[X, y]``."""
    data = np.concatenate([X, y[..., None]], axis=-1)
    mean = data.mean(axis=-2)
    centred = data - mean[..., None, :]
    return centred.mT @ centred / (X.shape[-2] - 1), mean


KINDS = [
    "plain",
    "ill-conditioned",
    "duplicates",
    "equal effects",
    "genotypes",
    "exact",
    "units",
    "faulty",
]


def varied(rng, count, n, p):
    """Data sets, many of them awkward, whose `KINDS` take turns."""
    X = rng.standard_normal((count, n, p)) + rng.standard_normal((count, n, 1))
    beta = rng.standard_normal((count, p, 1)) * (rng.random((count, p, 1)) < 0.4)
    beta[:, 1] += 1
    noise = rng.standard_normal((count, n))
    kind = {name: slice(i, None, len(KINDS)) for i, name in enumerate(KINDS)}

    ill = X[kind["ill-conditioned"]]
    gaps = 10 ** rng.uniform(-5, -1, (len(ill), 1, p - 3))
    ill[..., 3:] = ill[..., :3] @ rng.standard_normal((len(ill), 3, p - 3)) + gaps * ill[..., 3:]
    X[kind["duplicates"], :, p // 2 :] = (X[kind["duplicates"]] * rng.uniform(-3, 3, p))[
        ..., : p - p // 2
    ]
    equal = kind["equal effects"]
    if n > p + 1:  # Orthogonal columns and noise, so that effects of one size tie exactly.
        raw = rng.standard_normal((len(X[equal]), n, p + 1))
        basis = np.linalg.qr(raw - raw.mean(axis=1, keepdims=True)).Q
        X[equal], noise[equal], beta[equal] = basis[..., :p], basis[..., p], np.sign(beta[equal])
    X[kind["genotypes"]] = rng.binomial(2, 0.15, X[kind["genotypes"]].shape)
    noise[kind["exact"]] = 0
    y = (X @ beta)[..., 0] + noise
    y[kind["genotypes"]] = y[kind["genotypes"]].round()
    X[kind["units"]] *= 10 ** rng.uniform(-12, 12, (len(X[kind["units"]]), 1, p))
    return X, y


def spoil(rng, cov):
    """Put a NaN, an asymmetry or an impossible correlation somewhere in each faulty problem."""
    for b in range(KINDS.index("faulty"), len(cov), len(KINDS)):
        i, j = rng.integers(cov.shape[-1], size=2)
        match rng.integers(3):
            case 0:
                cov[b, i, j] = np.nan
            case 1:
                cov[b, i, j] *= 0.5
            case 2:
                cov[b, i, j] = cov[b, j, i] = 1.2 * np.sqrt(cov[b, i, i] * cov[b, j, j])
