"""One chain of an installed kernelmix. Arguments: data, variant, iterations, seed, scored rows, output file."""

import json
import sys
import time
from pathlib import Path

import kernelmix
import numpy as np

path, variant, iterations, seed, scored, output = sys.argv[1:]
data = np.genfromtxt(path, delimiter=",", names=True)
exposures = np.column_stack([data[name] for name in data.dtype.names or () if name.startswith("z")])
half = int(iterations) // 2
options = {"approximation": "rff", "n_components": 50} if variant == "rff" else {}

began = time.process_time()
fit = kernelmix.fit(
    data["y"], exposures, data["x"][:, None], draws=half, warmup=half, chains=1, seed=int(seed),
    selection="component", standardize=False, intercept=False, **options,
)  # fmt: skip
seconds = time.process_time() - began

watched = [fit.samples["lambda"].ravel(), *fit.samples["r"][0, :, :2].T]
h = fit.predict(exposures[: int(scored)], np.zeros((int(scored), 1)), max_draws=min(half, 50), seed=0).mean
Path(output).write_text(json.dumps({"seconds": seconds, "watched": np.array(watched).tolist(), "h": h.tolist()}))
