"""A Griffe extension for the habits of this package's docstrings."""

import io
import re
import tokenize
from typing import Any

import griffe

_SHARED = re.compile(r"^    (\w+(?:, \w+)+): (.*(?:\n {8}.*)*)", re.M)
_LISTED = re.compile(r"^(\w+ .*:)\n((?:    \w+: .*\n?(?: {8}.*\n?)*)+)", re.M)


class Habits(griffe.Extension):
    """Make the API reference show what a reader of the source sees."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """The comment at the end of a field's line describes that field."""
        if attr.docstring is None and "instance-attribute" in attr.labels:
            for token in tokenize.generate_tokens(io.StringIO(attr.source).readline):
                if token.type == tokenize.COMMENT and not re.match("# (type|noqa):", token.string):
                    attr.docstring = griffe.Docstring(token.string.lstrip("# "), parent=attr)

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """An entry such as "basis, units: of an array" describes each of its arguments.

        Such entries under a sentence, in place of "Args:", are a plain list.
        """

        def one_each(entry: re.Match[str]) -> str:
            return "\n".join(f"    {name}: {entry[2]}" for name in entry[1].split(", "))

        def bullets(section: re.Match[str]) -> str:
            return f"{section[1]}\n\n" + re.sub(r"(?m)^    (\w+):", r"- `\1`:", section[2])

        if obj.docstring:
            obj.docstring.value = _LISTED.sub(bullets, _SHARED.sub(one_each, obj.docstring.value))
