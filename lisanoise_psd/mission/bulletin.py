"""What a monitor says after a run, in words and as plain data."""

from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lisanoise_psd._amounts import DAY, HOUR, first_few
from lisanoise_psd.mission.deliveries import Delivery
from lisanoise_psd.mission.state_folder import State, added
from lisanoise_psd.mission.watch import LASTING, NEW, PASSED, Alarm
from lisanoise_psd.series import intervals
from lisanoise_psd.tdi.joining import and_others

_LONG_CUT = 2 * HOUR  # a twelfth of a day's test, which its reader should know of
_STATUS = {NEW: "", LASTING: " It lasts.", PASSED: " It has passed."}


@dataclass(frozen=True)
class Bulletin:
    """Of the step from one state to the next. If nothing was new, they are one."""

    before: State | None
    after: State

    @cached_property
    def files(self) -> list[Delivery]:
        """Those that were added."""
        known = self.before.store.deliveries if self.before else ()
        return added([each for each in known if each not in self.after.replaced], self.after.store)

    @property
    def raised(self) -> list[Alarm]:
        """The alarms that are new, or whose own block now gives quite another size."""
        return [
            alarm
            for alarm in self.after.watch.alarms
            if alarm not in self.followed
            and not any(_overlap(old, alarm) and old.is_like(alarm.factor) for old in self._earlier)
        ]

    @property
    def followed(self) -> list[Alarm]:
        """The earlier alarms of which the new data has shown whether they last."""
        waiting = {alarm.start for alarm in self._earlier if alarm.status == NEW}
        return [a for a in self.after.watch.alarms if a.start in waiting and a.status != NEW]

    @property
    def withdrawn(self) -> list[Alarm]:
        """The earlier alarms that late or corrected data has moved, or done away with."""
        now = self.after.watch.alarms
        return [old for old in self._earlier if not any(_overlap(old, alarm) for alarm in now)]

    @property
    def tested(self) -> bool:
        """Whether any new data had a past to be held against, or is that of other data."""
        store, tested = self.after.store, self.after.watch.tested
        starts = (store.first.time(each.start - store.plan.grid.length) for each in self.files)
        return max(tested, default=-np.inf) > min(starts, default=np.inf)

    def record(self) -> dict[str, Any]:
        """Return it as plain data. Times are in seconds on the input's clock."""
        store = self.after.store
        return {
            "sentence": self.text(),
            "added": [
                {
                    "file": each.path or each.name,
                    "start": store.first.time(each.start),
                    "stop": store.first.time(each.stop),
                    "usable": usable_share(self.after, [each]),
                }
                for each in self.files
            ],
            "tested": self.tested,
            "alarms": list(map(asdict, self.raised)),
            "replaced": [each.path for each in self.after.replaced],
            "withdrawn": list(map(asdict, self.withdrawn)),
            "loud_stretches": self._loud,
            "followed": list(map(asdict, self.followed)),
            "n_files": len(store.deliveries),
            "start": store.first.time(store.span.start),
            "stop": store.first.time(store.span.stop),
            "duty_cycle": self._duty_cycle,
        }

    def text(self) -> str:
        """Return one paragraph."""
        store, files = self.after.store, self.files
        whole = (
            f"The state spans {len(store.span) * store.first.dt / DAY:.4g} day(s), and "
            f"{self._duty_cycle:.0%} of that is usable."
        )
        if not files:
            return f"Nothing is new. {whole}"
        names, share = (
            and_others([Path(each.name).name for each in files]),
            usable_share(self.after, files),
        )
        words = [f"Added {names}, " + (f"{share:.0%} usable." if share else "with no usable data.")]
        if replaced := [Path(each.name).name for each in self.after.replaced]:
            words.append(f"It takes the place of {and_others(replaced)}.")
        if blank := [Path(each.name).name for each in files if share and not each.sha256]:
            words.append(f"There is no usable data in {first_few(blank)}.")
        t0 = store.first.time(store.span.start)
        words += [f"CHANGE {described(alarm, t0)}" for alarm in self.raised[-3:]]
        words += [f"The page lists {len(self.raised) - 3} earlier ones."] * (len(self.raised) > 3)
        words += [f"The change {described(alarm, t0)}" for alarm in self.followed]
        if gone := [f"{alarm.start:.15g}" for alarm in self.withdrawn]:
            words.append(f"The alarm from t = {first_few(gone)} s is withdrawn.")
        if loud := [f"{start:.15g} to {stop:.15g}" for start, stop in self._loud]:
            words.append(f"A loud stretch was cut, and not tested, from t = {first_few(loud)} s.")
        start = store.first.time(files[0].start)
        if share and not any(alarm.stop > start for alarm in self.after.watch.alarms):
            if not self.followed:
                words.append("No change is seen." if self.tested else "It could not yet be tested.")
        elif share and not (self.raised or self.followed):
            words.append("There is no new alarm.")
        return " ".join([*words, whole])

    @property
    def _earlier(self) -> tuple[Alarm, ...]:
        return self.before.watch.alarms if self.before else ()

    @property
    def _duty_cycle(self) -> float:
        store = self.after.store
        return float(np.diff(store.used).sum() / len(store.span))

    @property
    def _loud(self) -> list[tuple[float, float]]:
        """In seconds: the cuts in the new files that are longer than a usual glitch's."""
        store, found = self.after.store, set()
        for each in self.files:
            own = (gap for gap in each.gaps if gap.reason == "transient")
            cuts = intervals.covered([*own, *store.sums.glitches])
            found |= {*map(tuple, intervals.within(cuts, each.start, each.stop).tolist())}
        times = (tuple(map(store.first.time, pair)) for pair in sorted(found))
        return [(start, stop) for start, stop in times if stop - start > _LONG_CUT]


def described(alarm: Alarm, t0: float) -> str:
    """Return its time, counted in days from `t0` too, and its cause, size and band."""
    band = "{:.3g} to {:.3g} mHz".format(*(1e3 * edge for edge in alarm.band))
    size = f"{alarm.factor - 1:+.0%}" if alarm.factor < 2 else f"×{alarm.factor:.3g}"
    size = f"{alarm.factor - 1:+.1%}" if abs(alarm.factor - 1) < 0.05 else size
    if alarm.line:
        what = f"a line has appeared from {band}, where the amplitude is {size}"
    elif alarm.causes:
        others = f" (or {first_few(alarm.causes[1:])})" * bool(alarm.causes[1:])
        what = f"{alarm.causes[0]}{others} by about {size} in amplitude, seen most from {band}"
    else:
        what = f"the amplitude is up to {size} from {band}, which no single link explains"
    chance = f" (p = {alarm.p_value:.1g})" if alarm.p_value > 1e-99 else ""
    when = f"from t = {alarm.start:.15g} s (day {(alarm.start - t0) // DAY + 1:.0f})"
    return f"{when}: {what}{chance}.{_STATUS[alarm.status]}"


def usable_share(state: State, files: list[Delivery]) -> float:
    """Return that of some files' time, without their gaps and glitches."""
    used = state.store.used
    pairs = (pair for each in files for pair in each.usable.tolist())
    usable = sum(np.diff(intervals.within(used, *pair)).sum() for pair in pairs)
    return float(usable / max(sum(each.stop - each.start for each in files), 1))


def _overlap(one: Alarm, other: Alarm) -> bool:
    return one.start < other.stop and other.start < one.stop
