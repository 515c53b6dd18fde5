"""`nag.ssqmat` and `nag.linregm_fit_stepwise`."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from datasets import HALD, regression
from nag_checks import assert_printed, nag_error, nag_warning
from xpreg import nag

# The monitor's report in the NAG Library Manual's example for g02ef, on Hald's data.
HALD_EVENTS = """
    S
    F V1=12.60 V2=21.96 V3=4.403 V4=22.80 A4  B V4=22.80 K
    F V1=108.2 V2=0.1725 V3=40.29 A1          B V1=108.2 V4=159.3 K
    F V2=5.026 V3=4.236 A2                    B V1=154.0 V2=5.026 V4=1.863 D4
    F V3=1.832 V4=1.863
    X
"""


def arguments(data, wt=None):
    sw, wmean, c = nag.ssqmat(data, wt=wt)
    n = len(data) if wt is None else np.count_nonzero(wt)
    return {"n": n, "wmean": wmean, "c": c, "sw": sw, "isx": [1] * (len(wmean) - 1)}


def monitored(**given):
    """The result, and the events that the monitor saw."""
    events = []
    result = nag.linregm_fit_stepwise(**given, monlev=1, monfun=lambda *e: events.append(e))
    return result, events


def outline(events):
    return " ".join(f"{flag}{var or ''}" for flag, var, _ in events)


def by_refitting(data, w, isx, fin, fout):
    """The chosen variables and the events, from a weighted fit of every candidate model."""

    def rss(model):
        A = np.column_stack([np.ones(len(data)), data[:, sorted(model)]]) * np.sqrt(w)[:, None]
        return np.linalg.lstsq(A, data[:, -1] * np.sqrt(w))[1][0]

    def ratios(models):
        df = np.count_nonzero(w) - 1
        return {j: (rss(big - {j}) / rss(big) - 1) * (df - len(big)) for j, big in models.items()}

    model, free = set(np.flatnonzero(isx == 2)), np.flatnonzero(isx == 1)
    events = [("S", 0, 0)]
    while True:
        enter = ratios({j: model | {j} for j in free if j not in model})
        events += [("F", 0, 0), *(("V", j + 1, f) for j, f in enter.items())]
        if added := max(enter.values(), default=0) > fin:
            model.add(j := max(enter, key=enter.get))
            events.append(("A", j + 1, 0))
        leave = ratios({j: model for j in free if j in model})
        dropped = min(leave.values(), default=np.inf) < fout
        if not (added or dropped):
            return sorted(model), [*events, ("X", 0, 0)]
        events += [("B", 0, 0), *(("V", j + 1, f) for j, f in leave.items())]
        if dropped:
            model.remove(j := min(leave, key=leave.get))
        events.append(("D", j + 1, 0) if dropped else ("K", 0, 0))


class TestSsqmat:
    def test_the_manual_example(self):
        """The NAG Library Manual's, for g02bu."""
        x = [[9.1231, 3.7011, 4.523], [0.931, 0.09, 0.887], [0.0009, 0.0099, 0.0999]]
        sw, wmean, c = nag.ssqmat(x, "M", [0.13, 1.307, 0.37])
        assert_printed(wmean, "1.3299 0.3334 0.9874")
        assert_printed(c, "8.7569 3.6978 1.5905 4.0707 1.6861 1.9297")
        assert_printed(c / (sw - 1), "10.8512 4.5822 1.9709 5.0443 2.0893 2.3912")

    @pytest.mark.parametrize("mean", ["M", "Z"])
    def test_against_the_definition(self, mean):
        w = np.arange(13.0)
        x = HALD.copy()
        x[0] = np.nan
        sw, wmean, c = nag.ssqmat(x, mean, w)
        centre = np.average(HALD, axis=0, weights=w)
        d = HALD - centre * (mean == "M")
        assert sw == 78
        assert_allclose(wmean, centre)
        assert_allclose(c, [w @ (d[:, i] * d[:, j]) for j in range(5) for i in range(j + 1)])

    def test_a_large_offset_and_a_constant(self):
        assert_allclose(nag.ssqmat(HALD[:, :4] + 1e9).c, nag.ssqmat(HALD[:, :4]).c, rtol=1e-10)
        assert nag.ssqmat(np.full((13, 1), 0.1), wt=HALD[:, 4]).c == [0]

    def test_no_weight_at_all(self):
        assert_array_equal(np.hstack(nag.ssqmat(HALD, wt=np.zeros(13))), np.zeros(21))

    @pytest.mark.parametrize(
        ("errno", "message", "given"),
        [
            (1, "a row and a column", {"x": HALD[:0]}),
            (1, r"shape \(n, m\)", {"x": HALD[0]}),
            (1, "x holds a NaN", {"x": HALD * np.nan}),
            (1, "wt must have shape", {"x": HALD, "wt": [1]}),
            (1, "the sum of wt", {"x": HALD * 1e-9, "wt": np.full(13, 1e308)}),
            (1, "x, weighted, holds", {"x": HALD * 1e150, "wt": np.full(13, 1e200)}),
            (2, "mean must", {"x": HALD, "mean": None}),
            (4, r"wt\[0\] is -7", {"x": HALD, "wt": -HALD[:, 0]}),
        ],
    )
    def test_errors(self, errno, message, given):
        with nag_error(errno, message):
            nag.ssqmat(**given)


class TestHald:
    given = arguments(HALD) | {"fout": 2.0}

    def test_the_manual_example(self):
        (isx, b, se, rsq, rms, df), events = monitored(**self.given)
        assert (isx.tolist(), df) == ([1, 1, 0, 0], 10)
        assert_printed(b[:3], "52.58 1.468 0.6623")
        assert_printed(se[:3], "2.294 0.1213 0.04585")
        assert_printed(rms, "5.790")
        assert_array_equal([b[3:], se[3:]], 0)
        assert_allclose(rsq, 1 - 10 * rms / (13 * HALD[:, 4].var()))

        expected = [event.partition("=") for event in HALD_EVENTS.split()]
        assert len(events) == 32
        assert outline(events).split() == [name for name, _, _ in expected]
        ratios = [val for flag, _, val in events if flag == "V"]
        assert_printed(ratios, [val for _, _, val in expected if val])
        assert all(val == 0 for flag, _, val in events if flag != "V")

    def test_the_default_report(self, capsys):
        nag.linregm_fit_stepwise(**self.given, monlev=1, data="unused")
        lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines() if line]
        assert len(lines) == 32
        assert (lines[2], lines[27]) == ("variable 1 F ratio 1.260E+01", "variable 4 dropped")

    def test_data_reaches_the_monitor_and_monlev_0_is_silent(self, capsys):
        def monfun(flag, var, val, data):
            data.append(flag)

        flags = []
        nag.linregm_fit_stepwise(**self.given, monfun=monfun, data=flags)
        nag.linregm_fit_stepwise(**self.given)
        assert (flags, capsys.readouterr().out) == ([], "")
        nag.linregm_fit_stepwise(**self.given, monlev=1, monfun=monfun, data=flags)
        assert flags == [event[0] for event in HALD_EVENTS.split()]

    def test_fout_defaults_to_fin(self):
        assert nag.linregm_fit_stepwise(**arguments(HALD)).isx.tolist() == [1, 1, 0, 0]
        assert nag.linregm_fit_stepwise(**arguments(HALD), fout=0).isx.tolist() == [1, 1, 0, 1]

    @pytest.mark.parametrize("factor", [1 / 12, 1e-20, 1e200])
    def test_a_rescaled_c(self, factor):
        plain, events = monitored(**self.given)
        scaled, scaled_events = monitored(**self.given | {"c": self.given["c"] * factor})
        assert outline(scaled_events) == outline(events)
        assert_array_equal(scaled.isx, plain.isx)
        assert_allclose([*scaled.b, scaled.rsq], [*plain.b, plain.rsq])
        assert_allclose(scaled.rms, plain.rms * factor)

    def test_nothing_enters(self):
        result, events = monitored(**self.given | {"fin": 100})
        assert outline(events) == "S F V1 V2 V3 V4 X"
        assert_allclose(result.b, [HALD[:, 4].mean(), 0, 0, 0, 0])
        assert_allclose(result.se[0], HALD[:, 4].std(ddof=1) / np.sqrt(12))

    def test_one_degree_of_freedom_remains(self):
        result, events = monitored(**self.given | {"n": 4, "fin": 0.01, "fout": 0})
        assert result.df == 1
        assert outline(events).endswith("A1 B V1 V4 K F X")

    @pytest.mark.parametrize(
        ("errno", "message", "change"),
        [
            (1, "at least 2 variables", arguments(HALD[:, 3:])),
            (1, "n must", {"n": 1}),
            (1, "sw must", {"sw": 1}),
            (1, "fin must", {"fin": 0, "fout": 0}),
            (1, "fin must be finite", {"fin": np.nan}),
            (1, "fout must", {"fout": -1}),
            (1, "fout must", {"fout": 4.5}),
            (1, "tau must", {"tau": 0}),
            (1, r"wmean must have shape \(5,\)", {"wmean": [0] * 4}),
            (1, r"c must have shape \(15,\)", {"c": np.eye(5)}),
            (1, "c holds a NaN", {"c": given["c"] * np.nan}),
            (1, "no degree of freedom", {"n": 4, "isx": [2, 2, 2, 1]}),
            (1, "CONSTANT_RESPONSE", {"wmean": [0, 0, 0, 0, 1e30]}),
            (2, "holds 0", {"isx": [1, 0, 1, 1]}),
            (2, "holds 1.5", {"isx": [1, 1.5, 1, 1]}),
            (2, "no variable free", {"isx": [2, -1, 2, -1]}),
            (2, "monlev must", {"monlev": 2}),
            (2, "for variable 2", {"c": given["c"] * (np.arange(15) != 2)}),
            (2, "for the response", {"c": np.append(given["c"][:-1], -1)}),
            (4, "all variables are collinear", {"tau": 1}),
        ],
    )
    def test_errors(self, errno, message, change):
        with nag_error(errno, message):
            nag.linregm_fit_stepwise(**self.given | change)

    def test_wrong_types(self):
        with pytest.raises(TypeError, match="monfun must be callable"):
            nag.linregm_fit_stepwise(**self.given, monlev=1, monfun="print")
        with pytest.raises(TypeError, match="n must be an integer"):
            nag.linregm_fit_stepwise(**self.given | {"n": 12.5})


def test_forced_excluded_and_weighted_searches_against_refitting():
    outlines = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = np.column_stack(regression(seed, n=20, p=8, noise=2))
        w = rng.uniform(0.5, 3, 20) * (np.arange(20) != seed)
        isx = np.append([1, 1, 1], rng.choice([-1, 1, 1, 2], 5))
        given = arguments(data, w) | {"isx": isx.copy(), "fin": 2.5, "fout": 2.4}
        result, events = monitored(**given)
        model, expected = by_refitting(data, w, isx, 2.5, 2.4)
        assert outline(events) == outline(expected)
        assert_allclose([e[2] for e in events], [e[2] for e in expected], rtol=1e-7, atol=1e-9)
        assert_array_equal(result.isx, np.where(np.isin(range(8), model) | (isx < 0), isx, 0))
        assert_array_equal(given["isx"], isx)

        fit = nag.linregm_fit(data[:, :-1], result.isx > 0, data[:, -1], wt=w)
        terms = np.append(True, result.isx > 0)
        fit.se[0] = np.sqrt(fit.se[0] ** 2 + result.rms * (1 / (w.sum() - 1) - 1 / w.sum()))
        assert_allclose([result.b[terms], result.se[terms]], [fit.b, fit.se])
        assert_allclose([result.df, result.rms], [fit.idf, fit.rss / fit.idf])
        outlines.append(outline(events))
    assert sum("D" in text for text in outlines) > 3


class TestCollinearity:
    twice = arguments(HALD[:, [0, 0, 1, 4]])

    def test_a_duplicate_is_refused(self):
        with nag_warning(3, "not positive definite"):
            result, events = monitored(**self.twice)
        assert outline(events) == "S F V1 V2 V3 A3 B V3 K F V1 V2 A1 B V1 V3 K F C2 X"
        assert_printed(result.b, "52.58 1.468 0.000000 0.6623")

    def test_a_forced_duplicate_is_left_out(self):
        with nag_warning(3, "not positive definite"):
            result, events = monitored(**self.twice | {"isx": [2, 2, 1]})
        assert outline(events) == "S C2 F V3 A3 B V3 K F X"
        assert result.isx.tolist() == [2, 0, 1]

    @pytest.mark.parametrize("tau", [0.003, 0.01, 0.1, 0.5])
    def test_refusals_follow_the_variance_inflation_factors(self, tau):
        correlation, model = np.corrcoef(HALD.T), set()
        events = monitored(**arguments(HALD), fin=0.001, fout=0, tau=tau)[1]
        for flag, var, _ in events:
            if flag == "A":
                model.add(var - 1)
            elif flag in "VC":
                columns = sorted(model | {var - 1})
                inflation = np.diag(np.linalg.inv(correlation[np.ix_(columns, columns)]))
                assert (flag == "C") == (inflation.max() > 1 / tau)
        assert ("C" in outline(events)) == (tau > 0.003)

    def test_the_whole_of_c_is_tested(self):
        given = arguments(HALD) | {"isx": [1, 1, -1, -1]}
        plain = nag.linregm_fit_stepwise(**given)
        given["c"][8] *= 100  # between the two excluded variables
        with nag_warning(3, "not positive definite"):
            assert_array_equal(nag.linregm_fit_stepwise(**given).b, plain.b)

    def test_a_matrix_that_is_indefinite_along_the_path_still_gives_results(self):
        for r, s in itertools.product([-0.9, 0.2, 1.5], [0.999, 1.2]):
            c = [1, r, 1, 0.9, s, 1]
            with nag_warning(3, "not positive definite"):
                result, events = monitored(n=20, wmean=[1, 2, 3], c=c, sw=20, isx=[1, 1])
            chosen = np.flatnonzero(result.isx)
            a = np.array([[1, r], [r, 1]])[np.ix_(chosen, chosen)]
            assert_allclose(result.b[1 + chosen], np.linalg.solve(a, np.array([0.9, s])[chosen]))
            assert np.isfinite([*result.se, result.rms, result.rsq]).all()
            assert ("A", 2, 0) in events

    def test_a_perfect_fit(self):
        data = np.column_stack([HALD[:, :4], HALD[:, 0] - 2 * HALD[:, 1]])
        with nag_warning(3, "not positive definite"):
            result, events = monitored(**arguments(data))
        assert_allclose(result.b, [0, 1, -2, 0, 0], atol=1e-9)
        assert np.isfinite([val for _, _, val in events]).all()
