"""The ion tables that other tools write, each as a map from roles to columns. A new one is one more entry.

Columns are found in any letter case and with any punctuation. Of a role's names, the first that is there counts.

==========================  ===========================================================================================
``protein``                 The protein group
``ion`` and ``ION_PARTS``   Joined, they name the ion
``sample``, ``channel``     Joined, they name the sample of a long table
``intensity``               In a wide table, a pattern whose ``*`` is the sample's name
``fragments``, ``ms1``      Further ions of the row: a list of fragments' intensities, and the precursor's at MS1
``decoy``, ``contaminant``  Flags
==========================  ===========================================================================================
"""

from collections.abc import Mapping
from typing import NamedTuple

from iontrace.settings import Quantity

Names = tuple[str, ...]

#: How each part is joined to the ion's name, and the values that stand for nothing. Those of a fragment come last.
ION_PARTS = {
    "modifications": (" ", ("Unmodified",)),
    "sites": (" at ", ()),
    "charge": ("/", ("-1",)),  # Sage's, for merged charge states
    "voltage": ("@", ("0",)),
    "fragment": (" ", ("NA",)),
    "loss": ("-", ("noloss",)),
    "fragment_charge": ("^", ("NA", "0")),
}
FRAGMENT_PARTS = ("fragment", "loss", "fragment_charge")
#: The roles that ``--columns`` may give.
ROLES = ("protein", "ion", "charge", "sample", "intensity", "q_value", "decoy")
TRUE = r"(?i)^(\+|true|yes|1(\.0)?)$"


class Rule(NamedTuple):
    """About the rows whose value in a column matches a pattern."""

    column: Names
    pattern: str
    reason: str
    #: A table with q-values has no need of the rule.
    is_spare: bool = False


class IonFormat(NamedTuple):
    kind: str
    #: One of these columns tells that a table is of this tool.
    marks: Names
    needs: Mapping[str, Names]
    may_have: Mapping[str, Names] = {}
    #: A row must pass each. Of several columns, the first with a value above 0 counts.
    q_values: tuple[Names, ...] = ()
    left_out: tuple[Rule, ...] = ()
    warned_of: tuple[Rule, ...] = ()
    #: The reason is a sentence, with the remedy.
    refused: tuple[Rule, ...] = ()
    #: Columns in which all rows of an ``ion``, or of a ``sample``, must agree; each with that role and a remedy.
    telling: Mapping[str, tuple[str, str]] = {}
    quantity: Quantity = "precursors"
    #: For a long table's rows of one ion and sample. ``largest``, ``sum``, or ``same``: the largest, as they are alike.
    repeats: str = "largest"
    #: Of a table whose ``intensity`` is just ``*``: the columns that are no samples.
    annotations: Names = ()
    #: Of a wide table: what else fits the ``*``. If the pattern's group matches, it must be a sample's name.
    not_samples: str = ""
    #: Of a wide table: patterns for each sample's ``q_value``, and for flags, by what they say of its value.
    beside: Mapping[str, Names] = {}
    #: With any of these columns, the table is another of the tool's.
    unless: Names = ()
    #: Columns that take the place of ``intensity``, one for each channel. The pattern's group names it.
    channels: Names = ()
    #: Of a wide table: a column that names a channel and then a sample. Beside such, the others are sums.
    channel_first: str = ""
    #: Where no column names the channel: a tag in the ion's name. Its groups are the label and the channel.
    channel_tag: str = ""
    #: With this column, ``sample`` is that one, as its runs are fractions.
    fractions: tuple[str, str] | None = None
    protein_separator: str = ";"
    takes_protein_groups: bool = False


_DIANN = {"protein": ("Protein.Group", "Protein.Ids"), "ion": ("Precursor.Id",), "sample": ("Run", "File.Name")}
#: Version 1's, such as (SILAC-K-H) and (mTRAQ-n-4).
_DIANN_TAG = r"\(([^()]+)-[AC-IK-NP-TVWYn]-(\w+)\)"
_DIANN_REPORT = IonFormat(
    "a DIA-NN report",
    marks=("Precursor.Id", "Precursor.Quantity", "Precursor.Normalised"),
    needs=_DIANN | {"intensity": ("Precursor.Quantity", "Precursor.Normalised")},
    may_have={"channel": ("Channel",), "decoy": ("Decoy",)},
    # The library's q-values hold after a match between runs, and are 0 without one.
    q_values=(
        ("Q.Value",),
        ("Lib.Q.Value", "Global.Q.Value"),
        ("Lib.PG.Q.Value", "Global.PG.Q.Value", "PG.Q.Value"),
        ("Channel.Q.Value",),
    ),
    channel_tag=_DIANN_TAG,
)

_SPECTRONAUT = {
    "protein": ("PG.ProteinGroups", "PG.ProteinAccessions"),
    "ion": ("EG.ModifiedSequence", "EG.ModifiedPeptide", "FG.LabeledSequence", "EG.PrecursorId"),
    "sample": ("R.FileName", "R.Label"),
}
_SPECTRONAUT_QUANTITY = (
    *("FG.MS2RawQuantity", "FG.Quantity", "FG.MS2Quantity", "EG.TotalQuantity (Settings)"),
    "EG.TargetQuantity (Settings)",
)
_IMPUTED = Rule(("EG.IsImputed",), TRUE, "imputed")
_SPECTRONAUT_REPORT = IonFormat(
    "a Spectronaut report",
    marks=("R.FileName", "R.Label", "PG.ProteinGroups", "EG.ModifiedSequence", "EG.PrecursorId"),
    needs=_SPECTRONAUT | {"charge": ("FG.Charge", "EG.PrecursorId"), "intensity": _SPECTRONAUT_QUANTITY},
    may_have={"decoy": ("EG.IsDecoy",)},
    q_values=(("EG.Qvalue",), ("PG.Qvalue",)),
    left_out=(_IMPUTED,),
    telling={"FG.LabeledSequence": ("ion", "Labels are not told apart here, so keep the rows of one channel.")},
    repeats="same",
)

_MAXQUANT_PROTEIN = ("Leading razor protein", "Leading proteins", "Proteins")
_MAXQUANT_FLAGS = {"decoy": ("Reverse", "Decoy"), "contaminant": ("Potential contaminant", "Contaminant")}
_SAGE = {"protein": ("proteins",), "ion": ("peptide",)}
_HEAVY = Rule(("IsotopeLabelType",), "(?i)^h", "heavy standard")

_ALPHADIA = {
    "protein": ("pg.name", "pg", "genes"),
    "ion": ("precursor.sequence", "sequence"),
    "charge": ("precursor.charge", "charge"),
}
_ALPHADIA_MORE = {
    "modifications": ("precursor.mods", "mods"),
    "sites": ("precursor.mod_sites", "mod_sites"),
    "decoy": ("precursor.decoy", "decoy"),
}
_FURTHER_CHANNEL = Rule(("precursor.channel", "channel"), "^[1-9]", "of a channel other than 0")
_ALPHADIA_HASH = ("mod_seq_charge_hash", "precursor.mod_seq_charge_hash")

_SKYLINE_PEPTIDE = (
    *(
        f"{whose}Modified Sequence{notation}"
        for whose in ("Peptide ", "")
        for notation in ("", " Monoisotopic Masses", " Unimod Ids", " Full Names", " Three Letter Codes")
    ),
    "Peptide Sequence",
    "Peptide",
)
_SKYLINE = {"protein": ("Protein Name", "Protein"), "ion": _SKYLINE_PEPTIDE, "charge": ("Precursor Charge",)}
_SKYLINE_REPLICATE = ("Replicate Name", "Replicate")
_SKYLINE_SAMPLE = {"sample": ("File Name", *_SKYLINE_REPLICATE)}
_SKYLINE_PRECURSORS = IonFormat(
    "a Skyline report",
    marks=(*_SKYLINE_PEPTIDE[:5], "Replicate Name", "Standard Type", "Truncated", "Precursor Mz"),
    needs=_SKYLINE | _SKYLINE_SAMPLE | {"intensity": ("Total Area", "Total Area MS1", "Total Area Fragment")},
    may_have={"decoy": ("Is Decoy",)},
    q_values=(("Detection Q Value", "annotation_QValue"),),
    left_out=(
        Rule(_SKYLINE["protein"], "^Decoys$", "in the list of decoys"),
        Rule(("Standard Type",), "(?i)irt|qc", "iRT or QC standard"),
        _HEAVY,
    ),
    telling={
        "Precursor Mz": ("ion", "Export 'Isotope Label Type' and 'Peptide Modified Sequence' too."),
        **{name: ("sample", f'Pass --columns "sample={name}".') for name in _SKYLINE_REPLICATE},
    },
    repeats="same",
    not_samples=r"(?:mean|stdev|cv|min|max|range)(?:\W\w+)?|(.+?)\W(?:total|normalized|total\Wion\Wcurrent)",
    beside={"q_value": ("* Detection Q Value",)},
)
_SKYLINE_TRANSITIONS = _SKYLINE_PRECURSORS._replace(
    needs=_SKYLINE | _SKYLINE_SAMPLE | {"intensity": ("Area",)},
    may_have={"fragment": ("Fragment Ion",), "fragment_charge": ("Product Charge",), "decoy": ("Is Decoy",)},
    left_out=(*_SKYLINE_PRECURSORS.left_out, Rule(("Truncated",), TRUE, "truncated peak")),
    beside={**_SKYLINE_PRECURSORS.beside, "truncated peak": ("* Truncated",)},
    quantity="fragments",
    repeats="largest",
)
_SKYLINE_PIVOT = "a Skyline report with pivoted replicates"

_MSSTATS = IonFormat(
    "MSstats input",
    marks=("PeptideSequence", "BioReplicate"),
    needs={
        "protein": ("ProteinName",),
        "ion": ("PeptideSequence", "PeptideModifiedSequence"),
        "charge": ("PrecursorCharge", "Charge"),
        # OpenMS numbers the runs, and gives their files beside that.
        "sample": ("Reference", "Run"),
        "intensity": ("Intensity",),
    },
    may_have={"fragment": ("FragmentIon",), "fragment_charge": ("ProductCharge",)},
    left_out=(_HEAVY,),
    warned_of=(Rule(("Fraction",), r"^([2-9]|\d\d+)$", "of further fractions. Each run is a sample of its own"),),
    unless=("Channel",),
)
_DISCOVERER = {
    "protein": ("Master Protein Accessions", "Protein Group Accessions", "Protein Accessions"),
    "ion": ("Sequence", "Annotated Sequence"),
}
_DISCOVERER_MORE = {"modifications": ("Modifications",), "contaminant": ("Contaminant",)}
_UNSURE = Rule(("Confidence", "Confidence Level"), "^(?:Medium|Low)", "not of high confidence", is_spare=True)

FORMATS = (
    _DIANN_REPORT,
    _DIANN_REPORT._replace(
        needs=_DIANN | {"fragments": ("Fragment.Quant.Raw", "Fragment.Quant.Corrected", "Fr.*.Quantity")},
        may_have={**_DIANN_REPORT.may_have, "ms1": ("Ms1.Area",)},
        quantity="fragments",
    ),
    IonFormat(
        "a DIA-NN precursor matrix",
        marks=("Precursor.Id",),
        needs={"protein": _DIANN["protein"], "ion": _DIANN["ion"], "intensity": ("*",)},
        annotations=(
            *("Protein.Group", "Protein.Ids", "Protein.Names", "Genes", "First.Protein.Description", "Proteotypic"),
            *("Stripped.Sequence", "Modified.Sequence", "Precursor.Charge", "Precursor.Id"),
            *("All Mapped Proteins", "All Mapped Genes"),
        ),
        refused=(Rule(("Precursor.Id",), _DIANN_TAG, "That names a channel. Give DIA-NN's main report instead."),),
        unless=("Run", "File.Name", "Q.Value", "RT", "Precursor.Quantity", "Precursor.Normalised", "Channel"),
    ),
    _SPECTRONAUT_REPORT,
    _SPECTRONAUT_REPORT._replace(
        needs={
            **_SPECTRONAUT_REPORT.needs,
            "fragment": ("F.FrgIon",),
            "intensity": ("F.PeakArea", "F.NormalizedPeakArea"),
        },
        may_have={
            **_SPECTRONAUT_REPORT.may_have,
            "loss": ("F.FrgLossType",),
            "fragment_charge": ("F.Charge",),
            "ms1": ("FG.MS1RawQuantity", "FG.MS1Quantity"),
        },
        left_out=(_IMPUTED, Rule(("F.ExcludedFromQuantification",), TRUE, "excluded from quantification")),
        quantity="fragments",
    ),
    IonFormat(
        "a Spectronaut pivot report",
        marks=("EG.PrecursorId",),
        needs={
            "protein": _SPECTRONAUT["protein"],
            "ion": ("EG.PrecursorId",),
            "intensity": tuple(f"*.{name}" for name in _SPECTRONAUT_QUANTITY),
        },
        may_have={"decoy": ("EG.IsDecoy",)},
        q_values=(("PG.Qvalue",),),
        beside={"q_value": ("*.EG.Qvalue",), "imputed": ("*.EG.IsImputed",)},
    ),
    IonFormat(
        "MaxQuant's evidence.txt",
        marks=("Raw file", "Leading razor protein"),
        needs={
            "protein": _MAXQUANT_PROTEIN,
            "ion": ("Modified sequence",),
            "charge": ("Charge",),
            "sample": ("Raw file", "Experiment"),
            "intensity": ("Intensity",),
        },
        may_have=_MAXQUANT_FLAGS,
        repeats="sum",
        channels=(r"reporter\Wintensity\Wcorrected\W(\d+)", r"intensity\W([LMH])"),
        fractions=("Fraction", "Experiment"),
        takes_protein_groups=True,
    ),
    IonFormat(
        "MaxQuant's peptides.txt",
        marks=("Leading razor protein", "Reverse", "Potential contaminant", "Protein group IDs", "Unique (Groups)"),
        needs={
            "protein": _MAXQUANT_PROTEIN,
            "ion": ("Sequence",),
            "intensity": ("Reporter intensity corrected *", "Intensity *"),
        },
        may_have=_MAXQUANT_FLAGS | {"modifications": ("Modifications",)},
        unless=("Modified sequence", "Charge"),
        channel_first=r"reporter\Wintensity\Wcorrected\W(\d+)\W(.+)",
        takes_protein_groups=True,
    ),
    IonFormat(
        "FragPipe's combined ions",
        marks=("Peptide Sequence", "Mapped Proteins"),
        needs={
            "protein": ("Protein", "Protein ID"),
            "ion": ("Modified Sequence", "Peptide Sequence"),
            "intensity": ("* Intensity",),
        },
        may_have={"charge": ("Charge",), "voltage": ("Compensation Voltage",)},
        not_samples=r"(.+)\WMaxLFQ",
    ),
    IonFormat(
        "FlashLFQ's peptides",
        marks=("Base Sequence",),
        needs={"protein": ("Protein Groups",), "ion": ("Sequence",), "intensity": ("Intensity_*",)},
    ),
    IonFormat(
        "Sage's lfq.parquet",
        marks=("stripped_peptide",),
        needs=_SAGE | {"sample": ("filename",), "intensity": ("intensity",)},
        may_have={"charge": ("charge",), "decoy": ("is_decoy",)},
        q_values=(("q_value",),),
    ),
    IonFormat(
        "Sage's lfq.tsv",
        marks=("spectral_angle",),
        needs=_SAGE | {"intensity": ("*",)},
        may_have={"charge": ("charge",)},
        q_values=(("q_value",),),
        annotations=("peptide", "charge", "proteins", "q_value", "score", "spectral_angle"),
        unless=("filename", "scannr"),
    ),
    IonFormat(
        "AlphaPept's peptides",
        marks=("shortname", "sequence_naked"),
        needs={
            "protein": ("protein_group", "protein"),
            "ion": ("sequence",),
            "charge": ("charge",),
            "sample": ("shortname", "filename"),
            "intensity": ("ms1_int_sum_apex", "ms1_int_sum_apex_dn", "ms1_int_sum", "int_sum"),
        },
        may_have={"decoy": ("decoy",)},
        q_values=(("q_value",),),
        protein_separator=",",
    ),
    IonFormat(
        "AlphaDIA's precursors",
        marks=("pg_qval", "raw.name", *_ALPHADIA_HASH),
        # Version 1 has a column `intensity`, but that is the protein's.
        needs=_ALPHADIA
        | {"sample": ("raw.name", "run"), "intensity": ("precursor.intensity", "weighted_ms1_intensity")},
        may_have=_ALPHADIA_MORE,
        q_values=(("precursor.qval", "qval"), ("pg.qval",)),
        left_out=(_FURTHER_CHANNEL,),
    ),
    IonFormat(
        "AlphaDIA's precursor matrix",
        marks=_ALPHADIA_HASH,
        needs=_ALPHADIA | {"intensity": ("*",)},
        may_have=_ALPHADIA_MORE,
        annotations=(*_ALPHADIA_HASH, *_ALPHADIA["protein"]),
        unless=("raw.name", "run", "qval", "precursor.qval", "pg.qval"),
    ),
    _SKYLINE_TRANSITIONS,
    _SKYLINE_PRECURSORS,
    _SKYLINE_TRANSITIONS._replace(
        kind=_SKYLINE_PIVOT,
        needs=_SKYLINE | {"fragment": ("Fragment Ion",), "intensity": ("* Area",)},
        unless=_SKYLINE_SAMPLE["sample"],
    ),
    _SKYLINE_PRECURSORS._replace(
        kind=_SKYLINE_PIVOT,
        needs=_SKYLINE | {"intensity": ("* Total Area", "* Total Area MS1", "* Total Area Fragment")},
        unless=_SKYLINE_SAMPLE["sample"],
    ),
    _MSSTATS,
    # Here, OpenMS's `Reference` names a spectrum.
    _MSSTATS._replace(
        kind="MSstatsTMT input", needs={**_MSSTATS.needs, "sample": ("Run",), "channel": ("Channel",)}, unless=()
    ),
    IonFormat(
        "Proteome Discoverer's PSMs",
        marks=("Spectrum File",),
        needs=_DISCOVERER
        | {"charge": ("Charge",), "sample": ("Spectrum File",), "intensity": ("Precursor Abundance", "Precursor Area")},
        may_have=_DISCOVERER_MORE,
        q_values=(("Percolator q-Value", "q-Value"),),
        left_out=(Rule(("PSM Ambiguity",), "(?i)^(rejected|unconsidered)$", "rejected PSM"), _UNSURE),
        repeats="same",
    ),
    IonFormat(
        "Proteome Discoverer's peptide groups",
        marks=("Master Protein Accessions",),
        needs=_DISCOVERER | {"intensity": ("Abundance: *",)},
        may_have=_DISCOVERER_MORE,
        q_values=(("Qvality q-value",),),
        left_out=(_UNSURE,),
        not_samples=r"Ratios?\b.*",
        unless=("Spectrum File", "First Scan"),
    ),
    IonFormat(
        "directLFQ's reformatted table",
        marks=("quant_id",),
        needs={"protein": ("protein",), "ion": ("quant_id",), "intensity": ("*",)},
        annotations=("protein", "quant_id"),
    ),
)

#: What ``--columns`` completes, where a table is no tool's.
MAPPED = IonFormat(
    "a table with mapped columns",
    marks=(),
    needs={"protein": ("protein",), "ion": ("ion",), "sample": ("sample", "run"), "intensity": ("intensity",)},
)
MAPPED_WIDE = MAPPED._replace(needs={"protein": ("protein",), "ion": ("ion",), "intensity": ("*",)})
