from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import lisanoise_psd as lp
from helpers import NOISE5A
from lisanoise_psd.evaluation.reference import Reference
from lisanoise_psd.reports.matrix_figure import matrix_figure, write_png
from lisanoise_psd.reports.table_files import as_latex, as_markdown
from lisanoise_psd.reports.table_text import format_table


def test_the_text_table_shows_the_scores_within_80_columns(month):
    lines = format_table(month.table).splitlines()
    assert max(map(len, lines)) <= 80
    name, rise, delta_psd, *_ = lines[3].split()
    assert name == "H2"
    assert float(rise) == pytest.approx(month.table.rise["H2"], rel=0.05)
    assert float(delta_psd.rstrip("%")) == pytest.approx(
        100 * month.table.delta_psd["H2"], rel=0.01
    )


def test_the_figure_draws_each_entry_with_its_band(quick_fit):
    figure = matrix_figure([quick_fit], Reference(NOISE5A))
    panels = {axes.get_ylabel(): axes for axes in figure.axes}
    assert all(len(axes.collections) == 1 for axes in figure.axes)
    frequency, drawn = panels["Im coherence $C_{XY}$"].lines[1].get_data()
    shown = np.isfinite(frequency)
    truth = NOISE5A.spectrum(frequency[shown])
    expected = truth[:, 0, 1].imag / np.sqrt(truth[:, 0, 0] * truth[:, 1, 1]).real
    np.testing.assert_allclose(drawn[shown], expected, atol=1e-12)


def test_a_file_name_stays_text_in_the_figure(quick_fit, tmp_path):
    state = quick_fit._state
    named = lp.Fit(replace(state, observation=replace(state.observation, name=r"$\bad{$.h5")))
    figure = matrix_figure([named], None)
    write_png(tmp_path / "matrix.png", figure)
    assert figure.get_suptitle().startswith(r"$\bad{$.h5")
    assert (tmp_path / "matrix.png").read_bytes().startswith(b"\x89PNG")


def test_cells_stay_text_in_markdown_and_latex():
    table = pd.DataFrame({"a_b": ["x|y\n<i>", r"\input{z} 5% ±"]})
    assert as_markdown(table).splitlines()[2] == r"| x\|y \<i> |"
    assert r"a\_b \\" in as_latex(table)
    assert r"\textbackslash{}input\{z\} 5\% $\pm$ \\" in as_latex(table)
