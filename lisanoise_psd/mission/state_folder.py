"""A monitor's state: a store and the log of its watch, in one file that is replaced at once."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from pathlib import Path

from lisanoise_psd._errors import BlankError, InputError
from lisanoise_psd._tree import tupled
from lisanoise_psd.mission import store_file
from lisanoise_psd.mission.assembly import empty_store, prepared_of
from lisanoise_psd.mission.deliveries import Delivery, screened
from lisanoise_psd.mission.growing import Store
from lisanoise_psd.mission.watch import Alarm, Watch, watched
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.preparation.recipe import Recipe
from lisanoise_psd.series import intervals
from lisanoise_psd.tdi.joining import files_of
from lisanoise_psd.tdi.record import TDI

Loader = Callable[..., TDI]  # of some paths, and perhaps of `units`


@dataclass(frozen=True)
class State:
    """All that a monitor knows."""

    store: Store
    watch: Watch = field(default_factory=Watch)
    # By path: the size and time of change of each file that is in the store, or has been replaced.
    stamps: dict[str, list[int]] = field(default_factory=dict)

    prepared: Prepared | None = None  # the store's data, once it has been tested
    replaced: tuple[Delivery, ...] = ()  # by the latest files

    def with_store(self, store: Store) -> "State":
        """Test what is new in a store that has grown from its own."""
        since = min(each.start for each in added(self.store.deliveries, store))
        prepared = prepared_of(store)
        watch = watched(self.watch, prepared, store.first.time(since))
        return replace(self, store=store, watch=watch, prepared=prepared)


def added(known: Sequence[Delivery], store: Store) -> list[Delivery]:
    """Return its files that are not among the `known`."""
    keys = {each.key for each in known}
    return [each for each in store.deliveries if each.key not in keys]


def read_state(folder: Path) -> State | None:
    """Return None if the monitor has not yet begun."""
    if not (folder / store_file.IN_STATE).exists():
        return None
    store, log = store_file.read(folder)
    if log is None:  # a store that `prepare` or `save` wrote
        return State(store.emptied()).with_store(store)
    alarms = tuple(Alarm(**tupled(alarm)) for alarm in log["alarms"])
    return State(store, Watch(alarms, dict(log["levels"]), tuple(log["tested"])), log["stamps"])


def write_state(folder: Path, state: State) -> None:
    """Atomically."""
    alarms, levels = list(map(asdict, state.watch.alarms)), list(state.watch.levels.items())
    log = {"alarms": alarms, "levels": levels, "tested": state.watch.tested, "stamps": state.stamps}
    store_file.write(folder / store_file.IN_STATE, state.store, log)


def advanced(
    state: State | None, paths: Sequence[Path], load: Loader, recipe: Recipe, replacing: bool
) -> State | None:
    """Return the state with these files, or None if it has them all."""
    stamps = {str(path.resolve()): _stamp(path) for path in paths}
    known = state.stamps if state and not replacing else {}
    paths = [path for path in paths if known.get(str(path.resolve())) != _stamp(path)]
    if not paths:
        return None
    try:
        tdi = load(paths)
    except BlankError:
        if state is None:
            raise
        tdi = load(paths, units=state.store.stored.units)
    state = state or State(empty_store(tdi, recipe))
    if replacing and (outdated := _outdated(state.store, tdi)):
        kept = tuple(each for each in state.store.deliveries if each not in outdated)
        store = _rebuilt(state.store, kept, paths, load)
        state = replace(state, store=replace(state.store, deliveries=kept), replaced=outdated)
    elif (store := state.store.with_record(tdi)) is state.store:
        return None
    return replace(state, stamps=state.stamps | stamps).with_store(store)


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _outdated(store: Store, tdi: TDI) -> tuple[Delivery, ...]:
    """Return the files for which the record has other samples or arms. It must span each."""
    new = [(screened(record, store.first.t0)[0], record) for record in files_of(tdi)]
    spans = intervals.merged([(each.start, each.stop) for each, _ in new])
    found = []
    for old, (own, record) in product(store.deliveries, new):
        if own.key == old.key:
            differs = store.has_other_orbits(record)
        else:
            is_same_file = bool(own.path) and own.path == old.path
            differs = is_same_file or own.first_shared(old) is not None
        if differs and any(len(intervals.complement(spans, *pair)) for pair in old.usable):
            raise InputError(
                f"{own.name} overlaps only a part of {old.name}, and the rest of that would be "
                "lost. Give files for all of its time, or none that overlap it."
            )
        found += [old] * differs
    return tuple(dict.fromkeys(found))


def _rebuilt(store: Store, kept: Sequence[Delivery], paths: Sequence[Path], load: Loader) -> Store:
    """A file's periodogram cannot be taken out of the sum over all times, so all are read again."""
    refusal = (
        "Replacing a file reads all others again, but {} has gone or changed, or was read with "
        "other options. Put it back, or start a new state."
    )
    for each in kept:
        if not Path(each.path).is_file():
            raise InputError(refusal.format(each.path or each.name))
    tdi = load([*paths, *(Path(each.path) for each in kept)])
    rebuilt = store.emptied(tdi.orbits).with_record(tdi)
    keys = {each.key for each in rebuilt.deliveries}
    for each in kept:
        if each.key not in keys:
            raise InputError(refusal.format(each.path))
    return rebuilt
