"""`DataWarning`s, and errors that name their real cause. Any other warning fails a test."""

import pickle

import numpy as np
import pytest
from scipy import stats

import xpreg

N = 80
X, NOISE, SPARE = np.random.default_rng(0).standard_normal((3, N))
SITE = np.array(["north", "south"], object)[np.arange(N) % 2]
Y = X + (SITE == "south") + 0.5 * NOISE


def from_moments(X, y, *, missing="raise", weights=None, frequencies=None, **options):
    summary = xpreg.moments(X, y, missing=missing, weights=weights, frequencies=frequencies)
    return summary.stepwise(**options)


def bootstrap(X, y, **options):
    return xpreg.bootstrap(X, y, resamples=2, rng=0, **options)


@pytest.fixture(params=[xpreg.stepwise, from_moments, bootstrap])
def front(request):
    return request.param


def doubted(front, message, *arguments, **options):
    """The result of a call that gives one warning, which its stored summary repeats."""
    with pytest.warns(xpreg.DataWarning, match=message) as caught:
        result = front(*arguments, **options)
    assert [w.filename for w in caught] == [__file__]
    summary = pickle.loads(pickle.dumps(result)).summary()
    assert all(f"Warning: {note}." in summary for note in str(caught[0].message).splitlines())
    return getattr(result, "original", result)


def respelt(*spellings):
    return {"x": X, "site": np.r_[np.repeat(spellings, 4).astype(object), SITE][:N]}


@pytest.mark.parametrize("gap", ["NA", "-", ".", "#N/A", "None", "#DIV/0!", r"\N"])
def test_a_level_that_spells_a_gap(gap):
    result = doubted(xpreg.stepwise, "'site' has '.*' among its levels.*null", respelt(gap), Y)
    assert len(result.names) == 3


@pytest.mark.parametrize(
    "spellings",
    [
        ["North"],
        ["north."],
        ["caf\xe9", "cafe\u0301"],
        ["\ufeffnorth"],
        ["no\trth\0"],
        ["\x1b[31mnorth\x1b[0m"],
    ],
    ids=ascii,
)
def test_levels_that_look_alike(spellings):
    doubted(xpreg.stepwise, "'site' has the separate levels", respelt(*spellings), Y)


def test_levels_that_are_meant(front):
    pd = pytest.importorskip("pandas")
    for table in respelt("none"), respelt("+", "-"), respelt("None", "East"):
        front(table, Y)
    table = respelt("NA", "North")
    front(table, Y, exclude="site")
    front(table, Y, weights=np.arange(N) >= 8)
    front(table | {"site": pd.Categorical(table["site"])}, Y)


@pytest.mark.parametrize("name", ["Unnamed: 0", "", "__index_level_0__"])
def test_a_saved_index_that_is_chosen(front, name):
    assert name in doubted(front, f"{name!r} is in the model", {name: X}, Y).terms
    front({name: SPARE, "x": X}, Y, enter=12)


def test_all_doubts_come_in_one_warning(front):
    doubted(
        front,
        "(?s)'NA'.*'North'.*'Unnamed: 0'",
        respelt("NA", "North") | {"Unnamed: 0": Y + SPARE},
        Y,
    )


def test_gaps_in_x_that_delete_most_rows(front):
    late = np.where(np.arange(N) < 30, SPARE, np.nan)
    table = {"x": np.r_[np.nan, X[1:]], "late": late}
    message = "deleted 51 of 80 rows, mostly for gaps in 'late';"
    assert doubted(front, message, table, Y, missing="drop").n == 29
    doubted(front, "gaps in 'x1';", np.c_[X, late], Y, missing="drop")
    front(np.c_[X, SPARE], Y + late, missing="drop")  # The gaps are in y.
    front(np.c_[X, late], Y + late, missing="drop")


def test_gaps_in_one_problem_of_a_batch_and_in_one_part():
    designs = np.stack([np.c_[X, SPARE]] * 3)
    designs[2, 20:, 1] = np.nan
    y = np.stack([np.where(np.arange(N) < 9, Y, np.nan), Y, Y])
    doubted(xpreg.stepwise, "60 of 80 rows of a problem.*'x1'", designs, y, missing="drop")
    xpreg.stepwise(designs, y, missing="drop", exclude=1)
    whole, gappy = (xpreg.moments(designs[i], Y, missing="drop") for i in (1, 2))
    doubted((gappy + gappy).stepwise, "120 of 160 rows.*'x1'")
    (whole + gappy).stepwise()


def test_a_strong_group_that_the_f_threshold_keeps_out(front):
    code, noise = np.arange(300) % 40, np.random.default_rng(1).standard_normal(300)
    y, table = 0.5 * SPARE[code] + noise, {"code": [f"c{i}" for i in code]}
    f, p = stats.f_oneway(*(y[code == i] for i in range(40)))
    assert (f < 4, p < 1e-4) == (True, True)
    assert (
        doubted(front, f"'code' in spite of a p-value of {p:.1g}; use crit", table, y).terms == ()
    )
    for options in {"criterion": "p"}, {"enter": 1e9}, {"exclude": "code"}:
        front(table, y, **options)
    front(table, noise)


def test_a_strong_group_that_the_hierarchy_bars_is_not_blamed_on_the_threshold():
    code, (x, noise) = np.arange(300) % 40, np.random.default_rng(1).standard_normal((2, 300))
    y, table = 0.7 * SPARE[code] + noise, {"code": [f"c{i}" for i in code], "x": x}
    options = {"hierarchy": {"code": ["x"]}, "enter": 6}
    assert xpreg.stepwise(table, y, **options).terms == ()
    assert doubted(xpreg.stepwise, "'code' in spite of", table, y + x, **options).terms == ("x",)


def test_a_backward_search_with_too_few_rows():
    wide = np.random.default_rng(0).standard_normal((12, 14))
    message = "12 rows are too few for a backward search from 14 columns.*'x13'"
    for front in xpreg.stepwise, from_moments, bootstrap:
        doubted(front, message, wide, Y[:12], direction="backward")
    doubted(xpreg.stepwise_cov, message, np.cov(wide.T, Y[:12]), 12, direction="backward")
    exclude = np.arange(14) < np.array([[3], [4]])  # Ten columns leave one degree of freedom.
    doubted(
        xpreg.stepwise, "50% of the problems", wide, Y[:12], direction="backward", exclude=exclude
    )
    xpreg.stepwise(wide, Y[:12], direction="backward", exclude=exclude[1])


FIRST = np.arange(N) == 0


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            {"x": X, "late": np.where(FIRST, 1, np.nan)},
            {"missing": "drop"},
            "TOO_FEW_ROWS.*deleted 79 of the 80 rows, for gaps in 'late'$",
        ),
        ({"x": X}, {"weights": FIRST}, "TOO_FEW_ROWS.*weights are zero in 79 of the 80 rows"),
        ({"x": X}, {"frequencies": np.full(N, 1 / N)}, "sum to 1: pass precisions as weights"),
        ({"x": X}, {"weights": 1 - 3.0 * FIRST[::-1]}, r"BAD_WEIGHTS.*weights\[79\] is -2"),
        ({"x": X}, {"weights": np.where(FIRST, np.nan, 1)}, r'\[0\] is nan.*missing="drop"'),
        ({"x": X, "big": 1e200 * SPARE}, {}, "rescale them; .*too large for float64 in 'big'$"),
        ({"x": X, "wee": 1e-170 * SPARE}, {}, "too small for float64 in 'wee'$"),
    ],
)
def test_a_refusal_names_its_cause(table, options, message):
    for front in xpreg.stepwise, bootstrap:
        with pytest.raises(ValueError, match=message):
            front(table, Y, **options)


def test_text_in_place_of_numbers_shows_the_cell_at_fault():
    with pytest.raises(TypeError, match="must hold numbers, but it holds text such as 'n/a'"):
        xpreg.stepwise({"x": X}, {"y": [*map(str, Y[1:]), "n/a"]})


def test_a_response_that_gaps_left_constant():
    table, y = {"x": np.where(SITE == "north", X, np.nan)}, SITE == "north"
    with pytest.raises(ValueError, match=r"CONSTANT_RESPONSE.*40 of the 80 rows, for gaps in 'x'"):
        xpreg.stepwise(table, y, missing="drop")
    with pytest.raises(ValueError, match=r"CONSTANT_RESPONSE.*40 of the 80 rows"):
        from_moments(table, y, missing="drop")
    with pytest.raises(ValueError, match=r"NONFINITE.*not finite in 'x'$"):
        from_moments(table, y)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({(1, 1): -1}, "the variance of 'b' is -1"),
        ({(2, 3): 0.3}, "asymmetric, with 0.3 and 0 for 'c' and the response"),
        ({(0, 2): 1.1, (2, 0): 1.1}, "'c', given 'a', has -0.21 of its variance left.*larger tol"),
        ({(1, 3): 0.9, (3, 1): 0.9}, "'a', given 'b', would explain more.*larger tol"),
        ({(1, 3): np.nan, (3, 1): np.nan, (1, 1): np.nan}, "cov is not finite for 'b'"),
    ],
)
def test_an_imperfect_matrix_names_its_column(entries, message):
    corr = np.eye(4)
    for at, value in ({(0, 3): 0.6, (3, 0): 0.6} | entries).items():
        corr[at] = value
    with pytest.raises(ValueError, match=message):
        xpreg.stepwise_cov(dict(zip("abcy", corr.T, strict=True)), 100)
