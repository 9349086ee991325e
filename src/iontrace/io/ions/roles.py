"""How an ion table's format is described: which columns play which role, and which rules go with them.

Columns are found in any letter case and with any punctuation. Of a role's names, the first that is there counts.

==========================  ===========================================================================================
``protein``                 The protein group
``ion`` and ``ION_PARTS``   Joined, they name the ion
``sample``, ``channel``     Joined, they name the sample of a long table
``intensity``               In a wide table, a pattern whose ``*`` is the sample's name
``fragments``, ``ms1``      Further ions of the row: a list of fragments' intensities, and the precursor's at MS1
``decoy``, ``contaminant``  Flags
``channel_q_value``         The q-value of a channel, which has a limit of its own
==========================  ===========================================================================================
"""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from iontrace.notes import Note
from iontrace.settings import Quantity

Names = tuple[str, ...]
#: What becomes of the rows of one ion and sample: the largest counts, they are added up, or they must be equal.
RepeatRule = Literal["largest", "sum", "same"]

#: How each part is joined to the ion's name, and the values that stand for nothing. Those of a fragment come last.
ION_PARTS = {
    "modifications": (" ", ("Unmodified",)),
    "sites": (" at ", ()),
    "bare_charge": ("", ()),  # as in DIA-NN's Precursor.Id
    "charge": ("/", ("-1",)),  # Sage's, for merged charge states
    "voltage": ("@", ("0",)),
    "fragment": (" ", ("NA",)),
    "loss": ("-", ("noloss",)),
    "fragment_charge": ("^", ("NA", "0")),
}
FRAGMENT_PARTS = ("fragment", "loss", "fragment_charge")
#: The roles that ``--columns`` may give.
ROLES = (
    "protein",
    "ion",
    "modifications",
    "charge",
    "sample",
    "channel",
    "intensity",
    "q_value",
    "decoy",
    "contaminant",
)
TRUE = r"(?i)^(\+|true|yes|1(\.0)?|decoy|contaminant)$"
#: Between a run and its channel, until the run's name has been shortened.
CHANNEL_MARK = "\x1f"


class Rule(NamedTuple):
    """About the rows whose value in a column matches a pattern."""

    column: Names
    pattern: str
    reason: str
    #: A table with q-values has no need of the rule.
    is_spare: bool = False


class Caveat(NamedTuple):
    """Rows whose value in a column matches a pattern are kept, with a warning."""

    column: Names
    pattern: str
    #: Takes the number of such rows.
    warning: Callable[[int], Note]


class IonFormat(NamedTuple):
    kind: str
    #: Columns that are typical of the tool. A table with all ``needs`` must have one of them, and any other table two.
    marks: Names
    needs: Mapping[str, Names]
    may_have: Mapping[str, Names] = {}
    #: A table with any of these columns is of another of the tool's formats.
    unless: Names = ()
    quantity: Quantity = "precursors"

    # Which rows count
    #: A row must pass each. Of several columns, the first with a value above 0 counts.
    q_values: tuple[Names, ...] = ()
    left_out: tuple[Rule, ...] = ()
    warned_of: tuple[Caveat, ...] = ()
    #: A table with such a row is refused. Here, the rule's reason is a whole sentence, with the remedy.
    refused: tuple[Rule, ...] = ()
    #: Columns of an evident meaning that the tool's rules have no use for, so that they need no warning.
    spare: Names = ()

    # Rows of one ion and sample
    repeats: RepeatRule = "largest"
    #: With any of these columns, such rows may be of different peaks, and the largest counts.
    peak_columns: Names = ()
    #: Columns in which such rows may differ, though their names say that they tell ions or samples apart.
    may_differ: Names = ()
    #: Further columns that tell such rows apart, each with the remedy.
    telling: Mapping[str, str] = {}
    #: What to do about rows that should be equal and are not, if no column tells them apart.
    unequal_remedy: str = "Export the columns that tell them apart, or keep one of the rows."
    #: Columns that must have one value for each sample, or each of its fractions, even if they name files or runs.
    one_per_sample: Names = ()

    # Wide tables
    #: Of a table whose ``intensity`` is just ``*``: the columns that are no samples.
    annotations: Names = ()
    #: A pattern for names that fit the ``*`` but are no samples. If its group matches, that must be a sample's name.
    not_samples: str = ""
    #: The samples lie between these two columns, and the means of their groups follow.
    samples_between: tuple[str, str] | None = None
    #: Patterns for the columns that go with each sample: under ``q_value``, or under the name of a flag.
    beside: Mapping[str, Names] = {}
    #: A pattern for columns that name a channel and then a sample. If there are any, the other intensities are sums.
    channel_first: str = ""

    # Long tables
    #: Columns that take the place of ``intensity``, one for each channel. The pattern's group names it.
    channels: Names = ()
    #: Columns whose sequences show the channel by their isotope labels. If there are any, ``ion`` is searched too.
    labelled_sequences: Names = ()
    #: If the table has both columns, its runs are fractions, and the second column names the sample.
    fractions: tuple[str, str] | None = None

    # Names
    #: If ``ion`` is the first column, it lacks the charge, which is in the second.
    bare_charge: tuple[str, str] | None = None
    #: A column that ``--columns`` gives for ``ion`` is joined only to the parts that it gives too.
    keeps_given_ion: bool = False
    protein_separator: str = ";"
    #: A pattern for each protein of a group, where the tool's own column holds more than a list of them.
    protein_member: str = ""
    takes_protein_groups: bool = False
