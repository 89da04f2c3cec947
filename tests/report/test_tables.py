import csv
import io
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov
from tests.helpers import CRIME, dataset, frame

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


def test_results_go_beside_ols():
    results = [smf.ols("y ~ x + g", frame()).fit(), RobustLM.from_formula("y ~ x + g", frame(), estimator="mm").fit()]
    table = summary_col(results, stars=True, float_format="%.3f").tables[0]
    robust = results[1]
    assert table.loc["x"].iloc[1] == f"{robust.params['x']:.3f}***"
    assert table.loc["R-squared"].iloc[1] == f"{robust.rsquared:.3f}"
    for text in (Stargazer(results).render_html(), Stargazer(results).render_latex()):
        assert f"({robust.bse['x']:.3f})" in text and f"{robust.fvalue:.3f}" in text
