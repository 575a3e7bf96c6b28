"""Functions that are traced and compiled once for each shape, and kept for later processes.

JAX's own cache keeps what compiling did, but finds it only by tracing the function again. These
are found by their arguments' shapes. They are kept inside JAX's cache, whenever that is on.
"""

import os
import pickle
import platform
import re
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from lisanoise_psd._parallel import usable_cores
from lisanoise_psd.inference import program_store

_PACKAGES = "jax", "jaxlib", "numpyro", "numpy", "scipy"
_CONTAINERS = tuple, list, dict, type(None)


class Program:
    """Like `jax.jit`, with keyword arguments static. `load` gives the function, if it is needed."""

    def __init__(self, name: str, load: Callable[[], Callable[..., Any]]) -> None:
        self._name, self._load, self._lock = name, load, threading.Lock()
        self.by_shape: dict[Any, Compiled] = {}

    def __call__(self, *arguments: Any, **static: int) -> Any:
        return self.compiled(*arguments, **static)(*arguments)

    def compiled(self, *arguments: Any, **static: int) -> Compiled:
        """For arguments of these shapes."""
        leaves, tree = jax.tree.flatten((arguments, {}))
        types = [jax.typeof(leaf) for leaf in leaves]
        shapes = *((each.shape, each.dtype, each.weak_type) for each in types), *static.items()
        if (tree, shapes) not in self.by_shape:
            with self._lock:  # the other threads want the same program
                if (tree, shapes) not in self.by_shape:
                    entry = _entry(self._name, tree, shapes)
                    found = _fetched(entry, tree) if entry else None
                    self.by_shape[tree, shapes] = found or self._built(entry, arguments, static)
        return self.by_shape[tree, shapes]

    def _built(
        self, entry: Path | None, arguments: tuple[Any, ...], static: dict[str, int]
    ) -> Compiled:
        function: Any = partial(self._load(), **static)
        # A program that comes out of JAX's own cache loses its machine code if it is serialised
        # again. Under a new name it is not found there.
        function.__name__ = f"{self._name}_{secrets.token_hex(8)}" if entry else self._name
        lowered = jax.jit(function).lower(*arguments)
        compiled = lowered.compile(_compiler_options())
        # A callback is an address in this process.
        if entry and "callback" not in (text := lowered.as_text()):
            with suppress(Exception):  # not every program can be serialised on every device
                code, _, results = serialize_executable.serialize(compiled)
                program_store.keep(entry, pickle.dumps((code, results, "lapack" in text)))
        return compiled


def _fetched(entry: Path, tree: Any) -> Compiled | None:
    if content := program_store.fetch(entry):
        with suppress(Exception):  # whatever is wrong, compiling again mends it
            code, results, uses_lapack = pickle.loads(content)
            if uses_lapack:  # JAX links LAPACK as it first lowers a call to it, and not on loading
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
            return serialize_executable.deserialize_and_load(
                code, tree, results, execution_devices=jax.local_devices()[:1]
            )
    return None


def _entry(name: str, tree: Any, shapes: tuple[Any, ...]) -> Path | None:
    """Where the program is kept. The name stands for everything that it depends on."""
    settings = jax.config.values
    folder, kinds = settings["jax_compilation_cache_dir"], _kinds(tree)
    if not (settings["jax_enable_compilation_cache"] and folder) or "://" in str(folder):
        return None
    # The source of a plug-in's target could change unseen.
    if not all(kind in _CONTAINERS or _is_our_record(kind) for kind in kinds):
        return None
    device = jax.local_devices()[0]
    facts = (
        (name, tree, kinds, shapes),
        sorted((key, value) for key, value in settings.items() if "cache" not in key),
        (os.environ.get("XLA_FLAGS"), usable_cores()),
        (device.device_kind, device.client.platform_version),
        _installation(),
    )
    return program_store.entry_for(Path(folder, program_store.FOLDER), repr(facts))


def _kinds(tree: Any) -> list[type]:
    """The class of each node that is not a leaf."""
    node = tree.node_data()
    return [node[0], *(kind for child in tree.children() for kind in _kinds(child))] if node else []


def _is_our_record(kind: type) -> bool:
    return issubclass(kind, tuple) and kind.__module__.startswith("lisanoise_psd.")


@cache
def _installation() -> tuple[Any, ...]:
    """The versions, and the processor, whose instructions another may lack."""
    processor = platform.node()
    with suppress(OSError):  # containers on one machine have many names
        if flags := re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.M):
            processor = flags[0]
    return platform.python_version(), *map(metadata.version, _PACKAGES), processor


@cache
def _compiler_options() -> dict[str, Any]:
    """These cut the time and memory of compiling, and the sampler runs as fast.

    Its matrices are too small for threads of their own, which would fight those of the chains.
    """
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 1,
        "xla_cpu_multi_thread_eigen": False,
    }
    older_emitters = {**options, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(older_emitters)
    except Exception:  # later versions of JAX have dropped them
        return options
    return older_emitters
