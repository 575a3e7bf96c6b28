"""The examples in the README and the docs run, on two days of data."""

import doctest
import inspect
import re
import shlex
import shutil
from dataclasses import fields
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import lisanoise_psd as lp

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    blocks = re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [(kind, text) for kind, text in blocks if kind != "sh" or "lisanoise-psd " in text]


@pytest.fixture(autouse=True)
def _single_precision_afterwards():
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, run, _simulated_file, laplace_fit):
    if "--out tdi.h5" not in page.read_text("utf-8"):
        shutil.copy(_simulated_file, "tdi.h5")
        laplace_fit.save("results/H2.nc")
    names = {}
    for kind, text in examples(page):
        if kind == "python":
            exec(text, names)
        elif "[data." in text:
            Path("study.toml").write_text(text, "utf-8")
        elif text.startswith("add = "):
            Path("budget.toml").write_text(text, "utf-8")
        elif kind == "toml":
            Path("model.toml").write_text(text, "utf-8")
            assert lp.NoiseModel.from_toml("model.toml") != lp.NoiseModel()
        else:
            for line in text.replace("--days 28", "--days 2").splitlines():
                code, _, messages = run(*shlex.split(line, comments=True)[1:])
                assert code == 0, messages


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        text = (page.parent / target if target else page).read_text("utf-8", "replace")
        titles = re.findall(r"^#+ (.*)", text, re.M)
        headings = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
        assert not anchor or anchor in headings


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    members = [name for name in dir(lp.Fit) + dir(lp.Comparison) if not name.startswith("_")]
    for name in [*lp.__all__, *members, *(field.name for field in fields(lp.Recipe))]:
        assert re.search(rf"[`.]{name}\b", text), name


def public_objects():
    """Each public name, and each public method of those that are classes."""
    for name in lp.__all__:
        yield name, (value := getattr(lp, name))
        ours = [own for own in getattr(value, "__mro__", ()) if "lisanoise" in own.__module__]
        for member in (member for own in ours for member in vars(own)):
            method = getattr(value, member)
            if not member.startswith("_") and callable(method):
                yield f"{name}.{member}", method


def run_docstring(name, text, names):
    test = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, clear_globs=False)
    assert tried and not failed
    return test.globs


@pytest.fixture(scope="module")
def given_names():
    return run_docstring("lisanoise_psd", lp.__doc__, {})


@pytest.mark.parametrize("name", dict(public_objects()))
def test_every_public_name_has_an_example_that_runs(name, given_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_docstring(name, inspect.getdoc(dict(public_objects())[name]), given_names)
    pyplot.close("all")


def test_every_public_function_describes_its_parameters():
    """Those that the methods of a class share may be described with the class."""
    for name, value in public_objects():
        if inspect.isroutine(value):
            text = value.__doc__ + getattr(lp, name.split(".")[0]).__doc__
            text += lp.Fit.pixel_covariance.__doc__ * (name == "Fit.pixel_mask")
            for parameter in inspect.signature(value).parameters.keys() - {"self"}:
                assert re.search(rf"`{parameter}`|\b{parameter}(, \w+)*:", text), (name, parameter)
