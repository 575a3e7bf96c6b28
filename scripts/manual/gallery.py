"""MkDocs hooks: run each script in examples/, and make a page of it.

The first line of a script's docstring is the page's title, and the rest is its text, in Markdown.
The page then shows the figures that the script left open in pyplot, what it printed, and its code.
"""

import ast
import subprocess
import sys
import tempfile
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files

EXAMPLES = Path(__file__).parents[2] / "examples"
RUNNER = Path(__file__).with_name("run_example.py")
FIRST = ("first_fit", "own_model", "gibbs")  # any others follow, by name


def scripts() -> list[Path]:
    """The examples, in the order in which to read them."""
    found = {path.stem: path for path in sorted(EXAMPLES.glob("*.py"))}
    return [found[name] for name in dict.fromkeys([*FIRST, *found]) if name in found]


def on_config(config: MkDocsConfig) -> MkDocsConfig:
    """Fill the navigation's empty section "Gallery"."""
    for section in config.nav:
        for entries in section.values():
            if isinstance(entries, list) and {"Gallery": []} in entries:
                pages = [f"gallery/{script.stem}.md" for script in scripts()]
                entries[entries.index({"Gallery": []})] = {"Gallery": pages}
    return config


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add each example's page and figures."""
    for script in scripts():
        get_plugin_logger("gallery").info("Running examples/%s", script.name)
        printed, figures = run(script)
        page = page_of(script, printed, list(figures)).encode()
        for name, content in {f"{script.stem}.md": page, **figures}.items():
            files.append(File.generated(config, f"gallery/{name}", content=content))
    return files


def run(script: Path) -> tuple[str, dict[str, bytes]]:
    """What a script prints, and its figures by file name. It gets its own process and folder."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-X", "utf8", RUNNER, script]
        done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
        if done.returncode:
            raise PluginError(f"examples/{script.name} failed:\n{done.stderr}")
        figures = sorted(Path(folder).glob(f"{script.stem}-*.png"))
        return done.stdout, {path.name: path.read_bytes() for path in figures}


def page_of(script: Path, printed: str, figures: list[str]) -> str:
    """The Markdown of an example's page."""
    source = script.read_text("utf-8")
    module = ast.parse(source)
    if not (docstring := ast.get_docstring(module)):
        raise PluginError(f"examples/{script.name} has no docstring. Its page needs a title.")
    title, _, text = docstring.partition("\n")
    title = title.removesuffix(".")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    parts = [
        f"# {title}",
        # A link in the docstring is relative to examples/, and the page is in gallery/.
        text.strip().replace("](../docs/", "](../"),
        *(f"[![{title}: figure {n}]({name})]({name})" for n, name in enumerate(figures, 1)),
        f"## What it prints\n\n```text\n{printed.rstrip()}\n```" * bool(printed.strip()),
        f"## The code\n\nRun it with `python examples/{script.name}`.\n\n```python\n{code}\n```",
    ]
    return "\n\n".join(filter(None, parts)) + "\n"
