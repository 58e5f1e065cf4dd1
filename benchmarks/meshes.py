"""Take every mesh in a folder through `fespde simulate` and `fespde run`, with Darcy flow."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

import fespde
from fespde.cli.main import main

PROBLEM = """
mesh = {{ file = "{path}" }}
model = {{ type = "darcy", source = 1.0, pressure = {{ "{boundary}" = 0.0 }} }}
prior = {{ range = {size}, std = 0.5, mean = 0.0 }}
observations = [{{ file = "{table}", quantity = "pressure", noise = {noise} }}]
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
outcomes = {}
for path in sorted(parser.parse_args().folder.resolve().iterdir()):
    mesh = fespde.read_mesh(path)
    centres = mesh.data.points[mesh.data.cells].mean(axis=1)
    size = np.ptp(mesh.bounds, axis=1).max()
    keys = {"path": path, "boundary": mesh.boundaries[0], "size": size, "noise": 1e-3 * size**2}
    with tempfile.TemporaryDirectory() as name:
        work, header = Path(name), " ".join("xyz"[: mesh.dimension])
        np.savetxt(work / "wells.csv", centres[:: -(-len(centres) // 12)], header=header)
        problem, out = work / "problem.toml", work / "out"
        problem.write_text(PROBLEM.format(table="wells.csv", **keys))
        main(["simulate", str(problem), "-o", str(work / "made")])
        problem.write_text(PROBLEM.format(table="made/wells.csv", **keys))
        failed = main(["run", str(problem), "-o", str(out)])
        outcomes[path.name] = not failed and json.loads((out / "summary.json").read_text())
for name, summary in outcomes.items():
    print(name, f"converged: {summary['converged']}" if summary else "failed")
