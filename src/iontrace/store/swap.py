"""Putting the parts of a new result in the places of the old, in a way that can be repeated or taken back."""

from pathlib import Path

from iontrace.store.files import remove


class Swap:
    """What is replaced waits in the folder ``aside``. After a kill at any point, the same swap can be made again."""

    def __init__(self, aside: Path) -> None:
        self._aside = aside
        self._moves: list[tuple[Path, Path]] = []

    def replace(self, home: Path, new: Path | None) -> None:
        """Without a ``new`` part, the old one just goes."""
        if home.exists():
            old = self._aside / f"{home.name}.old"
            remove(old)
            self._move(home, old)
        if new:
            self._move(new, home)

    def take_back(self) -> None:
        while self._moves:
            source, target = self._moves.pop()
            target.rename(source)

    def _move(self, source: Path, target: Path) -> None:
        source.rename(target)
        self._moves.append((source, target))
