"""directlfq normalises and estimates a table in memory, with its logging and its ion table turned off."""

import json
import sys
import time
from importlib.metadata import version

import numpy as np
import pandas as pd
from directlfq import config, normalization, protein_intensity_estimation, utils

if __name__ == "__main__":
    given = np.load(sys.argv[1])
    samples = list(given["sample"])
    table = pd.DataFrame(given["intensity"].T.astype(np.float64), columns=samples)
    table = table.assign(protein=given["protein"], ion=given["ion"])
    config.set_global_protein_and_ion_id(protein_id="protein", quant_id="ion")
    config.set_log_processed_proteins(False)
    config.set_compile_normalized_ion_table(False)
    table = utils.remove_allnan_rows_input_df(utils.index_and_log_transform_input_df(table))

    started = time.perf_counter()
    table = normalization.NormalizationManagerSamplesOnSelectedProteins(table, 50).complete_dataframe
    proteins, _ = protein_intensity_estimation.estimate_protein_intensities(table, 1, 10, int(sys.argv[3]))
    seconds = time.perf_counter() - started
    np.savez(sys.argv[2], protein=proteins["protein"].to_numpy(str), intensity=proteins[samples].to_numpy().T)
    print(json.dumps({"name": f"directlfq {version('directlfq')}", "seconds": seconds}))
