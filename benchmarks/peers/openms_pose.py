"""OpenMS finds the features of two runs, and aligns the second to the first by pose clustering."""

import json
import sys

import numpy as np
import pyopenms as oms


def features_of(path):
    run, features = oms.MSExperiment(), oms.FeatureMap()
    oms.MzMLFile().load(path, run)
    run.updateRanges()
    finder = oms.FeatureFinderAlgorithmPicked()
    finder.run(run, features, finder.getParameters(), oms.FeatureMap())
    features.setUniqueIds()
    features.updateRanges()
    return features


first, second = map(features_of, sys.argv[1:3])
aligner = oms.MapAlignmentAlgorithmPoseClustering()
aligner.setReference(first)
warp = aligner.align(second)
tables = [np.array([(each.getMZ(), each.getCharge(), each.getRT()) for each in own]) for own in (first, second)]
np.savez(sys.argv[3], first=tables[0], second=tables[1], posed=[warp.apply(seconds) for seconds in tables[1][:, 2]])
print(json.dumps({"name": f"pyOpenMS {oms.__version__}"}))
