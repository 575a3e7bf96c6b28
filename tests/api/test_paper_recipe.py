from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import FREQUENCY, NOISE5A, QUICK, relative_to
from lisanoise_psd.evaluation.score_table import score_table
from lisanoise_psd.evaluation.truth import Reference
from lisanoise_psd.pspline.basis import uniform_basis
from lisanoise_psd.pspline.prior import curve_prior

# The paper's model, with its guide's draws in place of minutes of NUTS.
PAPER = lp.Recipe.preset("paper", engine="svi", draws=250)


@pytest.fixture(scope="module")
def paper():
    return lp.compare(lp.synthesise(NOISE5A, 28, seed=0), NOISE5A, recipe=PAPER)


@pytest.fixture(scope="module")
def svi(two_days):
    return lp.fit(two_days, "H0", lp.Recipe(engine="svi"))


@pytest.mark.slow
def test_the_papers_model_gives_the_papers_figures(paper):
    table = paper.table
    assert 0.030 < table.rise["H0"] < 0.035
    assert table.rise["H0"] > table.rise["H1"] > table.rise["H2"]
    assert table.rise["H2"] <= 1.5e-3
    assert np.all(np.abs(np.log2(table.delta_psd / [0.035, 0.049, 0.045])) < 1)


@pytest.mark.slow
def test_the_paper_recipe_fits_xyz_unwhitened_with_its_cuts_and_its_discounts(paper):
    state = paper.fits["H2"]._state
    nulls = np.arange(1, 4)[:, None] / 33.2
    np.testing.assert_allclose(state.excised, nulls + np.array([-1e-3, 1e-3]), atol=1e-6)
    assert len(state.bins.count) == 1024
    # Four blocks of 604,800 s, 93.9 mHz of band, and the Tukey window's ENBW of 1.04.
    assert state.bins.count.sum() == pytest.approx(4 * 604_800 * 0.0939 / 1.0388, rel=1e-3)
    inside = (state.bins.frequency > 0.01) & (state.bins.frequency < 0.02)
    mean = state.bins.total[inside] / state.bins.count[inside, None, None]
    ratio = relative_to(mean, NOISE5A.spectrum(state.bins.frequency[inside])).mean(0)
    np.testing.assert_allclose(ratio, np.eye(3), atol=0.03)
    assert [basis.size for basis in paper.fits["H1"]._state.posterior.bases[1]] == [100, 2, 2]


@pytest.mark.slow
def test_the_estimate_is_the_median_and_still_positive_definite(paper):
    fit = paper.fits["H2"]
    draws = fit.draws(FREQUENCY[30:], 1000)
    median = np.median(draws.real, 0) + 1j * np.median(draws.imag, 0)
    np.testing.assert_allclose(fit.spectrum(FREQUENCY[30:]), median, rtol=1e-7)
    assert np.linalg.eigvalsh(fit.spectrum(FREQUENCY)).min() > 0
    assert not np.any(paper.fits["H0"].spectrum(FREQUENCY, basis="AET") * (1 - np.eye(3)))


def test_the_ridge_makes_the_papers_prior_proper():
    basis = uniform_basis(10, 2)
    prior = curve_prior(basis, ridge=1e-6)
    np.testing.assert_allclose(prior.penalty - basis.penalty(), 1e-6 * np.eye(10), atol=1e-11)
    assert curve_prior(basis, 1e-6, normalise=True).penalty.max() == pytest.approx(1 + 1e-6)
    assert (prior.rank, prior.fixed.any()) == (10, False)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"engine": "svi"}, {"start": "svi"}])
def test_svi_and_chains_started_from_it_agree_with_plain_chains(two_days, settings):
    nuts, other = (lp.fit(two_days, "H0", lp.Recipe(**s)) for s in ({}, settings))
    wide, found = (
        np.einsum("fjj->fj", np.subtract(*fit.band(FREQUENCY))).real for fit in (nuts, other)
    )
    shift = np.einsum("fjj->fj", other.spectrum(FREQUENCY) - nuts.spectrum(FREQUENCY)).real
    assert np.median(found / wide) == pytest.approx(1, abs=0.1)
    assert np.abs(shift / wide).max() < 0.1
    assert other.diagnostics.converged
    assert other.diagnostics.approximate == ("engine" in settings)


@pytest.mark.slow
def test_svi_is_labelled_approximate_everywhere(svi, run, tdi_file):
    assert "APPROXIMATE" in repr(svi)
    assert score_table([svi._state], Reference(NOISE5A)).approximate["H0"]
    code, output, messages = run("fit", tdi_file, "--hypothesis", "H0", "--engine", "svi")
    assert code == 0
    assert "APPROXIMATE" in output
    assert "H0 is approximate" in messages
    loaded = lp.load_fit("H0.nc")
    assert loaded.diagnostics.approximate
    np.testing.assert_array_equal(loaded.draws(FREQUENCY, 9), svi.draws(FREQUENCY, 9))


@pytest.mark.slow
def test_a_saved_paper_fit_loads_to_the_same_numbers(paper, tmp_path):
    paper.fits["H2"].save(tmp_path / "H2.nc")
    found = lp.load_fit(tmp_path / "H2.nc").spectrum(FREQUENCY)
    np.testing.assert_array_equal(found, paper.fits["H2"].spectrum(FREQUENCY))


@pytest.mark.slow
def test_every_setting_can_come_from_a_file_or_a_flag(run, tdi_file):
    recipe = replace(QUICK, eta=0.7, excision=5e-4, whiten=True, taper_cost="enbw")
    recipe = replace(recipe, evolving=True, steps=["+1d"])
    settings = asdict(recipe) | {"steps": "+1d"}
    Path("recipe.toml").write_text(
        'preset = "paper"\n'
        + "".join(
            f"{name} = {'auto' if value is None else value!r}\n".lower()
            for name, value in settings.items()
        )
    )
    assert lp.Recipe.from_toml("recipe.toml") == recipe
    flags = [
        part
        for name, value in settings.items()
        if name != "evolving"
        for part in ("--" + name.replace("_", "-"), "auto" if value is None else value)
    ]
    run("fit", tdi_file, "--hypothesis", "H0", "--recipe", "recipe.toml", "-o", "file.nc")
    run(
        "fit",
        tdi_file,
        "--hypothesis",
        "H0",
        "--recipe",
        "paper",
        "--evolving",
        *flags,
        "-o",
        "flags.nc",
    )
    from_file, from_flags = (lp.load_fit(name).recipe for name in ("file.nc", "flags.nc"))
    assert from_file == from_flags
    assert (from_flags.eta, from_flags.ridge, from_flags.n_basis) == (0.7, None, 40)
