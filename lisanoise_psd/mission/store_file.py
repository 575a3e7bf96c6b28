"""A store on disk: one NetCDF-4 file, laid out as docs/mission.md describes."""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Complex, Float

from lisanoise_psd._errors import InputError, one_line
from lisanoise_psd._files import attribute, check_readable, check_writable, open_hdf5, write_bytes
from lisanoise_psd._tree import MATRIX, Group, as_facts, tupled
from lisanoise_psd.instrument.noise_model import as_record
from lisanoise_psd.instrument.pulses import Glitch
from lisanoise_psd.mission.block_sums import BlockSums
from lisanoise_psd.mission.deliveries import Delivery
from lisanoise_psd.mission.growing import Store
from lisanoise_psd.preparation.instrument import Instrument
from lisanoise_psd.preparation.plan import Plan
from lisanoise_psd.preparation.power_jumps import PowerJumps
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.results.netcdf import check_expansion, design_from, geometry_from, input_from
from lisanoise_psd.results.tree_writer import netcdf_bytes
from lisanoise_psd.series.blocks import BlockGrid
from lisanoise_psd.series.intervals import Cut
from lisanoise_psd.series.jumps import Jump
from lisanoise_psd.series.moments import Moments
from lisanoise_psd.tdi.channels import Channels
from lisanoise_psd.wishart.bins import mean_frequencies
from lisanoise_psd.wishart.cells import BlockCells, Cells, Whitening
from lisanoise_psd.wishart.line_search import LineRegion
from lisanoise_psd.wishart.periodograms import Periodograms

FORMAT = "lisanoise-psd store"
FORMAT_VERSION = 2
IN_STATE = "store.nc"  # in a monitor's folder


def holds_store(path: Path) -> bool:
    """Say whether it is a saved store, or a monitor's folder."""
    path = path / IN_STATE if path.is_dir() else path
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with open_hdf5(path) as file:
        label = file.attrs.get("format")
        return isinstance(label, str) and label == FORMAT


def check_replaceable(path: Path) -> None:
    """Refuse to write over anything but a store."""
    check_writable(path)
    if path.is_file() and path.stat().st_size and not holds_store(path):
        raise InputError(f"{path} holds other data, not an earlier store. Choose another name.")


def write(path: Path, store: Store, log: Mapping[str, Any] | None = None) -> None:
    """Atomically, with a monitor's `log` as plain data."""
    check_replaceable(path)
    plan, instrument, sums = store.plan, store.plan.instrument, store.closed
    facts = as_facts(
        recipe=asdict(plan.recipe),
        input=asdict(store.first),
        stored=asdict(store.stored),
        grid=plan.grid.__getstate__() | {"blocks": [(b.start, b.stop) for b in plan.grid.blocks]},
        geometry=instrument and vars(instrument.geometry) | {"orbits": None},
        design=instrument and as_record(instrument.design),
        holes=plan.holes,
        splits=store.splits,
        deliveries=[{**vars(each), "gaps": _listed(each.gaps)} for each in store.deliveries],
        glitches=_listed(sums.glitches),
        measured=list(map(vars, sums.measured)),
        open=[(block.start, block.stop) for block in store.open],
        jumps=asdict(store.jumps),
        masks=store.masks and [store.masks[0], list(map(asdict, store.masks[1]))],
        log=log,
    )
    label = {"format": FORMAT, "format_version": FORMAT_VERSION}
    groups = {"/": Group({"starts": ("cell", store.starts)}, attrs=label | facts)}
    groups |= {f"sums_{w.value}": _group(own) for w, own in sums.periodograms.items()}
    if sums.moments:
        groups["moments"] = _moments_group(sums.moments)
    if store.open:
        samples = np.array(list(store.open.values()))
        groups["open"] = Group({"samples": (("block", "sample", "channel"), samples)})
    if instrument and (orbits := instrument.geometry.orbits):
        groups["orbits"] = Group(
            {"times": ("knot", orbits.times), "arms": (("knot", "link"), orbits.arms)}
        )
    write_bytes(path, netcdf_bytes(groups))


def read(path: Path) -> tuple[Store, dict[str, Any] | None]:
    """Return the store in a file or in a monitor's folder, and any log."""
    path = path / IN_STATE if (path / IN_STATE).is_file() else path
    check_readable(path)
    with open_hdf5(path) as file:
        if not holds_store(path):
            raise InputError(f"{path} is not a saved store. Give a file that `save` wrote.")
        if (version := attribute(file, "format_version")) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format version {version}, and this lisanoise-psd reads up to "
                f"{FORMAT_VERSION}. Upgrade lisanoise-psd."
            )
        try:
            check_expansion(file, path)
            return _store(file), json.loads(file.attrs["log"])
        except (KeyError, IndexError, OSError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is damaged ({one_line(error)[:120]}). Restore it, or prepare it again."
            ) from error


def _listed(cuts: tuple[Cut, ...]) -> list[tuple[int, int, str]]:
    return [(cut.start, cut.stop, cut.reason) for cut in cuts]


def _packed(matrices: Complex[np.ndarray, "*n p p"]) -> Float[np.ndarray, "*n p p"]:
    """Return the real parts on and below the diagonal, and the imaginary parts above it."""
    return np.where(np.tri(matrices.shape[-1], dtype=bool), matrices.real, matrices.imag)


def _unpacked(packed: Float[np.ndarray, "*n p p"]) -> Complex[np.ndarray, "*n p p"]:
    below, turned = np.tri(packed.shape[-1], dtype=bool), packed.swapaxes(-1, -2)
    matrices = np.empty(packed.shape, complex)
    matrices.real = np.where(below, packed, turned)
    matrices.imag = np.where(below, -turned, packed) * (1 - np.eye(len(below)))
    return matrices


def _narrowed(values: Any) -> Float[np.ndarray, "..."]:
    """Return them in single precision, if that loses nothing."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values) else values


def _group(data: Periodograms) -> Group:
    fine, rows, cell = data.fine, data.by_block, ("block", "cell")
    return Group(
        {
            "frequency": ("bin", fine.frequency, {"units": "Hz"}),
            "fine_total": (("bin", *MATRIX), _packed(fine.total)),
            "fine_count": ("bin", fine.count),
            "fine_log_jacobian": ("bin", fine.log_jacobian),
            "copies": ("bin", data.copies),
            "leaks": ("bin", data.leaks),
            "spans": (("block", "end"), rows.spans),
            "centre": ("block", rows.centre),
            "total": ((*cell, *MATRIX), _narrowed(_packed(rows.total))),
            "count": (cell, _narrowed(rows.count)),
            "log_jacobian": (cell, _narrowed(rows.log_jacobian)),
        }
    )


def _periodograms(group: h5py.Group, starts: Any) -> Periodograms:
    def floats(name: str) -> Any:
        return group[name][()].astype(float, copy=False)

    frequency, count = floats("frequency"), floats("fine_count")
    fine = Cells(frequency, _unpacked(floats("fine_total")), count, floats("fine_log_jacobian"))
    rows = BlockCells(
        frequency=mean_frequencies(frequency, count, starts),
        spans=group["spans"][()],
        centre=floats("centre"),
        total=_unpacked(floats("total")),
        count=floats("count"),
        log_jacobian=floats("log_jacobian"),
    )
    return Periodograms(fine, floats("copies"), group["leaks"][()].astype(bool), rows, starts)


def _moments_group(moments: tuple[Moments, ...]) -> Group:
    arrays = {
        f.name: np.array([getattr(each, f.name) for each in moments]) for f in fields(Moments)
    }
    arrays["tile_totals"] = _packed(arrays["tile_totals"])
    return Group(
        {
            name: (("band_of_block", *(f"{name}_{i}" for i in range(1, values.ndim))), values)
            for name, values in arrays.items()
        }
    )


def _moments(group: h5py.Group) -> tuple[Moments, ...]:
    arrays = {f.name: group[f.name][()] for f in fields(Moments)}
    arrays["tile_totals"] = _unpacked(arrays["tile_totals"])
    columns = [
        own if name.startswith("tile") else tupled(own.tolist()) for name, own in arrays.items()
    ]
    return tuple(Moments(*row) for row in zip(*columns, strict=True))


def _store(file: h5py.File) -> Store:
    def fact(name: str) -> Any:
        return tupled(json.loads(file.attrs[name]))

    def cuts(listed: Any) -> tuple[Cut, ...]:
        return tuple(Cut(*cut) for cut in listed)

    first, stored, starts = (
        input_from(fact("input")),
        Channels(**fact("stored")),
        file["starts"][()],
    )
    instrument, grid, masks, jumps = None, fact("grid"), fact("masks"), fact("jumps")
    if geometry := fact("geometry"):
        orbits = {name: file["orbits"][name][()] for name in ("times", "arms") if "orbits" in file}
        design = design_from(json.loads(file.attrs["design"]))
        instrument = Instrument(geometry_from(geometry, orbits), design, first.t0)
    plan = Plan(
        name=first.name,
        recipe=Recipe(**json.loads(file.attrs["recipe"])),
        channels=stored.orthogonal,
        grid=BlockGrid(**grid | {"blocks": [range(*pair) for pair in grid["blocks"]]}),
        instrument=instrument,
        holes=fact("holes"),
    )
    groups = {w: file[f"sums_{w.value}"] for w in Whitening if f"sums_{w.value}" in file}
    return Store(
        plan=plan,
        first=first,
        stored=stored,
        starts=starts,
        splits=fact("splits"),
        deliveries=tuple(Delivery(**d | {"gaps": cuts(d["gaps"])}) for d in fact("deliveries")),
        closed=BlockSums(
            {whitening: _periodograms(group, starts) for whitening, group in groups.items()},
            _moments(file["moments"]) if "moments" in file else (),
            cuts(fact("glitches")),
            tuple(Glitch(**each) for each in fact("measured")) if "measured" in file.attrs else (),
        ),
        open={range(*pair): file["open/samples"][i] for i, pair in enumerate(fact("open"))},
        jumps=PowerJumps(**jumps | {"jumps": tuple(Jump(**jump) for jump in jumps["jumps"])}),
        masks=masks and (masks[0], tuple(LineRegion(**region) for region in masks[1])),
    )
