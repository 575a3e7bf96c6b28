import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lisanoise_psd as lp
from helpers import NOISE5A, refused
from lisanoise_psd.reports import matrix_figures
from lisanoise_psd.reports.panels import Drawn
from lisanoise_psd.reports.table_markup import as_latex, as_markdown
from lisanoise_psd.reports.table_text import format_table


@pytest.mark.slow
def test_the_text_table_shows_the_scores_within_80_columns(month):
    lines = format_table(month.table, month.verdict).splitlines()
    assert max(map(len, lines)) <= 80
    name, rise, delta_psd, *_ = lines[3].split()
    assert name == "H2"
    assert float(rise) == pytest.approx(month.table.rise["H2"], rel=0.05)
    assert float(delta_psd.rstrip("%")) == pytest.approx(
        100 * month.table.delta_psd["H2"], rel=0.01
    )


@pytest.mark.slow
def test_the_figure_draws_each_entry_with_its_band_over_a_welch_estimate(month):
    panels = Drawn(matrix_figures.matrix_sheet(month._overlay)).figure.axes
    assert all(len(axes.collections) == 3 for axes in panels)
    welch, *_, fitted, reference = panels[1].lines
    for line, tolerance in ((reference, 0.02), (fitted, 0.05), (welch, 0.5)):
        frequency, drawn = line.get_data()
        shown = np.isfinite(frequency)
        truth = NOISE5A.spectrum(frequency[shown])
        expected = truth[:, 0, 1].imag / np.sqrt(truth[:, 0, 0] * truth[:, 1, 1]).real
        np.testing.assert_allclose(drawn[shown], expected, atol=tolerance)
        assert abs(np.mean(drawn[shown] - expected)) < 0.015


@pytest.mark.slow
def test_the_report_has_its_parts_in_order_and_its_files_beside_it(month, tmp_path):
    path = month.report(tmp_path / "report.html", figures=True)
    text = path.read_text("utf-8")
    headings = re.findall("<h2>(.*?)</h2>", text)
    assert [heading.split()[-1] for heading in headings] == [
        *("Verdict", "time", "checks", "Scores", "matrix", "reference", "Coherences", "model"),
        *("why", "Sampler", "this"),
    ]
    assert month.verdict.sentence in text
    assert month.fits["H2"].provenance["input"]["sha256"] in text
    assert path.stat().st_size < 5e6
    for name in ("matrix", "ratio", "coherence", "cost", "residuals", "whitened"):
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert f"{month.table.rise['H2']:.1e}" in (tmp_path / "table.tex").read_text()
    with refused("HTML file"):
        month.report(tmp_path / "table.csv")


@pytest.mark.slow
def test_names_and_labels_stay_text_everywhere(laplace_fit, tmp_path):
    state, name = laplace_fit._state, "<script>$\\bad{$ 噪\udcff.h5"
    named = lp.Fit(replace(state, observation=replace(state.observation, name=name)))
    result = lp.compare({"=SUM(A1)": named, r"_$\x$<b>%": named})
    text = result.report(tmp_path / "report.html", figures=True).read_text("utf-8")
    assert "&lt;script&gt;$\\bad{$ 噪" in text
    assert not re.search("<script|<b>", text + result._repr_html_() + named._repr_html_())
    assert pd.read_csv(tmp_path / "table.csv").fit[0] == "'=SUM(A1)"
    assert r"\_\$\textbackslash{}x\$\textless{}b" in (tmp_path / "table.tex").read_text()


@pytest.mark.slow
def test_a_comparison_plots_on_given_axes(month):
    for entry, n_bands in (("AE", 3), ("cost", 2)):
        axes = Figure().subplots()
        assert month.plot(entry, ax=axes) is axes
        assert len(axes.collections) == n_bands


def test_cells_stay_text_in_markdown_and_latex():
    table = pd.DataFrame({"a_b": ["x|y\n<i>", r"\input{z} 5% ±"]})
    assert as_markdown(table).splitlines()[2] == r"| x\|y \<i> |"
    assert r"a\_b \\" in as_latex(table)
    assert r"\textbackslash{}input\{z\} 5\% $\pm$ \\" in as_latex(table)
