"""Have the package `mojito` write examples/mojito_noise.h5, from our preset of that name."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from mojito import MojitoL1File, sampling, writer

import lisanoise_psd as lp

EXAMPLE = Path(__file__).parents[1] / "examples" / "mojito_noise.h5"


def write(path: Path) -> None:
    model, grid = lp.NoiseModel.preset("mojito"), np.geomspace(1e-5, 1, 1000)
    with MojitoL1File(path, "w") as file:
        writer.write_attrs(
            file,
            pipeline_name="example",
            laser_frequency=model.laser_frequency,
            lolipops_version="1",
        )
        writer.create_noise_estimates(
            file,
            sampling.UniformTimeSampling(t0=0.0, dt=86_400.0, size=1),
            sampling.LogUniformFrequencySampling(fmin=grid[0], fmax=grid[-1], size=len(grid)),
            data=SimpleNamespace(xyz=model.spectrum(grid)[None]),
        )


if __name__ == "__main__":
    write(Path(sys.argv[1]) if sys.argv[1:] else EXAMPLE)
