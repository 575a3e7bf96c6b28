"""`compare` with foreign estimates and with data, and its report."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lisanoise_psd as lp
from helpers import LAPLACE, NOISE5A, refused


def scaled(model, power):
    return replace(
        model, **{k: np.array(getattr(model, k)) * power**0.5 for k in ("oms", "test_mass")}
    )


@pytest.fixture(scope="module")
def data(week):
    return lp.prepare(week)


@pytest.mark.slow
def test_a_fit_gains_nothing_by_having_seen_the_data(week, week_fit, data, double_precision):
    given = {"ours": week_fit, "true": NOISE5A, "off": scaled(NOISE5A, 1.05)}
    result = lp.compare(given, data=data)
    table, f = result.table, data.frequency
    naive = data.log_likelihood(week_fit.spectrum(f)) - data.log_likelihood(NOISE5A.spectrum(f))
    assert naive > 15 and table.score["true"] == 0 and table.score["ours"] < -10
    # What it loses on other records is what it is said to lose on its own.
    others = [lp.prepare(lp.synthesise(NOISE5A, 7, seed=seed)) for seed in (11, 12)]
    elsewhere = [lp.compare(given, data=other).table for other in others]
    assert all(each.parameters["ours"] == 0 for each in elsewhere)
    lost = np.mean([each.score["ours"] for each in elsewhere])
    assert table.score["ours"] == pytest.approx(lost, abs=3 * table.standard_error["ours"])
    assert table.score["off"] < -5 * table.standard_error["off"]
    assert table.white["off"] < 1e-6 and table.loc["true", ["white", "uncorrelated"]].min() > 0.01
    assert result.sentence.startswith("true predicts") and list(result.fits) == ["ours"]


def test_a_fit_of_part_of_the_samples_is_charged_too(week, data):
    part = lp.fit(lp.TDI(week.read(0, len(week) // 2), 2.0, "Hz"), "H2", LAPLACE)
    own = lp.compare([part], data=lp.TDI(week.read(0, len(week) // 2), 2.0, "Hz")).table
    charged = lp.compare([part], data=data).table.parameters.item()
    assert charged == pytest.approx(own.parameters.item(), 0.25)


def test_missing_cross_terms_fail_a_model_but_not_a_table_that_claims_none(data, tmp_path):
    f = np.geomspace(1e-5, 0.2, 1000)
    powers = np.einsum("fii->fi", NOISE5A.spectrum(f, basis="AET")).real
    np.savetxt(tmp_path / "a.txt", np.column_stack([f, powers]), header="f A E T")
    result = lp.compare({"table": tmp_path / "a.txt", "true": NOISE5A}, data=data)
    assert result.table.score.min() > -0.5 and result.table.white.min() > 0.01
    assert "scored on the powers of A, E and T" in result.sentence
    equal = lp.compare([lp.NoiseModel(oms=1.09e-11, test_mass=3.9e-15)], data=data)
    assert equal.table.uncorrelated.item() < 1e-10 and "does not describe" in equal.sentence


@pytest.mark.slow
def test_an_estimate_is_checked_through_time_on_moving_arms():
    model = replace(NOISE5A, orbits=lp.Orbits.keplerian(days=16))
    samples = lp.synthesise(model, 15, seed=6).read()
    steady = lp.compare([model, NOISE5A], data=lp.TDI(samples, 2.0, "Hz", arms=model.orbits)).table
    assert steady[["white", "uncorrelated", "stationary"]].min(axis=None) > 0.01
    samples[len(samples) // 2 :] *= 1.05
    stepped = lp.compare([model], data=lp.TDI(samples, 2.0, "Hz", arms=model.orbits)).table
    assert stepped.stationary.item() < 1e-6


def test_what_cannot_be_scored_is_refused(week, data):
    with refused("TDI 1.5"):
        lp.compare([replace(NOISE5A, generation=1.5)], data=data)
    with refused("data is for finished estimates"):
        lp.compare(week, data=data)
    with refused("not a TDI record"):
        lp.compare([NOISE5A], data=week.read())


@pytest.mark.slow
def test_the_report_opens_with_the_answer_and_keeps_labels_as_text(laplace_fit, tmp_path):
    label = "<b>$\\theirs$"
    result = lp.compare({"ours": laplace_fit, label: scaled(NOISE5A, 1.2)})
    page = result.report(tmp_path / "a.html").read_text("utf-8")
    headings = ["Answer", "Where they differ", "Sensitivity", "Effect on sources", "The fits"]
    places = [page.index(f"<h2>{heading}</h2>") for heading in headings]
    assert places == sorted(places) and page.index("<h2>") == places[0]
    assert "<b>" not in page and "&lt;b&gt;$\\theirs$ differs from ours" in page
    assert "no verdict" not in page and result.differences[label].p_value < 1e-10
    result.differences[label].plot().figure.canvas.draw()


def test_the_command_scores_files_on_data(run, tdi_file, laplace_fit):
    laplace_fit.export("theirs.h5", "mojito")
    code, text, _ = run("compare", "theirs.h5", "noise4a", "--data", tdi_file, "--json")
    found = json.loads(text)["comparison"]
    assert code == 0 and found["sentence"].startswith("theirs predicts")
    assert found["scores"]["noise4a"]["checks"]["white"]["p_value"] < 1e-10
    assert found["sentence"].split(".")[0] in Path("results/report.html").read_text("utf-8")
    changes = [row["change"] for row in found["snr"] if row["estimate"] == "noise4a"]
    assert len(changes) == 5 and min(changes) > 0.2


@pytest.mark.slow
def test_a_fit_that_follows_a_step_leads_one_that_does_not():
    records = []
    for seed in (1, 2):
        samples = lp.synthesise(NOISE5A, 4, seed=seed).read()
        samples[len(samples) // 2 :] *= 1.2
        records.append(lp.TDI(samples, 2.0, "Hz"))
    fits = {
        "constant": lp.fit(records[0], "H2", LAPLACE),
        "evolving": lp.fit(records[0], "H2", LAPLACE, evolving=True, steps=["+2d"]),
    }
    for record in records:
        table = lp.compare(fits, data=record).table
        assert table.score["constant"] < -1000 and table.stationary["evolving"] > 0.01
    assert "blocks are too long" in lp.compare(fits, data=lp.prepare(records[1])).sentence


@pytest.mark.slow
def test_the_answer_does_not_flatter_a_copy_or_a_narrow_fault(week_fit, data, tmp_path):
    week_fit.export(tmp_path / "copy.csv")
    copied = lp.compare([week_fit, tmp_path / "copy.csv"], data=data)
    assert "If copy was made from this data" in copied.sentence
    f = np.geomspace(1e-4, 0.1, 1000)
    peak = 1 + 10 * np.exp(-((np.log(f / 0.005) / 0.02) ** 2) / 2)
    powers = np.einsum("fii,f->fi", NOISE5A.spectrum(f, basis="AET"), peak).real
    np.savetxt(tmp_path / "a.txt", np.column_stack([f, powers]), header="f A E T")
    sentence = lp.compare({"true": NOISE5A, "peak": tmp_path / "a.txt"}, data=data).sentence
    assert sentence.startswith("true predicts the data best")
