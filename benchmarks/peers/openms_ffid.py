"""FeatureFinderIdentification on a simulated cohort, one process a core. Arguments: folder, output, cores."""

import csv
import json
import os
import sys
import time
from collections import defaultdict
from multiprocessing import Pool
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import pyopenms as oms


def quantify(path, psms):
    """Return the seconds spent outside the peer, in making its objects, and a row per feature."""
    started = time.perf_counter()
    peptides, proteins = oms.PeptideIdentificationList(), oms.ProteinIdentification()
    for psm in psms:
        hit, found = oms.PeptideHit(), oms.PeptideIdentification()
        hit.setSequence(oms.AASequence.fromString(psm["peptide"].replace("[", "(").replace("]", ")")))
        hit.setCharge(int(psm["charge"]))
        hit.setScore(float(psm["score"]))
        found.setHits([hit])
        found.setRT(float(psm["rt_seconds"]))
        found.setMZ(hit.getSequence().getMZ(hit.getCharge()))
        peptides.push_back(found)
    ours = time.perf_counter() - started

    file, run, features = oms.MzMLFile(), oms.MSExperiment(), oms.FeatureMap()
    options = file.getOptions()
    options.setMSLevels([1])
    file.setOptions(options)
    file.load(str(path), run)
    finder = oms.FeatureFinderIdentificationAlgorithm()
    settings = finder.getDefaults()
    # Its defaults are for peaks of 60 s, and for calibrated runs. These suit the cohort.
    settings.setValue("detect:peak_width", 30.0)
    settings.setValue("extract:mz_window", 20.0)
    finder.setParameters(settings)
    finder.setMSData(run)
    finder.run(peptides, [proteins], features)

    started, rows = time.perf_counter(), []
    for feature in features:
        hit = feature.getPeptideIdentifications()[0].getHits()[0]
        peptide = hit.getSequence().toString().replace("(", "[").replace(")", "]")
        rows.append((path.stem, peptide, hit.getCharge(), feature.getIntensity(), feature.getRT()))
    return ours + time.perf_counter() - started, rows


if __name__ == "__main__":
    folder, out, cores = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
    by_run = defaultdict(list)
    with (folder / "psms.tsv").open() as table:
        for psm in csv.DictReader(table, delimiter="\t"):
            if float(psm["q_value"]) <= 0.01 and not psm["protein"].startswith("DECOY_"):
                by_run[psm["run"]].append(psm)
    began = time.perf_counter()
    with Pool(cores) as pool:
        results = pool.starmap(quantify, [(folder / f"runs/{run}.mzML", own) for run, own in by_run.items()], 1)
    seconds = time.perf_counter() - began - sum(ours for ours, _ in results) / min(cores, len(results))
    with out.open("w", newline="") as table:
        writer = csv.writer(table)
        writer.writerow(["run", "peptide", "charge", "area", "apex_rt_seconds"])
        writer.writerows(row for _, rows in results for row in rows)
    print(json.dumps({"name": f"pyOpenMS {oms.__version__}", "seconds": seconds}))
