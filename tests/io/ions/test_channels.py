"""The channels of multiplexed runs become samples, however a tool spells them, and match a design's labels."""

import pytest

import iontrace as it
from iontrace.io.design.design import read_design
from tests.made_up import cells_of, sums_of, write_piped

DIANN = "Run|Protein.Group|Precursor.Id|Precursor.Quantity"
SPECTRONAUT = "R.FileName|PG.ProteinGroups|EG.ModifiedSequence|FG.Charge|{}|FG.Quantity"


def diann_report(spellings, header=DIANN, ending=""):
    """Two runs and two peptides. In the first channel these are 100 and 200, in the next ten times as much."""
    rows = [
        f"{run}|P|{spelling.format(peptide)}2|{value * 10**place}{ending}"
        for run in ("r1", "r2")
        for peptide, value in (("ELVISK", 100), ("LIVESK", 200))
        for place, spelling in enumerate(spellings)
    ]
    return "\n".join([header, *rows])


def expected_sums(channels):
    return {f"{run}_{name}": 300 * 10**place for run in ("r1", "r2") for place, name in enumerate(channels)}


@pytest.mark.parametrize("file", ["report.tsv", "report.parquet"])
@pytest.mark.parametrize(
    ("spellings", "channels"),
    [
        ([f"(mTRAQ{shift}){{}}(mTRAQ{shift})" for shift in "048"], "048"),
        ([f"(mTRAQ-n-{shift}){{}}(mTRAQ-K-{shift})" for shift in "048"], "048"),
        ([f"(Dimethyl{shift}){{}}" for shift in "08"], "08"),
        (["{}(SILAC-L)", "{}(SILAC-H)"], "LH"),
        (["{}", "{}(UniMod:481)", "{}(UniMod:259)"], "LMH"),
    ],
    ids=["old mTRAQ", "mTRAQ by site", "old dimethyl", "SILAC without a site", "SILAC as UniMod"],
)
def test_every_spelling_of_diann_gives_a_sample_for_each_channel(spellings, channels, file, tmp_path):
    cube = it.read_ions(write_piped(tmp_path / file, diann_report(spellings)))
    assert sums_of(cube, "P") == expected_sums(channels)
    assert cube.sizes["ion"] == 2


def test_tags_count_where_the_column_of_channels_is_empty(tmp_path):
    text = diann_report(["(mTRAQ0){}", "(mTRAQ4){}"], DIANN + "|Channel", ending="|")
    assert sums_of(it.read_ions(write_piped(tmp_path / "t", text)), "P") == expected_sums("04")


@pytest.mark.parametrize("column", ["FG.Id", "FG.LabeledSequence"])
@pytest.mark.parametrize(
    ("spellings", "channels"),
    [
        ([f"_[DimethNter{shift}]{{}}[DimethLys{shift}]_" for shift in "048"], "048"),
        ([f"_[mTRAQ-Nter{shift}]{{}}_" for shift in "08"], "08"),
        (["_{}_", "_{}[Lys8]_"], "LH"),
    ],
    ids=["dimethyl", "mTRAQ", "SILAC"],
)
def test_spectronauts_labelled_sequences_tell_its_channels_apart(spellings, channels, column, tmp_path):
    rows = [
        f"{run}|P|{spellings[0].format(peptide)}|2|{spelling.format(peptide)}.2|{value * 10**place}"
        for run in ("r1", "r2")
        for peptide, value in (("ELVISK", 100), ("LIVESK", 200))
        for place, spelling in enumerate(spellings)
    ]
    table = write_piped(tmp_path / "t", "\n".join([SPECTRONAUT.format(column), *rows]))
    assert sums_of(it.read_ions(table), "P") == expected_sums(channels)


def test_a_plan_counts_the_channels_that_only_a_second_reading_shows(tmp_path, cli):
    table = write_piped(tmp_path / "t", diann_report(["{}", "{}(UniMod:259)"]))
    assert "4 samples and 2 ions" in cli("lfq", table, "--out", tmp_path / "out", "--dry-run")


def test_one_reagent_on_every_peptide_is_no_channel(tmp_path):
    cube = it.read_ions(write_piped(tmp_path / "t", diann_report(["(mTRAQ0){}"])))
    assert cells_of(cube)["P", "(mTRAQ0)ELVISK2", "r1"] == 100


def test_unnamed_channels_are_refused_also_by_a_plan(tmp_path, refused):
    table = write_piped(tmp_path / "t", diann_report(["{}(SILAC)"] * 2, DIANN + "|Channel", ending="|"))
    for options in ((), ("--dry-run",)):
        assert "channels that the table does not name" in refused("lfq", table, "--out", tmp_path / "out", *options)


def test_an_unnamed_channel_beside_a_named_one_is_refused(tmp_path):
    table = write_piped(tmp_path / "t", f"{DIANN}|Channel\nr|P|AK(SILAC)2|70|H\nr|P|AK(SILAC)2|80|")
    with pytest.raises(it.InputError, match=r"data row 2.*a label but no channel"):
        it.read_ions(table)


def test_a_label_free_run_beside_multiplexed_ones_stays_a_sample(tmp_path):
    rows = "a|P|AK(SILAC)2|70|L\na|P|AK(SILAC)2|80|H\na|P|AD2|60|\nb|P|AK2|90|"
    cube = it.read_ions(write_piped(tmp_path / "t", f"{DIANN}|Channel\n{rows}"))
    assert sums_of(cube, "P") == {"a_H": 80, "a_L": 70, "b": 90}


@pytest.mark.parametrize(
    "text",
    [
        diann_report(["(tag0){}", "(tag6){}"]),
        diann_report(["(UniMod:36){}", "(UniMod:330){}"]),
        "Protein.Group|Precursor.Id|a|b\nP|(mTRAQ0)AK2|70|80\nP|(mTRAQ4)AK2|700|800",
        "Protein|Peptide Sequence|Modified Sequence|a Intensity\nP|AK|AK|70\nP|AK|AK[8.0142]|80",
    ],
    ids=["any tag", "UniMod", "matrix", "FragPipe"],
)
def test_ions_that_still_differ_only_in_a_label_are_refused(text, tmp_path):
    with pytest.raises(it.InputError, match="differ from another only in an isotope label"):
        it.read_ions(write_piped(tmp_path / "t", text))


LISTED = "acc|seq|mods|file|area|plex\nP|{}|{}|a|100|L\nP|{}|{}|a|900|H"
LISTED_COLUMNS = {"protein": "acc", "ion": "seq", "modifications": "mods", "sample": "file", "intensity": "area"}
LABELLED_PAIRS = [
    ("AMK", "", "AMK", "1xLabel:13C(6)15N(2) [K3]"),
    ("KMK", "1xOxidation [M2]", "KMK", "2xLabel:13C(6)15N(2) [K1; K3]; 1xOxidation [M2]"),
    ("AMK", "M2(Oxidation)", "AMK", "M2(Oxidation); K3(Label:13C(6))"),
    ("AMK", "Dimethyl (K3)", "AMK", "Dimethyl:2H(4) (K3)"),
    ("AMK", "", "AMK", "Label:13C(6)15N(2)@K"),
    ("AMK", "", "AMK", "3K(8.0142)"),
    ("AMK", "", "AMK[Unimod:Label:13C(6)15N(2) on K]", ""),
    ("AoxMK", "", "AoxMlys8K", ""),
    ("AMK2", "", "AMK(UniMod:193)2", ""),
    ("ALK2", "", "AL(UniMod:695)K2", ""),
    ("AMK(light)2", "", "AMK(heavy)2", ""),
    ("AMK", "", "AMK[MOD:00582]", ""),
    ("AMK_light", "", "AMK_heavy", ""),
]


@pytest.mark.parametrize(
    "pair", [*LABELLED_PAIRS, ("AMK", "", "AMk", "K3(Lys8)"), ("AMK", "", "AMK[136]", ""), ("AK", "", "AK+8.014", "")]
)
def test_a_label_is_known_in_any_tools_spelling(pair, tmp_path):
    table = write_piped(tmp_path / "t", LISTED.format(*pair).replace("plex", "note"))
    with pytest.raises(it.InputError, match="differ from another only in an isotope label"):
        it.read_ions(table, columns=LISTED_COLUMNS)


@pytest.mark.parametrize("pair", LABELLED_PAIRS)
def test_given_channels_share_their_ions_in_any_tools_spelling(pair, tmp_path):
    cube = it.read_ions(write_piped(tmp_path / "t", LISTED.format(*pair)), columns=LISTED_COLUMNS | {"channel": "plex"})
    assert sums_of(cube, "P") == {"a_L": 100, "a_H": 900}
    assert cube.sizes["ion"] == 1


def test_given_channels_share_their_ions_where_sites_have_a_column(tmp_path):
    text = """
        pg|sequence|charge|mods|mod_sites|run|weighted_ms1_intensity|channel
        P|AMK|2|Oxidation@M|2|a|100|0
        P|AMK|2|Label:13C(6)@K;Oxidation@M|3;2|a|900|6
        P|AK|2|||a|100|0
        P|AK|2|Label:13C(6)@K|2|a|900|6
    """
    cube = it.read_ions(write_piped(tmp_path / "t", text), columns={"channel": "channel"})
    assert cube["ion"].values.tolist() == ["AK/2", "AMK Oxidation@M at 2/2"]


@pytest.mark.parametrize(
    "pair",
    [
        ("AK2", "", "AHEAVYK2", ""),
        ("AK", "", "AK", "13C(57.0215), 15N(0.9840)"),
        ("ANK", "", "ANK", "Deamidated:18O(1) (N2)"),
        ("AMK", "", "AM(Oxidation (M))K", "Carbamidomethyl (C13)"),
        ("AMK(UniMod:259)", "", "AM(UniMod:35)K(UniMod:259)", ""),
        ("AK", "", "AK(UniMod:121)", ""),
    ],
)
def test_other_modifications_are_no_channels(pair, tmp_path, caplog):
    it.read_ions(write_piped(tmp_path / "t", LISTED.format(*pair).replace("plex", "note")), columns=LISTED_COLUMNS)
    assert not caplog.messages


def test_a_few_heavy_standards_are_named_in_a_warning(tmp_path, caplog):
    rows = "".join(f"\nr|P|A{number}K2|70" for number in range(20)) + "\nr|P|A1K(UniMod:259)2|80"
    assert it.read_ions(write_piped(tmp_path / "t", DIANN + rows))["sample"].values.tolist() == ["r"]
    assert "'A1K(UniMod:259)2'" in caplog.text


def test_a_given_column_of_channels_makes_samples_of_heavy_rows(tmp_path):
    text = (
        "ProteinName|PeptideSequence|PrecursorCharge|IsotopeLabelType|Run|Intensity\nP|AK|2|L|r|70\nP|AK[+8]|2|H|r|80"
    )
    cube = it.read_ions(write_piped(tmp_path / "t", text), columns={"channel": "IsotopeLabelType"})
    assert cells_of(cube) == {("P", "AK/2", "r_L"): 70, ("P", "AK/2", "r_H"): 80}


WEAK_CHANNELS = f"""
    {DIANN}|Channel|Q.Value|Channel.Q.Value
    r|P|AK2|100|0|0.001|0.001
    r|P|AK2|200|4|0.001|0.08
    r|P|AK2|300|8|0.001|0.3
"""


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({}, [100, 200]),
        ({"max_q": 0.002}, [100, 200]),
        ({"max_q": 0.5}, [100, 200, 300]),
        ({"max_channel_q": 0.01}, [100]),
        ({"max_channel_q": 0.5}, [100, 200, 300]),
    ],
)
def test_channels_have_a_q_value_limit_of_their_own(options, kept, tmp_path):
    assert list(cells_of(it.read_ions(write_piped(tmp_path / "t", WEAK_CHANNELS), **options)).values()) == kept


def test_an_added_table_keeps_the_limit_for_channels_and_finds_its_labels(tmp_path, cli):
    rows = [f"{run}{shift}|{run}.raw|MTRAQ{shift}|c{shift}" for run in "rs" for shift in "048"]
    sdrf = write_piped(
        tmp_path / "sdrf", "\n".join(["source name|comment[data file]|comment[label]|factor value[x]", *rows])
    )
    first = write_piped(tmp_path / "1.tsv", WEAK_CHANNELS)
    printed = cli("lfq", first, "--max-channel-q", "0.09", "--design", sdrf, "--out", tmp_path / "out")
    assert "1 row: Channel.Q.Value above 0.09 (--max-channel-q)" in printed
    second = write_piped(tmp_path / "2.tsv", WEAK_CHANNELS.replace(" r|", " s|").replace("0.08", "0.095"))
    it.add(tmp_path / "out", second, design=sdrf)
    cube = it.open_cube(tmp_path / "out").compute()
    assert sums_of(cube, "P") == {"r_0": 100, "r_4": 200, "r_8": 0, "s_0": 100, "s_4": 0, "s_8": 0}
    assert cube["condition"].values.tolist() == ["c0", "c4", "c8"] * 2


@pytest.mark.parametrize(
    ("labels", "endings"),
    [
        (["MTRAQ0", "MTRAQ4", "MTRAQ8"], "048"),
        (["SILAC light", "SILAC heavy"], "LH"),
        (["NT=SILAC light;AC=1", "NT=SILAC medium;AC=2", "NT=SILAC heavy;AC=3"], "LMH"),
        (["DIMETHYL0", "DIMETHYL4", "DIMETHYL8"], "048"),
        (["DIMETHYL0", "DIMETHYL8"], "LH"),
        (["mTRAQ light", "mTRAQ medium", "mTRAQ heavy"], "048"),
        (["TMT126", "TMT127N", "TMT127C"], "123"),
        (["TMT126", "TMT127N"], ["126", "127N"]),
    ],
    ids=lambda names: " ".join(names),
)
@pytest.mark.parametrize(
    "header", ["source name|comment[data file]|comment[label]|factor value[x]", "replicate|run|channel|condition"]
)
def test_a_designs_labels_match_the_channels_of_a_table(header, labels, endings, tmp_path):
    if header.startswith("replicate"):
        labels = [label.removeprefix("NT=").partition(";")[0] for label in labels]
    rows = [f"{run}{place}|{run}.raw|{label}|c{place}" for run in ("a", "a_2") for place, label in enumerate(labels)]
    samples = [f"{run}_{ending}" for run in ("a", "a_2") for ending in endings]
    design = read_design(write_piped(tmp_path / "d", "\n".join([header, *reversed(rows)])), samples)
    assert design.labels["sample"] == samples
    assert design.labels["condition"] == [f"c{place}" for place in range(len(labels))] * 2


def test_labels_of_other_masses_do_not_match(tmp_path):
    design = write_piped(tmp_path / "d", "run|channel|condition\na|MTRAQ0|x\na|MTRAQ4|y")
    with pytest.raises(it.InputError, match="no row for 'a_8'"):
        read_design(design, ["a_0", "a_8"])
