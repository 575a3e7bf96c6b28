"""What import-linter cannot see of the package's layout."""

import ast
import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest
from jaxtyping import Float, TypeCheckError

import shapes
from lisanoise_psd.series.matrices import sandwich

PACKAGE = Path(__file__).parents[1] / "lisanoise_psd"
FILES = sorted(PACKAGE.rglob("*.py"))
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def nodes(path):
    return ast.walk(ast.parse(path.read_text("utf-8")))


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_NAMED_TUPLES


def test_no_package_reads_the_private_members_of_another():
    defined, read = defaultdict(set), defaultdict(set)
    for path in FILES:
        package = path.relative_to(PACKAGE).parts[0]
        for node in nodes(path):
            match node:
                case ast.FunctionDef(name=name) | ast.AnnAssign(target=ast.Name(id=name)):
                    defined[package].add(name)
                case ast.Attribute(value=ast.Name(id="self"), attr=name):
                    defined[package].add(name)
                case ast.Attribute(attr=name) if is_private(name):
                    read[package].add(name)
                case ast.ImportFrom(module=module, names=names) if module != "lisanoise_psd":
                    assert not any(is_private(alias.name) for alias in names), path
    assert read["api"]
    assert not {(package, name) for package in read for name in read[package] - defined[package]}


def test_no_module_is_imported_by_a_string():
    for path in FILES:
        assert not re.search(r"import_module|__import__|EntryPoint\(", path.read_text("utf-8")), (
            path
        )


def test_no_two_files_have_one_name():
    names = Counter(path.stem for path in FILES if not path.stem.startswith("__"))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_core_has_no_constant_in_hertz_or_seconds():
    for folder in ("series", "wishart", "pspline", "inference"):
        for path in (PACKAGE / folder).glob("*.py"):
            text = path.read_text("utf-8")
            assert not re.search(r"^\w+ = [^#\n]*# (m?Hz|s)\b|\b(LISA|TDI)\b", text, re.M), path


def test_the_shape_checker_ties_axes_together():
    @shapes.jaxtyped(typechecker=shapes.checked)
    def rows(values: Float[np.ndarray, "n p"] | None) -> tuple[Float[np.ndarray, " n"], int]:
        return values[0], 0

    rows(np.ones((2, 2)))
    for wrong in (np.ones((2, 3)), np.ones(2), np.ones((2, 2), complex)):
        with pytest.raises(TypeCheckError):
            rows(wrong)


def test_the_package_is_under_the_shape_checker(request):
    if not request.config.getoption("jaxtyping_packages"):
        pytest.skip("`make test` switches it on")
    with pytest.raises(TypeCheckError):
        sandwich(np.ones((2, 3)), np.ones((3, 1)))
