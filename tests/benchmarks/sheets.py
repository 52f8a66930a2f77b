"""`jaxdesign next` on long sheets, against the demo."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

DEMO = Path(__file__).parent.parent.parent / "demo"
SURFACE = """
import jax.numpy as jnp, numpy as np, numpyro.distributions as dist, jaxdesign as jd

def outcome(theta, x):
    first, second = np.triu_indices(6, 1)
    terms = jnp.concatenate([jnp.ones(1), x, x[first] * x[second], x[:1] ** 2])
    return dist.Normal(terms @ theta["b"], theta["noise"])

prior = {"b": dist.Normal(np.zeros(23), 3.0), "noise": dist.LogNormal(0, 1)}
names = {"design": list("abcdef"), "data": "y"}
problem = jd.Problem(jd.from_distribution(prior, outcome), jd.spaces.Box(-1, 1, 6), names=names)
"""
LINE = """
import numpy as np, numpyro.distributions as dist, jaxdesign as jd

box = jd.external(lambda rng, theta, x: rng.normal(theta["b"][0] + theta["b"][1] * x, 0.7), 0.0)
model = jd.Model({"b": dist.Normal(np.zeros(2), 3.0)}, box)
problem = jd.Problem(model, jd.spaces.Box(-1, 1), names={"design": "a", "data": "y"})
"""


def _timed(*files):
    """CPU seconds with nothing cached, and the output."""
    command = [sys.executable, "-m", "jaxdesign", "next", *files, "--num=3", "--no-cache"]
    before = os.times()
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return sum(os.times()[2:4]) - sum(before[2:4]), output


def _terms(x):
    first, second = np.triu_indices(x.shape[1], 1)
    return np.column_stack([x[:, 0] ** 0, x, x[:, first] * x[:, second], x[:, :1] ** 2])


def long_sheets(seed=210):
    demo, _ = _timed(DEMO / "theophylline.py", DEMO / "theophylline.csv")
    print(f"demo: {demo:.0f} s")
    cases = [("surface", SURFACE, 6, 23, x) for x in (160, 1600, 16_000)]
    cases += [("black box", LINE, 1, 2, x) for x in (30, 300, 3000)]
    for name, source, num_factors, size, count in cases:
        generator = np.random.default_rng(seed)
        x = generator.uniform(-1, 1, (count, num_factors)).round(2)
        terms = _terms(x)[:, :size]
        y = generator.normal(terms @ generator.normal(size=size), 0.7).round(4)
        covariance = np.linalg.inv(terms.T @ terms / 0.49 + np.eye(size) / 9)
        exact, sds = covariance @ terms.T @ y / 0.49, np.diag(covariance) ** 0.5
        with tempfile.TemporaryDirectory() as folder:
            model, sheet = Path(folder, "model.py"), Path(folder, "runs.csv")
            model.write_text(source)
            table = pd.DataFrame(x, columns=list("abcdef")[:num_factors]).assign(y=y)
            table.to_csv(sheet, index=False)
            seconds, output = _timed(model, sheet)
        found = np.array(re.findall(r"^b\[\d+\] +(\S+) +(\S+)", output, re.M), float)
        print(
            f"{name}, {count:,} rows: {seconds:.0f} s, {seconds / demo:.2f} times the demo; means "
            f"within {(abs(found[:, 0] - exact) / sds).max():.2f} sds; "
            f"{output.count('Warning:')} warnings",
            flush=True,
        )
