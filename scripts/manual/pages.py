"""MkDocs hooks: the API reference, and the pages that live outside docs/.

Links are written to work in the repository. Here they are pointed at the site's copy of each file.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import lisanoise_psd as lp

ROOT = Path(__file__).parents[2]
TEXTS = ("LICENSE", "CITATION.cff")
RETURNED = ("Fit", "Comparison", "PreparedData")  # classes whose constructors are not for users
REFERENCE = """# API reference

Every public name, with its docstring. Each is reached as `lisanoise_psd.NAME`.
[Python API](api.md) shows them in use.

"""
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the reference, the plain texts, and each top-level page that the navigation names."""
    names = sorted(lp.__all__, key=lambda name: (name[0].isupper(), name.lower()))
    given = lp.__doc__[lp.__doc__.index("The examples") :]
    entries = "".join(map(_entry, names))
    files.append(File.generated(config, "reference.md", content=REFERENCE + given + entries))
    for name in TEXTS:
        files.append(File.generated(config, f"{name}.txt", abs_src_path=str(ROOT / name)))
    for path in ROOT.glob("*.md"):
        if repr(path.name) in repr(config.nav):
            files.append(File.generated(config, path.name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Rewrite the links of a page that has a source in the repository."""
    if page.file.abs_src_path is None:
        return markdown
    folder = Path(page.file.abs_src_path).parent.relative_to(ROOT).as_posix()
    return _LINK.sub(lambda link: _on_site(posixpath.normpath(f"{folder}/{link[0]}")), markdown)


def on_page_content(html: str, **_: object) -> str:
    """Mark the cells that hold only numbers, or a browser would break 1.2e-4 at its hyphen."""
    return re.sub(r"<td>(?=[-–\d.,e%/()± ]+</td>)", '<td class="numbers">', html)


def _entry(name: str) -> str:
    """What asks mkdocstrings for a public name."""
    options: dict[str, object] = {"merge_init_into_class": name not in RETURNED}
    if name == "Fit":  # whose members lie in several files, and so have no order of their own
        own = (*lp.Fit.__bases__, lp.Fit)
        members = [member for each in own for member in vars(each) if not member.startswith("_")]
        options |= {"inherited_members": True, "members": members}
    return f"\n::: lisanoise_psd.{name}\n    options: {json.dumps(options)}\n"


def _on_site(path: str) -> str:
    """Where the site has the repository's file at `path`."""
    if example := re.fullmatch(r"examples/(\w+)\.py", path):
        return f"gallery/{example[1]}.md"
    return f"{path}.txt" if path in TEXTS else path.removeprefix("docs/")
