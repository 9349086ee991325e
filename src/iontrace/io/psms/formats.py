"""Every table of PSMs that is read: its columns by role, and its tool's conventions. A new one is a new entry."""

from collections.abc import Mapping
from typing import NamedTuple

from iontrace.io.psms.reasons import Reason

#: Those that ``--columns`` can give.
ROLES = (
    *("run", "peptide", "charge", "protein", "scan", "rt_seconds", "rt_minutes"),
    *("q_value", "score", "e_value", "decoy", "target", "rank", "mass_shift", "folder", "faims_volts", "mobility"),
)


class Rule(NamedTuple):
    """Rows are left out whose cell in this role matches the pattern."""

    role: str
    pattern: str
    reason: Reason
    #: A role that makes the rule needless, if the table has it.
    unless: str = ""


class Refusal(NamedTuple):
    """As a ``Rule``, but one such row makes the whole file unusable."""

    role: str
    pattern: str
    #: For the error: what is wrong, and the remedy.
    explanation: str
    unless: str = ""


class Format(NamedTuple):
    """Besides ``ROLES``, a column can be:

    - ``spectrum``: a name that holds the scan, and perhaps the run
    - ``sequence`` and ``modifications``: the plain peptide, and a list of what it carries
    - ``more_proteins``; or ``spare_proteins``, for where ``protein`` is empty
    - ``mass``, ``mh`` or ``mz``: calculated, for the neutral peptide, with a proton, or for the ion
    - ``precursor_mass`` or ``precursor_mh``: measured, without or with a proton
    - ``measured_mass`` and ``calculated_mass``: with a proton or without, so that only their difference counts
    - ``n_proteins``, ``label_state``, and whatever a rule looks at
    """

    name: str
    #: The names of each role's column, separated by ``|``. The first that a table has is read.
    columns: Mapping[str, str]
    #: The roles that a table must have. ``a|b`` is either.
    needs: tuple[str, ...]
    #: Columns that other tables seldom have, separated by ``|``. Two of them show a table to be the tool's.
    signature: str = ""
    #: One entry of ``modifications``, as ``notation.listed`` takes it. Without it, they are within the peptide.
    modification: str = ""
    protein_separator: str = ";"
    #: Each protein is given by its whole FASTA header.
    has_descriptions: bool = False
    #: The letters in ``protein_kinds``, a column that has one for all proteins of a PSM, or one for each.
    decoy_letter: str = ""
    contaminant_letter: str = ""
    rules: tuple[Rule, ...] = ()
    refusals: tuple[Refusal, ...] = ()
    #: Patterns for ``spectrum``, with the groups ``run``, ``scan`` and ``charge``. The first that matches counts.
    spectrum_names: tuple[str, ...] = ()
    #: The tool lists only the PSMs that it accepts.
    is_filtered: bool = False
    #: ``mass`` may list alternatives, separated by ``|``.
    has_alternatives: bool = False
    #: Further proteins follow the last column, as fields of their own.
    is_ragged: bool = False
    #: Peptides may lack their fixed modifications, and no mass tells.
    may_hide_fixed: bool = False
    #: Hits of equal score share a rank, and follow one another.
    has_tied_ranks: bool = False
    #: A pattern for the line above the header. Its group is the run.
    title: str = ""
    #: The engine writes one such table for each run, and can write the same hits as pepXML beside it.
    repeats_pepxml: bool = False


GENERIC = Format(
    "PSM table", {role: role for role in ROLES}, ("run", "peptide", "charge", "protein", "scan|rt_seconds|rt_minutes")
)

_MAXQUANT = {
    "run": "Raw file",
    "peptide": "Modified sequence",
    "charge": "Charge",
    "protein": "Proteins",
    "spare_proteins": "Leading proteins",
    "rt_minutes": "Retention time",
    "e_value": "PEP",
    "mass": "Mass",
    "mz": "m/z",
    "decoy": "Reverse|Decoy",
    "label_state": "Labeling state",
    "type": "Type",
}
_MAXQUANT_SIGNATURE = "Raw file|Modified sequence|Leading proteins|Labeling state|Mod. peptide ID|Protein group IDs"
_FLASHLFQ_SIGNATURE = "Full Sequence|Base Sequence|Scan Retention Time|Peptide Monoisotopic Mass"
_FRAGGER_MODIFICATION = r"(?P<site>\d+|[NC]-[tT]erm|\b[nc])[A-Z]?\((?P<name>[^()]+)\)"
_FLASHLFQ = {
    "run": "File Name",
    "peptide": "Full Sequence",
    "charge": "Precursor Charge",
    "protein": "Protein Accession|Accession",
    "rt_minutes": "Scan Retention Time",
    "mass": "Peptide Monoisotopic Mass|Monoisotopic Mass",
}
_ALTERNATIVES = Rule("peptide", r"\|", Reason.AMBIGUOUS)
_COUNTER = (
    "That need not be a scan: Sage just counts its PSMs. Give the search's own file, such as results.sage.tsv, or if "
    "these are scans, pass --columns scan=PSMId."
)

FORMATS = (
    Format(
        "Sage",
        {
            "run": "filename",
            "peptide": "peptide",
            "charge": "charge",
            "protein": "proteins",
            "spectrum": "scannr",
            "rt_minutes": "rt",
            "q_value": "spectrum_q|spectrum_fdr|q_value",
            "score": "sage_discriminant_score|discriminant_score|hyperscore",
            "mobility": "ion_mobility",
            "mass": "calcmass",
            "precursor_mass": "expmass",
            "target": "label",
            "decoy": "is_decoy",
            "rank": "rank",
        },
        ("run", "peptide", "charge", "protein", "spectrum|scan", "mass"),
        signature="scannr|calcmass|spectrum_q|spectrum_fdr|sage_discriminant_score|longest_y_pct",
    ),
    Format(
        "FragPipe psm.tsv",
        {
            "spectrum": "Spectrum",
            "peptide": "Peptide",
            "modifications": "Assigned Modifications",
            "charge": "Charge",
            "protein": "Protein",
            "more_proteins": "Mapped Proteins",
            "rt_seconds": "Retention",
            "q_value": "Qvalue",
            "score": "Probability|PeptideProphet Probability|Hyperscore",
            "faims_volts": "Compensation Voltage",
            "mobility": "Ion Mobility",
            "mass": "Calculated Peptide Mass",
            "mz": "Calculated M/Z",
            "mass_shift": "Delta Mass",
            "decoy": "Is Decoy",
        },
        ("spectrum|run", "spectrum|scan|rt_seconds|rt_minutes", "peptide", "modifications", "charge", "protein"),
        signature="Assigned Modifications|Spectrum|Mapped Proteins|Calculated Peptide Mass|Nextscore",
        modification=_FRAGGER_MODIFICATION,
        protein_separator=",",
        is_filtered=True,
    ),
    Format(
        "MSFragger",
        {
            "scan": "scannum",
            "peptide": "peptide",
            "modifications": "modification_info",
            "charge": "charge",
            "protein": "proteins|protein",
            "more_proteins": "alternative_proteins",
            "rt_minutes": "retention_time",
            "e_value": "expectscore",
            "faims_volts": "compensation_voltage",
            "mobility": "ion_mobility",
            "mass": "calc_neutral_pep_mass",
            "mass_shift": "massdiff",
            "rank": "hit_rank",
        },
        ("scan|rt_minutes|rt_seconds", "peptide", "modifications", "charge", "protein", "mass"),
        signature="scannum|modification_info|expectscore|calc_neutral_pep_mass",
        modification=_FRAGGER_MODIFICATION,
        has_descriptions=True,
        repeats_pepxml=True,
    ),
    Format(
        "Comet",
        {
            "scan": "scan",
            "peptide": "plain_peptide",
            "modifications": "modifications",
            "charge": "charge",
            "protein": "protein",
            "n_proteins": "protein_count",
            "rt_seconds": "retention_time_sec",
            "e_value": "e-value",
            "mass": "calc_neutral_mass",
            "precursor_mass": "exp_neutral_mass",
            "rank": "num",
        },
        ("scan", "peptide", "modifications", "charge", "protein", "mass"),
        signature="plain_peptide|exp_neutral_mass|calc_neutral_mass|sp_score",
        modification=r"(?P<site>\d+)_[SVP]_(?P<name>-?[\d.]+)(?:_(?P<terminus>[nNcC]))?",
        protein_separator=",",
        has_tied_ranks=True,
        title=r"CometVersion [^\t\n]*\t([^\t\n]+)\t",
        repeats_pepxml=True,
    ),
    Format(
        "MaxQuant msms.txt",
        _MAXQUANT | {"scan": "Scan number"},
        ("run", "peptide", "charge", "protein", "scan", "mass|mz"),
        signature=f"{_MAXQUANT_SIGNATURE}|Scan number",
        is_filtered=True,
    ),
    Format(
        "MaxQuant evidence.txt",
        _MAXQUANT | {"scan": "MS/MS scan number", "mobility": "1/K0"},
        ("run", "peptide", "charge", "protein", "rt_minutes|rt_seconds", "mass|mz", "type"),
        signature=f"{_MAXQUANT_SIGNATURE}|MS/MS scan number",
        rules=(Rule("type", "MATCH", Reason.MAXQUANT_MBR),),
        is_filtered=True,
    ),
    Format(
        "MetaMorpheus",
        _FLASHLFQ
        | {
            "scan": "Scan Number",
            "q_value": "QValue",
            "score": "Score",
            "mobility": "1/K0",
            "precursor_mass": "Precursor Mass",
            "protein_kinds": "Decoy/Contaminant/Target",
        },
        ("run", "peptide", "charge", "protein", "scan|rt_minutes|rt_seconds", "mass", "q_value", "protein_kinds"),
        signature=f"{_FLASHLFQ_SIGNATURE}|Decoy/Contaminant/Target",
        protein_separator="|",
        decoy_letter="D",
        contaminant_letter="C",
        rules=(_ALTERNATIVES,),
        has_alternatives=True,
    ),
    Format(
        "FlashLFQ's generic table",
        _FLASHLFQ | {"sequence": "Base Sequence", "q_value": "QValue"},
        ("run", "peptide", "charge", "protein", "rt_minutes|rt_seconds|scan", "mass"),
        signature=_FLASHLFQ_SIGNATURE,
        protein_separator="|;",
        rules=(_ALTERNATIVES,),
        has_alternatives=True,
    ),
    Format(
        "Proteome Discoverer",
        {
            "run": "Spectrum File",
            "peptide": "Annotated Sequence|Sequence",
            "modifications": "Modifications",
            "charge": "Charge",
            "protein": "Protein Accessions|Master Protein Accessions|Protein Group Accessions",
            "scan": "First Scan",
            "rt_minutes": "RT [min]|RT in min",
            "q_value": "Percolator q-Value|q-Value",
            "score": "Percolator SVMScore|XCorr|Ions Score|IonScore|Amanda Score",
            "faims_volts": "Comp. Voltage [V]",
            "mh": "Theo. MH+ [Da]|Theo MHplus in Da",
            "precursor_mh": "MH+ [Da]|MHplus in Da",
            "rank": "Rank",
            "confidence": "Confidence|Confidence Level",
            "ambiguity": "PSM Ambiguity",
        },
        ("run", "peptide", "modifications", "charge", "protein", "scan|rt_minutes|rt_seconds"),
        signature=(
            "Annotated Sequence|Spectrum File|First Scan|Master Protein Accessions|Protein Group Accessions|"
            "Theo. MH+ [Da]|Theo MHplus in Da|PSM Ambiguity|Percolator SVMScore"
        ),
        modification=r"[A-Z]??(?P<site>\d+|[NC]-[tT]erm)(?:\(Prot\))?\((?P<name>[^;]+)\)",
        rules=(
            Rule("ambiguity", "^Rejected", Reason.REJECTED),
            Rule("confidence", "^(?:Medium|Low)", Reason.LOW_CONFIDENCE, unless="q_value"),
        ),
        is_filtered=True,
    ),
    Format(
        "Percolator",
        {
            "spectrum": "PSMId|SpecId",
            "run": "filename|run|raw file",
            "scan": "ScanNr",
            "peptide": "peptide",
            "charge": "charge",
            "protein": "proteinIds|Proteins",
            "q_value": "q-value|mokapot q-value",
            "score": "score|mokapot score",
            "target": "Label",
            "measured_mass": "ExpMass",
            "calculated_mass": "CalcMass",
        },
        ("spectrum", "peptide", "protein", "q_value"),
        signature="PSMId|SpecId|ScanNr|proteinIds|posterior_error_prob|mokapot q-value|mokapot score",
        spectrum_names=(
            r"^(?P<run>.+)_SII_\d+_\d+_(?P<scan>\d{1,15})_(?P<charge>\d{1,3})_\d+$",  # MS-GF+
            r"^(?P<run>.+)\.(?P<scan>\d{1,15})\.\d+\.(?P<charge>\d{1,3})(?:_\d+| .*)?$",  # MSFragger, and titles in MGF
            r"^(?:(?:target|decoy)_0|(?P<run>.+))_(?P<scan>\d{1,15})_(?P<charge>\d{1,3})_-?\d+$",  # Crux and Comet
        ),
        refusals=(Refusal("spectrum", r"^\d+$", _COUNTER, unless="scan"),),
        is_ragged=True,
        may_hide_fixed=True,
    ),
    # Its `peptide mass` lacks the fixed modifications after some searches, and has them after others.
    Format(
        "Crux's Percolator",
        {
            "run": "file",
            "file_number": "file_idx",
            "scan": "scan",
            "peptide": "sequence",
            "charge": "charge",
            "protein": "protein id",
            "q_value": "percolator q-value",
            "score": "percolator score",
        },
        ("scan", "peptide", "charge", "protein", "q_value"),
        signature="percolator q-value|percolator score|percolator rank|file_idx|flanking aa",
        protein_separator=",",
        rules=(Rule("file_number", "[1-9]", Reason.UNNAMED_RUN, unless="run"),),
        may_hide_fixed=True,
    ),
)
