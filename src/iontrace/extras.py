"""The optional dependencies that a command may need, and the one message for a missing one."""

from importlib import import_module
from types import ModuleType

from iontrace.errors import InputError

#: By extra: the module that it installs, what needs it, and the way round it.
_EXTRAS = {
    "thermo": ("opentfraw", "Reading Thermo's .raw files", "convert the runs to mzML"),
    "search": ("sagepy_connector", "Searching a FASTA", "give a search engine's identifications with --ids"),
}


def import_extra(extra: str) -> ModuleType:
    module, purpose, way_round = _EXTRAS[extra]
    try:
        return import_module(module)
    except ImportError as error:
        cause = "" if error.name == module else f", which cannot be loaded here ({error})"
        raise InputError(
            f'{purpose} needs the extra {extra!r}{cause}. Install it with `pip install ".[{extra}]"` in iontrace\'s '
            f"folder, or {way_round}."
        ) from None
