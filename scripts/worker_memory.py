"""A Dask worker's resident memory in the course of 200 cases, as ratios to its first reading."""

import tempfile
from pathlib import Path

from distributed import Client, LocalCluster

import lisanoise_psd as lp
from lisanoise_psd.studies.case import grid
from lisanoise_psd.studies.data_sets import SeriesData
from lisanoise_psd.studies.runner import run_study


def main() -> None:
    data = {"short": SeriesData("bivariate", 256)}
    recipes = {"quick": lp.Recipe(chains=2, warmup=30, draws=120)}
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        first = None
        for n_cases in (10, 50, 100, 150, 200):
            cases = grid(data, ["H2"], recipes, range(n_cases))
            outcome = run_study(cases, Path(folder), scheduler=cluster.scheduler_address)
            (memory,) = client.run(
                lambda dask_worker: dask_worker.monitor.get_process_memory()
            ).values()
            first = first or memory
            print(f"{len(outcome.table):3} cases: {memory / 1e9:.3f} GB, {memory / first:.3f}x")


if __name__ == "__main__":
    main()
