"""Why a row of a file of identifications gives no accepted target PSM."""

from enum import StrEnum, auto


class Reason(StrEnum):
    """The values stand in the column ``unusable``. The summary's words are in ``identity.psm_notes``."""

    # Found in reading
    BELOW_THRESHOLD = auto()
    CROSS_LINKED = auto()
    MAXQUANT_MBR = auto()
    NO_SEQUENCE = auto()
    LOW_CONFIDENCE = auto()
    LOWER_RANK = auto()
    UNNAMED_RUN = auto()
    REJECTED = auto()
    AMBIGUOUS = auto()
    NO_SCAN_OR_TIME = auto()
    # Found in accepting
    DECOY = auto()
    NO_Q_VALUE = auto()
    ABOVE_MAX_Q = auto()
    NO_CHARGE = auto()
    UNREADABLE = auto()
    UNKNOWN_CHANNEL = auto()
    WRONG_MASS = auto()
    UNNAMED_MODIFICATIONS = auto()
    SHIFTED_PRECURSOR = auto()
    UNKNOWN_RESIDUE = auto()


#: Such rows do not count as PSMs at all.
NO_PSM = (Reason.MAXQUANT_MBR, Reason.NO_SEQUENCE)
