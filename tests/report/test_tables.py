import csv
import io
from html.parser import HTMLParser

import numpy as np
import pytest

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov
from tests.helpers import CRIME, arrays, dataset, frame

NAMES = ["<b>x</b>", "a_b & 5%", "=1+1", "[a]$^\\", "身長e\u0301", "long" * 30]


@pytest.fixture(params=["summary", "summary2", "scatter"])
def report(request):
    x = frame()[["x"] * 6].set_axis(NAMES, axis=1) + np.random.default_rng(3).normal(size=(120, 6))
    if request.param == "scatter":
        return RobustCov(x).fit().summary()
    return getattr(RobustLM(frame().y.rename("@<i>"), x).fit(), request.param)()


def test_text_columns_stay_aligned(report):
    lines = [line.replace("身長e\u0301", "wwwwe") for line in report.as_text().splitlines()]
    rules = [i for i, line in enumerate(lines) if line.startswith("====")]
    assert len({len(line) for line in lines[rules[0] : rules[-1]]}) == 1


def test_names_stay_text_in_html(report):
    class Reader(HTMLParser):
        tags, text = set(), ""

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text += data

    reader = Reader()
    reader.feed(report._repr_html_())
    assert not reader.tags & {"b", "i"} and all(name in reader.text for name in NAMES)


def test_names_stay_text_in_latex(report):
    for expected in (r"\textless{}b\textgreater{}x", r"a\_b \& 5\%", r"{[}a{]}\$\textasciicircum{}\textbackslash{}"):
        assert expected in report.as_latex()


def test_names_stay_text_in_csv_and_numbers_stay_numbers(report):
    cells = [cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row]
    assert {"'=1+1", "a_b & 5%"} <= set(cells)
    assert not any(cell.startswith(("=", "@", "'-")) for cell in cells)


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_the_summary_states_the_facts_of_the_fit(kind):
    data = dataset("statecrime")
    data.iloc[:2, 1] = np.nan
    result = RobustLM.from_formula(CRIME, data, M="hampel", estimator="schweppe").fit(cov_type="HC1")
    text = " ".join(str(getattr(result, kind)()).split())
    expected = [
        "Estimator: Schweppe", "Hampel(a=6.65, b=13.3, c=26.6)", "KraskerWelsch(c=4.4721)", "Scale Est.: MAD",
        "Cov. Type: HC1", "Converged: yes", "Dropped as Missing: 2", f"Rejected: {(result.weights == 0).sum()}",
        f"Down-weighted: {result.weights.between(1e-9, 1 - 1e-9).sum()}", f"R-squared: {result.rsquared:.3f}",
        f"F(4, 44): {result.f_test(np.eye(5)[1:]).fvalue:.4g}", f"poverty {result.params['poverty']:.4f}",
    ]  # fmt: skip
    assert [part for part in expected if part not in text] == []


def test_tiny_and_huge_coefficients_keep_their_digits():
    result = RobustLM.from_formula("y ~ I(x * 1e9) + I(z / 1e9)", frame()).fit()
    assert all(f"{value:.3e}" in str(result.summary()) for value in result.params.iloc[1:])
    assert np.array_equal(result.summary2().tables[1]["Coef."], result.params)


@pytest.mark.parametrize("units", [1e-9, 1e-4, 3e-3, 1, 1e7])
def test_a_row_has_one_format_that_shows_its_standard_error(units):
    data = frame()
    result = RobustLM.from_formula("y ~ x + z + firm", data.assign(y=data.y * units)).fit()
    for row, se in zip(result.summary().tables[1].data[1:], result.bse, strict=True):
        cells = [row[j] for j in (1, 2, 5, 6)]
        assert len({("e" in cell, len(cell.partition("e")[0].partition(".")[2])) for cell in cells}) == 1
        assert abs(float(row[2]) / se - 1) < 0.05


def test_powers_of_ten_are_set_in_latex_and_no_p_value_is_zero():
    result = RobustLM.from_formula("y ~ I(x * 1e9) + z", frame(5000)).fit()
    latex = result.summary(xname=["1e-05", "a", "b"]).as_latex()
    assert f"${result.params.iloc[1] * 1e9:.3f}\\times10^{{-9}}$" in latex and "$<10^{-300}$" in latex
    assert "1e-05 &" in latex and "Prob (Wald): <1e-300" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    ("terms", "line"),
    [
        ("x * g", "Reference level: g = a."),
        ("C(g, Treatment('b')) + C(firm)", "Reference levels: C(g, Treatment('b')) = b; C(firm) = 0."),
        ("0 + g", None),
        ("C(g, Sum)", None),
        ("C(g, Helmert)", None),
    ],
)
def test_the_summary_names_reference_levels(terms, line):
    assert RobustLM.from_formula(f"y ~ {terms}", frame(), M="ls").fit().summary().extra_txt == line


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"keep": "^[xz]$"}, ["x", "z"]),
        ({"drop": "C(g)"}, ["Intercept", "x", "z"]),
        ({"keep": ["x", "[T."], "drop": r"c\]"}, ["x", "C(g)[T.b]"]),
    ],
)
def test_keep_and_drop(options, shown):
    result = RobustLM.from_formula("y ~ x + z + C(g)", frame()).fit()
    assert [row[0] for row in result.summary(**options).tables[1].data[1:]] == shown
    assert result.summary2(**options).tables[1].equals(result.summary2().tables[1].loc[shown])
    assert f"Not shown: {5 - len(shown)} of the 5" in str(result.summary(**options))


@pytest.mark.parametrize(("keep", "words"), [("nosuch", "no coefficient"), ("(", "not a valid"), (3, "keep must be")])
def test_a_bad_pattern_is_named(keep, words):
    with pytest.raises((ValueError, TypeError), match=words):
        RobustLM(*arrays()).fit().summary(keep=keep)


def test_a_smooth_norm_counts_only_the_rows_that_it_marks_down():
    result = RobustLM(*arrays(), estimator="mm").fit()
    text = " ".join(str(result.summary()).split())
    assert "Down-weighted" not in text and f"Weight below 0.5: {(result.weights < 0.5).sum()}" in text


def test_objects_say_what_they_are():
    data = frame().rename(columns={"x": "<b>"})
    model, scatter = RobustLM.from_formula("y ~ `<b>`", data, estimator="mm"), RobustCov(data[["y", "<b>"]], "mcd")
    assert repr(model) == "<RobustLM: 'mm' model of 'y ~ `<b>`', 120 rows x 2 columns>" and "MCD(" in repr(scatter)
    assert "mean_ci_lower" in repr(model.fit().get_prediction(data[:2]))
    for result in (model.fit(), scatter.fit()):
        assert result._repr_html_() == result.summary().as_html() and "<b>" not in result._repr_html_()
