"""The authors' logpsplinepsd on a file, with the paper's settings, in its own environment."""

import json
import os
import sys
import time

started = time.perf_counter()
# Before JAX loads: double precision, and a device for each chain, so that they use every core.
os.environ["JAX_ENABLE_X64"] = "true"
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"


def main(path: str, out: str, n_steps: str = "2000") -> None:
    import h5py
    import numpy as np
    from log_psplines import StationaryConfig, TimeSeries, fit

    with h5py.File(path) as file:
        samples = np.column_stack([file[name][:] for name in ("X2", "Y2", "Z2")])
        times = file["t"][:]
    config = StationaryConfig(
        Nb=len(times) // 302_400,
        wishart_window=("tukey", 0.1),
        fmin=1e-4,
        fmax=0.1,
        coarse_grain_config={"enabled": True, "Nc": 1024},
        exclude_freq_bands=[(k / 33.2 - 1e-3, k / 33.2 + 1e-3) for k in (1, 2, 3)],
        n_knots=99,  # which gives 100 quadratic B-splines
        degree=2,
        knot_kwargs={"method": "density"},
        eta=0.5,
        vi_guide="lowrank:16",
        vi_lr=1e-3,
        vi_steps=int(n_steps),
        num_chains=4,
        chain_method="parallel",
        n_warmup=int(n_steps),
        n_samples=int(n_steps),
        verbose=False,
    )
    result = fit(TimeSeries(samples, times), config)
    seconds = time.perf_counter() - started
    variables = [values.to_numpy() for values in result.posterior.data_vars.values()]
    draws = np.concatenate([v.reshape(*v.shape[:2], -1) for v in variables], axis=2)
    np.savez(
        out,
        frequency=result.frequency,
        quantiles=result.quantiles().to_numpy(),
        draws=np.moveaxis(draws, 2, 0),
    )
    print(json.dumps({"cold": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
