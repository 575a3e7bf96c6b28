"""The work of `inspect`: what a file holds, and what a fit would use of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lisanoise_psd._amounts import DAY
from lisanoise_psd._errors import InputError
from lisanoise_psd.cli.inputs import chosen_recipe, load, split
from lisanoise_psd.preparation.pipeline import prepare
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import band_of
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.tdi.arms import describe_arms
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.record import TDI
from lisanoise_psd.tdi.tilt import described

_LISTED = 10  # cuts


def inspect_file(files: Sequence[Path], **settings: Any) -> dict[str, Any]:
    """The facts. If a fit would be refused, `problem` says why and `fit` is None."""
    reading, amendments = split(settings)
    recipe, tdi = chosen_recipe(**amendments), load(files, **reading)
    intake = tdi_intake(tdi)
    facts: dict[str, Any] = {
        "file": intake.name,
        "files": intake.origin.files or [intake.origin.path],
        "layout": intake.origin.layout,
        "channels": intake.origin.channels,
        "basis": intake.channels.basis,
        "units": tdi.units,
        "laser_frequency": tdi.laser_frequency,
        "n_samples": len(tdi),
        "dt": tdi.dt,
        "t0": tdi.t0,
        "duration": tdi.duration,
        "notes": (*intake.origin.notes, *(described(tdi.tilt) if tdi.tilt else ())),
        "tilt": tdi.tilt and asdict(tdi.tilt),
        "generation": tdi.generation,
        "arms": tdi.arms,
        "arms_move": tdi.orbits is not None,
        "arms_source": "given" if tdi.arms else None,
        "cuts": _timed(tdi, list(intake.gaps)),
        "fit": None,
        "problem": None,
    }
    try:
        return facts | _planned(tdi, prepare(intake, recipe, []))
    except InputError as error:
        return facts | {"problem": str(error)}


def as_text(facts: dict[str, Any]) -> str:
    """The facts, for a person."""
    moving = ", on average; they move" * facts["arms_move"]
    source = {"given": "from the file or options", "nulls": "from the nulls", "nominal": "nominal"}
    cuts = facts["cuts"]
    reasons = Counter(cut["reason"] for cut in cuts)
    rows = [
        ("file", facts["file"]),
        ("layout", facts["layout"]),
        ("channels", f"{', '.join(facts['channels'])} ({facts['basis']})"),
        ("units", f"{facts['units']}; the laser is at {facts['laser_frequency']:.6g} Hz"),
        ("sampling", f"{facts['n_samples']:,} samples, {facts['dt']:g} s apart"),
        ("span", f"{facts['duration'] / DAY:.6g} days from t = {facts['t0']:.15g} s"),
        ("generation", f"TDI {facts['generation']:g}" if facts["generation"] else "unknown"),
        (
            "arms",
            f"{describe_arms(facts['arms'])}{moving} ({source[facts['arms_source']]})"
            if facts["arms"]
            else "unknown",
        ),
        *(("note", note) for note in facts["notes"]),
        ("cuts", ", ".join(f"{reason} ({n})" for reason, n in reasons.items()) or "none"),
        *(("", "{start:.15g} to {stop:.15g} s: {reason}".format(**cut)) for cut in cuts[:_LISTED]),
        *([("", f"and {len(cuts) - _LISTED:,} more, which --json lists")] * (len(cuts) > _LISTED)),
    ]
    if plan := facts["fit"]:
        holes = ", ".join(
            f"{1e3 * low:.3f}-{1e3 * high:.3f}" for low, high in plan["excised"][:_LISTED]
        )
        rows += [
            (
                "would use",
                f"{plan['share_used']:.2%} of the samples, in {plan['n_blocks']} block(s)",
            ),
            ("band", "{:g} to {:g} Hz".format(*plan["band"])),
            ("left out", f"{holes} mHz" if holes else "no frequencies"),
            ("lines", ", ".join(f"{1e3 * f:.4f} mHz" for f in plan["lines"][:_LISTED]) or "none"),
        ]
    lines = (f"{name:<12}{text}" for name, text in rows)
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _planned(tdi: TDI, prepared: Prepared) -> dict[str, Any]:
    seen, geometry = prepared.observation, prepared.geometry
    plan = {
        "n_used": seen.n_used,
        "share_used": seen.n_used / seen.n_samples,
        "n_blocks": seen.n_blocks,
        "band": band_of(prepared.recipe),
        "excised": prepared.excised,
        "lines": sorted(sum(region.core) / 2 for region in prepared.regions),
        "sha256": seen.sha256,
    }
    found = {"cuts": _timed(tdi, list(prepared.cuts)), "fit": plan}
    if geometry is None:
        return found
    arms = {
        "arms": geometry.arms,
        "arms_move": bool(geometry.orbits),
        "arms_source": geometry.source,
    }
    return {**found, **arms, "generation": geometry.generation}


def _timed(tdi: TDI, cuts: list[Cut]) -> list[dict[str, Any]]:
    return [
        {
            "start": tdi.t0 + tdi.dt * cut.start,
            "stop": tdi.t0 + tdi.dt * cut.stop,
            "reason": cut.reason,
        }
        for cut in cuts
    ]
