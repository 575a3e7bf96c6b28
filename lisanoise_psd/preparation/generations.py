"""Files that do not state their TDI generation must still share one."""

from dataclasses import replace

import numpy as np

from lisanoise_psd._errors import InputError
from lisanoise_psd._parallel import in_order
from lisanoise_psd.preparation.outline import Outline, outline_of
from lisanoise_psd.series import intervals
from lisanoise_psd.series.blocks import BlockGrid, Source
from lisanoise_psd.tdi.intake import tdi_intake
from lisanoise_psd.tdi.joining import files_of
from lisanoise_psd.tdi.record import TDI, states_generation

_GLANCE = 8192.0  # s, which reach down to 0.5 mHz, where the generations differ a hundredfold


def check_one_generation(
    tdi: TDI, source: Source, grid: BlockGrid, arms: tuple[float, ...]
) -> None:
    """Refuse files whose powers differ as those of TDI 2 and TDI 1.5 do, by `4 sin² 2ωL`.

    The nulls of their sum would not show it. The `source` must have its glitches cut.
    """
    files, size = files_of(tdi), round(_GLANCE / tdi.dt)
    if len(files) < 2 or all(map(states_generation, files)):
        return

    def outline(file: TDI) -> Outline | None:
        place = round((file.t0 - tdi.t0) / tdi.dt)
        stretches = intervals.complement(source.gaps, place, place + len(file))
        if np.diff(stretches).max(initial=0) < size:
            return None
        start = int(stretches[np.diff(stretches).argmax()].sum() - size) // 2
        own = replace(grid, blocks=[range(start, start + size)], taper=1.0, breaks=())
        return outline_of(replace(source, recall=None).spectra(own, own.blocks[0]), own.frequency)

    seen = [(own, file) for own, file in zip(in_order(outline, files), files, strict=True) if own]
    if not seen:
        return
    first = seen[0][0]
    passed = first.frequency < np.median([own.top for own, _ in seen])  # by any filter
    expected = first.generation_ratio(arms)[passed]
    levels = np.array([own.level[0, passed] for own, _ in seen])
    for level, (_, older) in zip(levels, seen, strict=True):
        ratios = levels - level
        # The generations must explain most of a ratio, which no change of the links would.
        explained = np.sum((ratios - expected) ** 2, 1) < np.sum(ratios**2, 1) / 2
        if explained.any():
            raise InputError(
                f"{tdi_intake(older).name} has the spectrum of TDI 1.5, and "
                f"{tdi_intake(seen[explained.argmax()][1]).name} that of TDI 2. Analyse the two "
                "apart or, if they are of one generation, state it with --generation (generation=)."
            )
