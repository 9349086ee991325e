"""The ion tables that other tools write, each described as ``roles.py`` says. A new one is one more entry."""

from iontrace.io.ions.isotope_labels import SITE_TAG
from iontrace.io.ions.notes import rows_of_further_fractions
from iontrace.io.ions.roles import TRUE, Caveat, IonFormat, Rule

_DIANN = {
    "protein": ("Protein.Group", "Protein.Ids"),
    "ion": ("Precursor.Id", "Modified.Sequence"),
    "sample": ("Run", "File.Name"),
}
_DIANN_CHARGE = ("Modified.Sequence", "Precursor.Charge")
_MAIN_REPORT = "Give DIA-NN's main report instead."
_DIANN_REPORT = IonFormat(
    "a DIA-NN report",
    marks=(
        *("Precursor.Id", "Precursor.Quantity", "Precursor.Normalised", "Protein.Group", "Fragment.Quant.Raw"),
        *("Lib.Q.Value", "Lib.PG.Q.Value", "Global.PG.Q.Value"),
    ),
    needs=_DIANN | {"intensity": ("Precursor.Quantity", "Precursor.Normalised")},
    may_have={"channel": ("Channel",), "channel_q_value": ("Channel.Q.Value",), "decoy": ("Decoy",)},
    q_values=(
        *((name,) for name in ("Q.Value", "Global.Q.Value", "Global.PG.Q.Value", "Lib.Q.Value", "Lib.PG.Q.Value")),
        # The run's own q-value of a protein group counts where there is none for the whole experiment.
        ("Global.PG.Q.Value", "Lib.PG.Q.Value", "PG.Q.Value"),
    ),
    spare=(
        *("Protein.Q.Value", "GG.Q.Value", "Translated.Q.Value", "PTM.Q.Value", "*Peptidoform.Q.Value"),
        "Precursor.Charge",
    ),
    repeats="same",
    unequal_remedy=(
        "They are probably channels that the table does not name. Name all channels in DIA-NN's --channels, and give "
        "the report that has them in its column 'Channel' or in 'Precursor.Id'."
    ),
    one_per_sample=("File.Name",),
    labelled_sequences=("Precursor.Id",),
    bare_charge=_DIANN_CHARGE,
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
_SPECTRONAUT_SPARE = ("*PG.Qvalue*", "*PEP.Qvalue", "EG.*ProfileQvalue", "FG.Charge")
_ONE_CHANNEL = "If these are labels, they are of no known channel, so keep the rows of one channel."
_IMPUTED = Rule(("EG.IsImputed",), TRUE, "imputed")
_SPECTRONAUT_REPORT = IonFormat(
    "a Spectronaut report",
    marks=(*_SPECTRONAUT["sample"], *_SPECTRONAUT["protein"], *_SPECTRONAUT["ion"], "FG.Charge", "EG.Qvalue"),
    needs=_SPECTRONAUT | {"charge": ("FG.Charge", "EG.PrecursorId"), "intensity": _SPECTRONAUT_QUANTITY},
    may_have={"decoy": ("EG.IsDecoy",)},
    q_values=(("EG.Qvalue",), ("PG.Qvalue",)),
    left_out=(_IMPUTED,),
    spare=_SPECTRONAUT_SPARE,
    repeats="same",
    may_differ=("F.FrgIon", "F.Charge"),
    telling=dict.fromkeys(("FG.LabeledSequence", "FG.Id"), _ONE_CHANNEL),
    labelled_sequences=("FG.LabeledSequence", "FG.Id"),
)

_MAXQUANT_PROTEIN = ("Leading razor protein", "Leading proteins", "Proteins")
_MAXQUANT_FLAGS = {"decoy": ("Reverse", "Decoy"), "contaminant": ("Potential contaminant", "Contaminant")}
_MAXQUANT_MARKS = ("Leading razor protein", "Leading proteins", "Potential contaminant", "Protein group IDs", "Reverse")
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
_SKYLINE_Q_VALUES = ("Detection Q Value", "annotation_QValue")
_SKYLINE_PRECURSORS = IonFormat(
    "a Skyline report",
    marks=(
        *_SKYLINE_PEPTIDE[:5],
        *("Replicate Name", "Standard Type", "Truncated", "Precursor Mz", "Fragment Ion", "Isotope Label Type"),
        *("Total Area", "Total Area MS1", "Total Area Fragment", "* Total Area", *_SKYLINE_Q_VALUES),
    ),
    needs=_SKYLINE | _SKYLINE_SAMPLE | {"intensity": ("Total Area", "Total Area MS1", "Total Area Fragment")},
    may_have={"decoy": ("Is Decoy",)},
    q_values=(_SKYLINE_Q_VALUES,),
    left_out=(
        Rule(_SKYLINE["protein"], "^Decoys$", "in the list of decoys"),
        Rule(("Standard Type",), "(?i)irt|qc", "iRT or QC standard"),
        _HEAVY,
    ),
    repeats="same",
    may_differ=("Fragment Ion", "Product Charge", "Product Mz", "Transition"),
    telling={
        "Precursor Mz": "Export 'Isotope Label Type' and 'Peptide Modified Sequence' too.",
        "Product Mz": "Export 'Fragment Ion' and 'Product Charge' too.",
    },
    one_per_sample=_SKYLINE_REPLICATE,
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
    may_differ=(),
)
_SKYLINE_PIVOT = "a Skyline report with pivoted replicates"

_MSSTATS = IonFormat(
    "MSstats input",
    marks=("PeptideSequence", "PeptideModifiedSequence", "BioReplicate"),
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
    warned_of=(Caveat(("Fraction",), r"^([2-9]|\d\d+)$", rows_of_further_fractions),),
    unless=("Channel",),
)
_DISCOVERER = {
    "protein": ("Master Protein Accessions", "Protein Group Accessions", "Protein Accessions"),
    "ion": ("Sequence", "Annotated Sequence"),
}
_DISCOVERER_MORE = {"modifications": ("Modifications",), "contaminant": ("Contaminant",)}
_DISCOVERER_MARKS = ("Master Protein Accessions", "Protein Group Accessions", "Annotated Sequence")
_UNSURE = Rule(("Confidence", "Confidence Level"), "^(?:Medium|Low)", "not of high confidence", is_spare=True)

_PEAKS = {"protein": ("Accession", "Protein Accession"), "ion": ("Peptide",)}
_PEAKS_MARKS = ("Avg. Area", "-10LgP", "Sample Profile (Ratio)", "Group Profile (Ratio)")
_PEAKS_FEATURES = IonFormat(
    "PEAKS's features",
    marks=(*_PEAKS_MARKS, "* Normalized Area"),
    needs=_PEAKS | {"intensity": ("* Normalized Area",)},
    may_have={"charge": ("z",)},
    not_samples=r"Avg\.?",
    samples_between=("Avg. Area", "Sample Profile (Ratio)"),
    keeps_given_ion=True,
    protein_member="[^:;]+",
)

FORMATS = (
    _DIANN_REPORT,
    _DIANN_REPORT._replace(
        needs=_DIANN | {"fragments": ("Fragment.Quant.Raw", "Fragment.Quant.Corrected", "Fr.*.Quantity")},
        may_have={**_DIANN_REPORT.may_have, "ms1": ("Ms1.Area",)},
        quantity="fragments",
    ),
    IonFormat(
        "a DIA-NN precursor matrix",
        marks=("Precursor.Id", "Stripped.Sequence", "Proteotypic"),
        needs={"protein": _DIANN["protein"], "ion": _DIANN["ion"], "intensity": ("*",)},
        annotations=(
            *("Protein.Group", "Protein.Ids", "Protein.Names", "Genes", "First.Protein.Description", "Proteotypic"),
            *("Stripped.Sequence", "Modified.Sequence", "Precursor.Charge", "Precursor.Id"),
            *("All Mapped Proteins", "All Mapped Genes"),
        ),
        refused=(Rule(_DIANN["ion"], SITE_TAG, f"That names a channel. {_MAIN_REPORT}"),),
        spare=("Precursor.Charge",),
        repeats="same",
        unequal_remedy=f"They are probably channels that the table does not name. {_MAIN_REPORT}",
        bare_charge=_DIANN_CHARGE,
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
        may_differ=(),
        quantity="fragments",
    ),
    IonFormat(
        "a Spectronaut pivot report",
        marks=("EG.PrecursorId", *_SPECTRONAUT["protein"]),
        needs={
            "protein": _SPECTRONAUT["protein"],
            "ion": ("EG.PrecursorId",),
            "intensity": tuple(f"*.{name}" for name in _SPECTRONAUT_QUANTITY),
        },
        may_have={"decoy": ("EG.IsDecoy",)},
        q_values=(("PG.Qvalue",),),
        spare=_SPECTRONAUT_SPARE,
        repeats="same",
        telling=_SPECTRONAUT_REPORT.telling,
        beside={"q_value": ("*.EG.Qvalue",), "imputed": ("*.EG.IsImputed",)},
    ),
    IonFormat(
        "MaxQuant's evidence.txt",
        marks=("Raw file", *_MAXQUANT_MARKS),
        needs={
            "protein": _MAXQUANT_PROTEIN,
            "ion": ("Modified sequence",),
            "charge": ("Charge",),
            "sample": ("Raw file", "Experiment"),
            "intensity": ("Intensity",),
        },
        may_have=_MAXQUANT_FLAGS,
        q_values=(("Q-value",),),
        spare=("Match q-value",),
        repeats="sum",
        # These follow from the ion and the sample, or a sum over them was asked for.
        may_differ=("Sequence", "Modified sequence", "Modifications", "Raw file", "Experiment", "Fraction"),
        one_per_sample=("Raw file", "Experiment"),
        channels=(r"reporter\Wintensity\Wcorrected\W(\d+)", r"reporter\Wintensity\W(\d+)", r"intensity\W([LMH])"),
        fractions=("Fraction", "Experiment"),
        takes_protein_groups=True,
    ),
    IonFormat(
        "MaxQuant's peptides.txt",
        marks=(*_MAXQUANT_MARKS, "Unique (Groups)"),
        needs={
            "protein": _MAXQUANT_PROTEIN,
            "ion": ("Sequence",),
            "intensity": ("Reporter intensity corrected *", "Reporter intensity *", "Intensity *"),
        },
        may_have=_MAXQUANT_FLAGS | {"modifications": ("Modifications",)},
        unless=("Modified sequence", "Charge"),
        q_values=(("Q-value",),),
        spare=("Reporter intensity *",),
        not_samples=r"count\W\d+\b.*",
        channel_first=r"reporter\Wintensity\W(?:corrected\W)?(\d+)\W(.+)",
        takes_protein_groups=True,
    ),
    IonFormat(
        "FragPipe's combined ions",
        marks=("Peptide Sequence", "Mapped Proteins", "Assigned Modifications", "* Spectral Count", "* Match Type"),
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
        marks=("Base Sequence", "Detection Type_*"),
        needs={"protein": ("Protein Groups",), "ion": ("Sequence",), "intensity": ("Intensity_*",)},
    ),
    IonFormat(
        "FlashLFQ's peaks",
        marks=("Base Sequence", "Full Sequence", "Peak intensity", "Peak Detection Type"),
        needs={
            "protein": ("Protein Group",),
            "ion": ("Full Sequence",),
            # A peak spans all charges of its peptide, and its intensity is that of the highest.
            "charge": ("Peak Charge", "Precursor Charge"),
            "sample": ("File Name",),
            "intensity": ("Peak intensity",),
        },
        may_have={"decoy": ("Decoy Peptide",)},
        q_values=(("PIP Q-Value",),),
        left_out=(
            Rule(("Random RT",), TRUE, "matched at a decoy time"),
            Rule(("Full Sequences Mapped",), r"^([2-9]|\d\d)", "a peak of several peptides"),
            Rule(("Base Sequence",), r"\|", "a peak of several sequences"),
            Rule(("Peak Charge",), "^-$", "no peak was found"),
        ),
        may_differ=("Precursor Charge",),
        keeps_given_ion=True,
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
        marks=("shortname", "sequence_naked", "ms1_int_sum_apex", "ms1_int_sum_apex_dn", "ms1_int_sum"),
        needs={
            "protein": ("protein_group", "protein"),
            "ion": ("sequence",),
            "charge": ("charge",),
            "sample": ("shortname", "filename"),
            "intensity": ("ms1_int_sum_apex", "ms1_int_sum_apex_dn", "ms1_int_sum", "int_sum"),
        },
        may_have={"decoy": ("decoy",)},
        q_values=(("q_value",),),
        spare=("fdr", "target", "*_precursor", "*_protein", "*_protein_group"),
        one_per_sample=("filename",),
        protein_separator=",",
    ),
    IonFormat(
        "AlphaDIA's precursors",
        marks=("pg_qval", "raw.name", "weighted_ms1_intensity", *_ALPHADIA_HASH),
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
        marks=("Spectrum File", "Precursor Abundance", "PSM Ambiguity", *_DISCOVERER_MARKS),
        needs=_DISCOVERER
        | {"charge": ("Charge",), "sample": ("Spectrum File",), "intensity": ("Precursor Abundance", "Precursor Area")},
        may_have=_DISCOVERER_MORE,
        q_values=(("Percolator q-Value", "q-Value"),),
        left_out=(Rule(("PSM Ambiguity",), "(?i)^(rejected|unconsidered)$", "rejected PSM"), _UNSURE),
        repeats="same",
        peak_columns=("First Scan", "RT [min]", "RT in min", "Apex RT [min]"),
        may_differ=("Annotated Sequence",),
        unequal_remedy="If they are different peaks, export 'First Scan' or 'RT [min]' too, and the largest counts.",
        one_per_sample=("File ID",),
    ),
    IonFormat(
        "Proteome Discoverer's peptide groups",
        marks=(*_DISCOVERER_MARKS, "Qvality q-value"),
        needs=_DISCOVERER | {"intensity": ("Abundance: *",)},
        may_have=_DISCOVERER_MORE,
        q_values=(("Qvality q-value",),),
        left_out=(_UNSURE,),
        spare=("*q-Value (by Search Engine)*",),
        not_samples=r"Ratios?\b.*",
        unless=("Spectrum File", "First Scan"),
    ),
    _PEAKS_FEATURES,
    _PEAKS_FEATURES._replace(
        kind="PEAKS's peptides", marks=_PEAKS_MARKS, needs=_PEAKS | {"intensity": ("Area *", "* Area", "*")}
    ),
    IonFormat(
        "Proline's quantified ions",
        marks=("master_quant_peptide_ion_charge", "master_quant_peptide_ion_id", "samesets_accessions"),
        needs={
            "protein": ("samesets_accessions", "accession"),
            "ion": ("sequence",),
            "charge": ("master_quant_peptide_ion_charge",),
            "intensity": ("raw_abundance_*", "abundance_*"),
        },
        may_have={"modifications": ("modifications",)},
        left_out=(Rule(("is_validated",), "(?i)^false$", "its protein set is not validated"),),
        keeps_given_ion=True,
    ),
    IonFormat(
        "i2MassChroQ's ions",
        marks=("ProForma", "rawfile"),
        needs={
            "protein": ("proteins",),
            "ion": ("ProForma",),
            "charge": ("charge",),
            "sample": ("rawfile",),
            "intensity": ("area",),
        },
    ),
    IonFormat(
        "MSAID's precursors",
        marks=("FASTA_HEADERS", "QUANTIFICATION", "SE_SCORE"),
        needs={
            "protein": ("FASTA_HEADERS",),
            "ion": ("MODIFIED_SEQUENCE",),
            "charge": ("PRECURSOR_CHARGE",),
            "sample": ("RAW_FILE_NAME", "SAMPLE_NAME"),
            "intensity": ("QUANTIFICATION",),
        },
        may_have={"decoy": ("DECOY",)},
        q_values=(("Q_VALUE",), ("GLOBAL_Q_VALUE",)),
        one_per_sample=("SAMPLE_NAME",),
        keeps_given_ion=True,
        # The first word of each header.
        protein_member=r"(?:^|[;>])[^\s;>]+",
    ),
    IonFormat(
        "directLFQ's reformatted table",
        marks=("quant_id",),
        needs={"protein": ("protein",), "ion": ("quant_id",), "intensity": ("*",)},
        annotations=("protein", "quant_id"),
    ),
)

#: The format of a table that no known tool wrote, and whose columns ``--columns`` names.
MAPPED = IonFormat(
    "a table with mapped columns",
    marks=(),
    needs={"protein": ("protein",), "ion": ("ion",), "sample": ("sample", "run"), "intensity": ("intensity",)},
)
MAPPED_WIDE = MAPPED._replace(needs={"protein": ("protein",), "ion": ("ion",), "intensity": ("*",)})
