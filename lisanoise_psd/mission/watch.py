"""Test each new block against its past, and keep the alarms and the links' levels."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Int

from lisanoise_psd.mission.link_patterns import Patterns
from lisanoise_psd.mission.recent_change import Contrasted, Finding, contrasted
from lisanoise_psd.preparation.prepared import Prepared
from lisanoise_psd.series.intervals import Interval
from lisanoise_psd.series.matrices import diagonal
from lisanoise_psd.series.significance import GROSS, LEVEL, NOTABLE

_WINDOWS = 1, 2, 4, 8  # blocks: a longer one finds a smaller change, later
_PAST = 28  # blocks, whose errors add only 13% to those of the longest window
_FALSE_ALARMS = LEVEL  # in a block, at most; the tests overlap, so there are fewer
NEW, LASTING, PASSED = "new", "lasting", "passed"


@dataclass(frozen=True, order=True)
class Alarm:
    """A change in the blocks from `start` to `stop`, in seconds on the input's clock."""

    start: float
    stop: float
    band: Interval  # this and the next two are as in `Finding`
    causes: tuple[str, ...]
    factor: float
    p_value: float  # corrected for all tests of that block
    status: str = NEW  # until the next block shows whether it lasts
    line: bool = False  # a line has appeared in the band

    def is_like(self, factor: float) -> bool:
        """Say whether a change by that factor may be this one, measured again."""
        return (self.factor > 1) == (factor > 1) and abs(np.log(factor / self.factor)) < GROSS


@dataclass(frozen=True)
class Watch:
    """What the tests have found so far. Blocks go by their start, in seconds."""

    alarms: tuple[Alarm, ...] = ()
    levels: dict[float, list[list[float]]] = field(default_factory=dict)  # `recent_levels`
    tested: tuple[float, ...] = ()  # the blocks that had a past to be held against


def watched(watch: Watch, prepared: Prepared, since: float) -> Watch:
    """Test the blocks in turn from the time `since`, in seconds, at which the data has changed.

    Later ones are tested again, so the result is that of data that came in order and at once.
    """
    rows = _Rows(prepared)
    first = rows.row_at(since)
    if first == len(rows.spans):
        return watch
    while first and any(rows.row_at(alarm.stop) == first for alarm in watch.alarms):
        first -= 1  # as the block after an alarm says what becomes of it
    since = rows.spans[first, 0]
    alarms = [alarm for alarm in watch.alarms if alarm.stop <= since]
    levels = {start: own for start, own in watch.levels.items() if start < since}
    tested = [start for start in watch.tested if start < since]
    for row in range(first, len(rows.spans)):
        start, own, past = float(rows.spans[row, 0]), np.array([row]), rows.past_of(row, alarms)
        waiting = bool(alarms) and alarms[-1].status == NEW
        alarms = (_followed if waiting else _tested)(rows, row, alarms)
        if found := rows.contrasted(own, past if len(past) else own):
            levels[start] = found.recent_levels.tolist()
            tested += [start] * bool(len(past))
    return Watch(tuple(alarms), levels, tuple(tested))


class _Rows:
    """The blocks that hold data."""

    def __init__(self, prepared: Prepared) -> None:
        assert prepared.cells is not None
        self._prepared, self._patterns = prepared, Patterns(prepared)
        self.spans = prepared.observation.t0 + prepared.observation.dt * prepared.cells.spans
        self._latest: dict[bytes, Contrasted | None] = {}

    def row_at(self, t: float) -> int:
        """Return the first row that ends after a time."""
        return int(np.searchsorted(self.spans[:, 1], t, "right"))

    def past_of(self, row: int, alarms: list[Alarm]) -> Int[np.ndarray, " n"]:
        """Return the rows `before` it or, just after an alarm, the last that were steady."""
        past = self.before(row, alarms)
        for index in reversed(range(len(alarms))):
            if not len(past):
                past = self.before(self.row_at(alarms[index].start), alarms[:index])
        return past

    def before(self, row: int, alarms: list[Alarm]) -> Int[np.ndarray, " n"]:
        """Return the rows before it that share its noise. A step's own block is partly either."""
        starts, stops = self.spans[:row].T
        sound = np.ones(row, bool)
        for alarm in alarms:
            if alarm.status == PASSED:
                sound &= (stops <= alarm.start) | (starts >= alarm.stop)
            elif alarm.start < self.spans[row, 0]:
                sound &= starts > alarm.start
        return np.flatnonzero(sound)[-_PAST:]

    def contrasted(
        self, recent: Int[np.ndarray, " n"], past: Int[np.ndarray, " m"]
    ) -> Contrasted | None:
        key = recent.tobytes() + b"/" + past.tobytes()
        if key not in self._latest:
            self._latest = dict([*self._latest.items()][-len(_WINDOWS) :])
            self._latest[key] = contrasted(self._patterns, recent, past) if len(past) else None
        return self._latest[key]

    def new_line(self, row: int, past: Int[np.ndarray, " m"]) -> Finding | None:
        """Lines are in no band. A binary's changes as the orbit turns, but never tenfold."""
        data = self._prepared.sums[self._prepared.plan.whitening()].by_block
        found = []
        for low, high in (region.extent for region in self._prepared.regions if len(past)):
            inside = (low <= data.frequency) & (data.frequency <= high)
            now, before = (
                diagonal(data.total[rows][:, inside]).sum()
                / max(data.count[rows][:, inside].sum(), 1)
                for rows in ([row], past)
            )
            if now * NOTABLE > before > 0:
                found.append(Finding((low, high), (), float(np.sqrt(now / before))))
        return max(found, key=lambda each: each.factor, default=None)


def _tested(rows: _Rows, row: int, alarms: list[Alarm]) -> list[Alarm]:
    """Return the alarms after one more block."""
    (start, stop), earlier = rows.spans[row].tolist(), rows.before(row, alarms)

    def window(size: int) -> Contrasted | None:
        recent = np.append(earlier[len(earlier) - size + 1 :], row)
        return rows.contrasted(recent, rows.before(int(recent[0]), alarms))

    sizes = [size for size in _WINDOWS if size <= len(earlier)]
    p_value = len(_WINDOWS) * min((c.p_value for c in map(window, sizes) if c), default=1.0)
    if p_value < _FALSE_ALARMS:
        tried = {size: c for size in range(1, sizes[-1] + 1) if (c := window(size))}
        size = max(tried, key=lambda size: tried[size].strength)
        if size > 1:
            start = float(rows.spans[earlier[1 - size], 0])
        status = LASTING if size > 1 else NEW
        return [*alarms, Alarm(start, stop, *tried[size].finding, p_value, status)]
    if line := rows.new_line(row, earlier):
        return [*alarms, Alarm(start, stop, *line, 0.0, line=True)]
    return alarms


def _followed(rows: _Rows, row: int, alarms: list[Alarm]) -> list[Alarm]:
    """The block after a change is the first that is wholly after it, and so measures it.

    If it is unlike the alarm's own block, and not just a little further, it is a change of its own.
    """
    (*others, alarm), (start, stop) = alarms, rows.spans[row].tolist()
    own, past = np.array([row]), rows.past_of(row, alarms)
    if not (found := rows.contrasted(own, past)):
        return alarms
    line = None if found.p_value < LEVEL else rows.new_line(row, past)
    if not (line or found.p_value < LEVEL):
        return [*others, replace(alarm, status=PASSED)]
    finding = line or found.finding
    step = rows.contrasted(own, np.array([rows.row_at(alarm.start)]))
    agree = {*finding.causes} & {*alarm.causes} or not alarm.causes
    if step and step.p_value < _FALSE_ALARMS and not (agree and alarm.is_like(finding.factor)):
        further = Alarm(start, stop, *finding, step.p_value, line=bool(line))
        return [*others, replace(alarm, status=LASTING), further]
    return [*others, replace(alarm, **finding._asdict(), status=LASTING, line=bool(line))]
