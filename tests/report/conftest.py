import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import iontrace as it


class Page(HTMLParser):
    """A report as a browser would take it apart."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.plots, self._section = [], {}, {}, ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, attrs := dict(attrs)))
        self._section = {"section": attrs.get("id"), "style": "style", "body": ""}.get(tag, self._section)
        if tag == "img":
            self.plots[self._section] = ElementTree.fromstring(base64.b64decode(attrs["src"].partition(",")[2]))

    def handle_data(self, data):
        self.text[self._section] = self.text.get(self._section, "") + data

    def labels(self, section):
        return [(text.text or "").strip() for text in self.plots[section].findall(".//{*}text")]


@pytest.fixture(scope="session")
def page():
    return lambda result: Page(it.write_report(result))


@pytest.fixture(scope="session")
def run_result(small_cohort, tmp_path_factory):
    """Tests must change nothing in it but its report."""
    out, data = tmp_path_factory.mktemp("reported"), small_cohort
    it.run(data / "runs", ids=data / "psms.tsv", design=data / "design.tsv", out=out, transfer_fdr=0.05)
    return out


@pytest.fixture(scope="session")
def quantified(tmp_path_factory):
    """The result of a table of these log2 intensities (sample × ion), with two ions a protein."""

    def make(log2, samples=None, conditions=None, prefix="P", **options):
        folder, (n_samples, n_ions) = tmp_path_factory.mktemp("table"), log2.shape
        samples = samples or [f"s{at:04}" for at in range(n_samples)]
        keys = {
            "protein": [f"{prefix}{at // 2:03}" for at in range(n_ions)],
            "ion": [f"i{at:03}" for at in range(n_ions)],
        }
        table = pl.DataFrame(keys | dict(zip(samples, np.nan_to_num(2**log2), strict=True)))
        table.write_csv(folder / "ions.tsv", separator="\t")
        if conditions:
            options["design"] = folder / "design.tsv"
            pl.DataFrame({"sample": samples, "condition": conditions}).write_csv(options["design"], separator="\t")
        it.lfq(folder / "ions.tsv", out=folder / "result", **options)
        return folder / "result"

    return make


@pytest.fixture(scope="session")
def simulated():
    """Log2 intensities, in which every other sample has its first five proteins raised fourfold."""

    def make(n_samples, n_ions=60):
        rng = np.random.default_rng(5)
        log2 = rng.normal(20, 2, n_ions) + rng.normal(0, 0.2, (n_samples, 1)) + rng.normal(0, 0.1, (n_samples, n_ions))
        log2[1::2, :10] += 2
        return log2

    return make
