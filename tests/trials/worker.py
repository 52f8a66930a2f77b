"""One step of a trial in a process of its own, so that a time includes all compilation."""

import json
import sys
import time
import warnings

import jax
import numpy as np

from tests.trials.families import generate


def optimum(family, seed):
    jax.config.update("jax_enable_x64", True)
    case = generate(family, seed)
    design = case.search()
    return {"gain": case.score(design), "design": design.tolist()}


def score(family, seed, design):
    jax.config.update("jax_enable_x64", True)
    return generate(family, seed).score(np.array(design))


def run(family, seed, likelihood):
    import jaxdesign as jd

    warnings.simplefilter("ignore", jd.DesignWarning)
    case = generate(family, seed)
    started = time.perf_counter()
    result = jd.optimize(jax.random.key(seed), case.problem(likelihood))
    return {
        "seconds": time.perf_counter() - started,
        "description": case.description,
        "num_parameters": case.num_parameters,
        "design": result.design.tolist(),
        "value": result.utility,
        "stderr": result.stderr,
        "bounds": result.bounds,
        "warnings": result.warnings,
        "estimator": result.estimator,
        "method": result.method,
    }


if __name__ == "__main__":
    step, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"optimum": optimum, "score": score, "run": run}[step](*arguments)))
