"""Streaming XML in bounded memory, without ever expanding or fetching an entity.

Only a document type can define an entity, so a file that has one is refused. It is the parser that looks for it, since
no search of the bytes would find it in every encoding.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lxml import etree

from iontrace.errors import InputError
from iontrace.io.files import opened

#: libxml2 has the same limit, unless it is told to allow huge documents.
MAX_DEPTH = 256
#: Of an element that is held whole, such as a spectrum or a PSM. Its nodes are its tags and their attributes.
MAX_ELEMENT_BYTES = 1 << 28
MAX_ELEMENT_NODES = 4_000_000
#: What precedes the root element.
MAX_PROLOG_BYTES = 1 << 23

_BLOCK_BYTES = 1 << 16
_INERT = {"resolve_entities": False, "no_network": True, "load_dtd": False}


def malformed(path: Path, error: Exception) -> InputError:
    if "Excessive depth" in str(error):
        return _too_deep(path)
    if any(sign in str(error) for sign in ("XML_PARSE_HUGE", "huge text", "Huge input", "too long", "too big")):
        return past_limit(path, "a text, name or attribute is over the parser's limit (10 MB for a text)")
    return InputError(f"{path}: the XML is truncated or damaged ({error}). Copy or export the file again.")


def past_limit(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}. The file is probably damaged; export or convert it again.")


def check_xml(path: Path, name: str) -> int:
    """Check a whole file against the limits, for a reader that has none. It loads the elements of this name.

    Returns the number of those elements.
    """
    return _watch(path, _Watcher(path, name), to_the_end=True).count


def elements(path: Path, *names: str) -> Iterator[tuple[str, Any]]:
    """Yield the complete elements of these names, in any namespace, and free each after use."""
    tags = [_watch(path, _Watcher(path, ""), to_the_end=False).root, *(f"{{*}}{name}" for name in names)]
    parser = etree.XMLPullParser(("start", "end"), tag=tags, remove_comments=True, remove_pis=True, **_INERT)
    root = None
    n_open = n_bytes = n_nodes = 0
    with opened(path) as stream:
        try:
            while True:
                block = stream.read(_BLOCK_BYTES)
                if block:
                    parser.feed(block)
                else:
                    parser.close()
                for event, element in parser.read_events():
                    if root is None:
                        root = element
                    if (name := element.tag.rpartition("}")[2]) not in names:
                        continue
                    n_open += 1 if event == "start" else -1
                    if event == "end":
                        yield name, element
                        element.clear()
                        if not n_open:
                            n_bytes = n_nodes = 0
                if not block:
                    return
                n_bytes += len(block)
                n_nodes += block.count(b"<") + block.count(b"=")
                if root is not None and not n_open and _prune(root):
                    n_bytes = n_nodes = 0
                _check_size(path, n_bytes, n_nodes)
        except etree.XMLSyntaxError as error:
            raise malformed(path, error.msg) from None


def _prune(element: Any) -> bool:
    """Free all that is complete, which leaves each last child. Tells whether there was anything."""
    has_freed = False
    while n_children := len(element):
        del element[: n_children - 1]
        element = element[-1]
        has_freed = has_freed or n_children > 1
    return has_freed


class _Watcher:
    """A parser's target that builds nothing, and measures what a tree would hold."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self._name = name
        self._depth = self._n_open = 0
        self.root = ""
        self.count = self.n_bytes = self.n_nodes = 0

    def doctype(self, *_: object) -> None:
        raise InputError(f"{self._path}: the XML declares a document type, which may define entities. Remove that.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.root = self.root or tag
        self._depth += 1
        if tag.rpartition("}")[2] == self._name:
            self._n_open += 1
        self.n_nodes += 1 + len(attributes)
        if self._depth > MAX_DEPTH:
            raise _too_deep(self._path)

    def end(self, tag: str) -> None:
        self._depth -= 1
        if tag.rpartition("}")[2] == self._name:
            self._n_open -= 1
            self.count += 1
            self.n_bytes = 0
            # An index at the end of the file has an entry for each such element, so the limit leaves room for those.
            self.n_nodes = -4 * self.count
        elif not self._n_open:
            self.n_bytes = 0

    def close(self) -> None:
        """lxml asks for it."""


def _watch(path: Path, watcher: _Watcher, *, to_the_end: bool) -> _Watcher:
    parser = etree.XMLParser(target=watcher, huge_tree=True, **_INERT)
    with opened(path) as stream:
        try:
            while to_the_end or not watcher.root:
                if not (block := stream.read(_BLOCK_BYTES if watcher.root else 1 << 12)):
                    parser.close()
                    break
                parser.feed(block)
                watcher.n_bytes += len(block)
                _check_size(path, watcher.n_bytes, watcher.n_nodes)
                if not watcher.root and watcher.n_bytes > MAX_PROLOG_BYTES:
                    raise past_limit(path, f"no element starts within the limit of {MAX_PROLOG_BYTES >> 20} MiB")
        except etree.XMLSyntaxError as error:
            raise malformed(path, error.msg) from None
    return watcher


def _check_size(path: Path, n_bytes: int, n_nodes: int) -> None:
    if n_bytes > MAX_ELEMENT_BYTES:
        raise past_limit(path, f"an element is over the limit of {MAX_ELEMENT_BYTES >> 20} MiB")
    if n_nodes > MAX_ELEMENT_NODES:
        raise past_limit(path, f"an element is over the limit of {MAX_ELEMENT_NODES:,} tags and attributes")


def _too_deep(path: Path) -> InputError:
    return past_limit(path, f"elements are nested beyond the limit of {MAX_DEPTH} levels")
