"""python run_twin.py twin.onnx log.csv: run an exported estimator row by row, with only onnxruntime and NumPy.

The log has a column for each sensor, under its name and in its unit. An empty cell is a missing reading.
"""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime

twin = onnxruntime.InferenceSession(sys.argv[1])
facts = {name: json.loads(text) for name, text in twin.get_modelmeta().custom_metadata_map.items()}
columns = {"readings": facts["reading_names"], "inputs": facts.get("input_names")}
carried = {"state": np.zeros(facts["state_size"])} if "state_size" in facts else {}  # only a filter has one

labels = list(zip(facts["output_names"], facts["output_units"], strict=True))
print(*(f"{name}{word} [{unit}]" for word in ("", " std") for name, unit in labels), "misfit", sep=",")
with Path(sys.argv[2]).open(newline="") as log:
    for row in csv.DictReader(log):
        frame = {key: np.array([[float(row[name] or "nan") for name in own]]) for key, own in columns.items() if own}
        (mean,), (std,), (misfit,), *state = twin.run(None, frame | carried)
        carried = dict(zip(carried, state, strict=True))
        print(*(f"{value:.9g}" for value in (*mean, *std, misfit)), sep=",")
