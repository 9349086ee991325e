"""The ways of match between runs (MBR), or transfer, and all that other code needs to know of each.

Imports nothing numerical.
"""

from typing import Literal, NamedTuple

Transfer = Literal["learned", "demixq", "frames", "off"]


class TransferMethod(NamedTuple):
    #: In ``identity.transfer``. It has ``fit(inputs)`` for a cohort, and ``apply(inputs, model)`` for further runs.
    module: str
    #: The name of the resumable step that keeps its interim tables, if it has any.
    step: str = ""
    seeks_ions: bool = True
    #: It estimates an FDR, and accepts transfers up to ``transfer_fdr``.
    controls_fdr: bool = False
    #: The search engine's decoy peptides stay in the library, and are sought as targets are.
    seeks_decoy_peptides: bool = False
    #: It detects unidentified features. Those have no ion mobility, so all of its values are summed over mobility.
    detects_features: bool = False
    #: The warning that any transferred value brings.
    caveat: str = ""


TRANSFER_METHODS: dict[Transfer, TransferMethod] = {
    "learned": TransferMethod("by_learning", step="score", controls_fdr=True, seeks_decoy_peptides=True),
    "demixq": TransferMethod(
        "by_demixq",
        step="features",
        controls_fdr=True,
        detects_features=True,
        caveat="DeMix-Q's decoys do not stand for a wrong peak of the right mass, so its FDR is too low.",
    ),
    "frames": TransferMethod(
        "by_frames", caveat="Frames have no error control: a transferred value may be noise or another peptide."
    ),
    "off": TransferMethod("off", seeks_ions=False),
}
