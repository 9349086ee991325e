"""The ways of match between runs (MBR), or transfer, and all that other code needs to know of each.

Imports nothing numerical.
"""

from typing import Literal, NamedTuple

Transfer = Literal["learned", "demixq", "frames", "off"]


class TransferMethod(NamedTuple):
    #: In ``identity.transfer``. It has ``fit(inputs)`` for a cohort, and ``apply(inputs, model)`` for further runs.
    module: str
    #: For the report's methods paragraph, with places for the settings, and for "an " or "a nominal ".
    methods_sentence: str
    #: The name of the resumable step that keeps its interim tables, if it has any.
    step: str = ""
    seeks_ions: bool = True
    #: It estimates an FDR, and accepts transfers up to ``transfer_fdr``.
    controls_fdr: bool = False
    #: The search engine's decoy peptides stay in the library, and are sought as targets are.
    seeks_decoy_peptides: bool = False
    #: It detects unidentified features. Those have no ion mobility, so all of its values are summed over mobility.
    detects_features: bool = False
    #: For the report: what its score is, and what its targets and decoys are.
    score_meaning: str = ""
    score_caption: str = ""


TRANSFER_METHODS: dict[Transfer, TransferMethod] = {
    "learned": TransferMethod(
        module="by_learning",
        methods_sentence="Identifications were transferred between runs by a score tested against decoy retention "
        "times, at {nominal}FDR of {transfer_fdr:g}.",
        step="score",
        controls_fdr=True,
        seeks_decoy_peptides=True,
        score_meaning="log odds of being right",
        score_caption="Targets are the peaks that won at an ion's predicted time. Decoys won at a decoy time, or are "
        "decoy peptides.",
    ),
    "demixq": TransferMethod(
        module="by_demixq",
        methods_sentence="Identifications were transferred between runs as in DeMix-Q "
        "(Zhang, Käll and Zubarev, Mol. Cell. Proteomics 2016), at a nominal FDR of {transfer_fdr:g}.",
        step="features",
        controls_fdr=True,
        detects_features=True,
        score_meaning="−log of the squared deviations",
        score_caption="Targets are the complete features, and decoys their copies at another mass and time.",
    ),
    "frames": TransferMethod(
        module="by_frames",
        methods_sentence="Ion currents were summed in frames of {frame_ppm:g} ppm by {frame_seconds:g} s in all runs, "
        "as in ICan (Tu et al., J. Proteome Res. 2014), without error control.",
    ),
    "off": TransferMethod(
        module="off", methods_sentence="Identifications were not transferred between runs.", seeks_ions=False
    ),
}
