"""Run a script, and save the figures that it leaves open as NAME-1.png, NAME-2.png and so on."""

import runpy
import sys
from pathlib import Path

from matplotlib import pyplot

if __name__ == "__main__":
    del sys.argv[0]
    pyplot.switch_backend("agg")
    runpy.run_path(sys.argv[0], run_name="__main__")
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(f"{Path(sys.argv[0]).stem}-{number}.png", dpi=150)
