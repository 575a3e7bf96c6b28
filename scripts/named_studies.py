"""Run a script's studies: those that its command line names, or all."""

import argparse
import logging
from collections.abc import Callable, Mapping
from typing import Any


def run_studies(
    parser: argparse.ArgumentParser,
    studies: Mapping[str, Callable[..., bool]],
    arguments: Callable[[argparse.Namespace], tuple[Any, ...]],
) -> int:
    """Each is given `arguments`, and says whether it has met its bounds. Gives the exit code."""
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    parser.add_argument("--engine", choices=["nuts", "laplace"], default="nuts")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies):
        parser.error(f"{unknown.pop()} is not one of {', '.join(studies)}")
    logging.basicConfig(level=logging.ERROR)
    missed = []
    for name in options.studies or studies:
        print(f"\n{name}: {studies[name].__doc__}", flush=True)
        if not studies[name](*arguments(options)):
            missed.append(name)
    print("\nMISSED: " + ", ".join(missed) if missed else "\nAll bounds are met.")
    return bool(missed)
