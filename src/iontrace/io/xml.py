"""Streaming XML that never expands or fetches an entity."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lxml import etree

from iontrace.errors import InputError
from iontrace.io.files import head, opened


def refuse_entities(path: Path) -> None:
    if b"<!DOCTYPE" in head(path):
        raise InputError(f"{path}: the XML declares a document type, which may define entities. Remove that.")


def malformed(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: the XML is truncated or damaged ({error}). Copy or export the file again.")


def elements(path: Path, *names: str) -> Iterator[tuple[str, Any]]:
    """Yield the complete elements of these names, in any namespace, and free each after use."""
    refuse_entities(path)
    with opened(path) as stream:
        tags = [f"{{*}}{name}" for name in names]
        try:
            for _, element in etree.iterparse(stream, tag=tags, resolve_entities=False, no_network=True):
                yield element.tag.rpartition("}")[2], element
                element.clear()
                while element.getprevious() is not None:
                    del element.getparent()[0]
        except etree.XMLSyntaxError as error:
            raise malformed(path, error.msg) from None
