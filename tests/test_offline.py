"""Every test runs under the hook of offline.py. These show that it works, and that not even loopback is used."""

import socket
import sys

import pytest


def test_the_hook_sees_a_look_up_and_a_connection(hosts):
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        assert hosts == ["127.0.0.1"] * 2


def test_the_hook_stops_what_is_not_loopback(hosts):
    # Only the event is raised: there is no socket.
    with pytest.raises(PermissionError, match="tried to reach elsewhere"):
        sys.audit("socket.connect", None, ("elsewhere", 0))
    assert hosts.pop() == "elsewhere"


def test_a_job_that_needs_the_vocabulary_and_unimod_reaches_for_no_host(small_cohort, tmp_path, cli, hosts):
    text = (small_cohort / "runs/A1.mzML").read_text()
    # Single quotes leave the file to pyteomics, which would download the schema and the vocabulary.
    first = text[: text.index("</spectrum>")] + "</spectrum></spectrumList></run></mzML></indexedmzML>"
    (tmp_path / "parsed.mzML").write_text(first.replace('"', "'"))
    assert "MS1" in cli("info", tmp_path / "parsed.mzML")
    cli("run", small_cohort / "runs/A*", "--ids", small_cohort / "psms.tsv", "--out", tmp_path / "out")
    assert "[Carbamidomethyl]" in (tmp_path / "out/evidence.tsv").read_text()
    assert hosts == []
