"""One step of a trial in a process of its own, so that a time includes all compilation."""

import json
import resource
import sys
import time
import warnings

import jax
import numpy as np

from tests.trials.families import generate


def _exact(family, seed, has_pilot, utility="gain"):
    jax.config.update("jax_enable_x64", True)
    case = generate(family, seed, utility)
    return case.piloted(np.random.default_rng(seed)) if has_pilot else (case, None)


def optimum(family, seed, has_pilot, utility="gain"):
    case, _ = _exact(family, seed, has_pilot, utility)
    design = case.search()
    return {"gain": case.score(design), "design": design.tolist(), "nothing": case.without_data()}


def score(family, seed, has_pilot, designs, utility="gain"):
    case, _ = _exact(family, seed, has_pilot, utility)
    return [case.score(np.array(design)) for design in designs]


def pilot(family, seed):
    _, found = _exact(family, seed, True)
    draws = found.draws(np.random.default_rng(seed))
    return {"data": found.data.tolist(), "design": found.design.tolist(), "draws": draws.tolist()}


def study(family, seed):
    case, _ = _exact(family, seed, False)
    generator = np.random.default_rng(seed)
    found = case.study(generator) if case.study else case.piloted(generator)[1].study()
    return {name: x.tolist() for name, x in vars(found).items()}


def posterior(family, seed, data, design, budget):
    import jaxdesign as jd

    warnings.simplefilter("ignore", jd.DesignWarning)
    statement, started = generate(family, seed).statement, time.process_time()
    black_box = jd.external(statement.in_numpy, np.array(data))
    model = jd.Model(jd.Prior(statement.sample, statement.log_prob), black_box)
    found = jd.posterior(jax.random.key(seed), model, jd.Observed(data, design), budget=budget)
    return {
        "seconds": time.process_time() - started,
        "mean": found.mean().tolist(),
        "sd": found.std().tolist(),
        "method": found.method,
        "warnings": found.warnings,
    }


def as_array(design):
    return np.stack(jax.tree.leaves(design), axis=1) if isinstance(design, dict) else design


def run(family, seed, mode, belief, earlier, budget, utility):
    import jaxdesign as jd

    warnings.simplefilter("ignore", jd.DesignWarning)
    case, key, known = generate(family, seed, utility), jax.random.key(seed), None
    if belief == "posterior":
        observed = jd.Observed(earlier["data"], earlier["design"])
        known = jd.posterior(key, case.statement.model("likelihood"), observed)
    elif belief == "draws":
        known = jd.Particles(earlier["draws"])
    started = time.process_time()
    result = jd.optimize(key, case.statement.problem(mode, known), budget=budget)
    return {
        "seconds": time.process_time() - started,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "description": case.description,
        "num_parameters": case.num_parameters,
        "design": as_array(result.design).tolist(),
        "value": result.utility,
        "stderr": result.stderr,
        "kind": result.kind,
        "bounds": result.bounds,
        "efficiency_bound": result.efficiency_bound,
        "plan": str(result.plan),
        "warnings": result.warnings,
        "estimator": result.estimator,
        "method": result.method,
    }


if __name__ == "__main__":
    step, *arguments = json.load(sys.stdin)
    steps = {x.__name__: x for x in (optimum, score, pilot, study, posterior, run)}
    print(json.dumps(steps[step](*arguments)))
