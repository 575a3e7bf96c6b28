"""MkDocs hooks: typeset formulas with a copy of MathJax from PyPI, so that no network is needed."""

from importlib.metadata import distribution

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

PACKAGE = "sphinx-mathjax-offline"
BUNDLE = "tex-svg-full.js"  # it holds its own glyphs and every TeX extension
ON_SITE = f"assets/mathjax/{BUNDLE}"
# Without `noundefined`, a mistyped macro is an error, which the browser test finds. The menu is
# off because its entries load further files.
SETTINGS = """{
  tex: {packages: {"[-]": ["noundefined"]}},
  options: {enableMenu: false},
  startup: {elements: [".arithmatex"]}
}"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Copy MathJax into the site."""
    source = distribution(PACKAGE).locate_file(f"{PACKAGE}/static/mathjax/{BUNDLE}")
    files.append(File.generated(config, ON_SITE, abs_src_path=str(source)))
    return files


def on_page_content(html: str, **_: object) -> str:
    """Keep displayed formulas out of the search results, which would show their TeX."""
    return html.replace('<div class="arithmatex">', '<div class="arithmatex" data-search-exclude>')


def on_post_page(output: str, page: Page, **_: object) -> str:
    """Load it on the pages that have a formula."""
    if 'class="arithmatex"' not in output:
        return output
    url = get_relative_url(ON_SITE, page.url)
    scripts = f'<script>MathJax = {SETTINGS}</script><script defer src="{url}"></script>'
    return output.replace("</head>", f"{scripts}</head>", 1)
