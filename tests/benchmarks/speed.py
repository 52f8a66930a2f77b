"""Speed and memory, as ratios of work timed in one run."""

import logging
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxdesign as jd
from jaxdesign.examples.regression import SIGMA, TOLERANCES, regression

KEY = jax.random.key(0)
PAPER = {"update": "joint", "proposal": "uniform", "on_negative": "redraw", "progress": False}


def timed(work, repeats=1):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def peak_gigabytes(call):
    """Of a fresh process that makes this call."""
    script = f"{call}\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    output = subprocess.run(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, check=True
    ).stdout
    return int(output.split()[-1]) * 1024 / 1e9


def here(call):
    return f"from tests.benchmarks import speed; speed.{call}"


def augmented_problem():
    example = regression(1)
    return example.problem(jd.beliefs.augmented(example.models[False], example.observed, SIGMA))


def papers_chain(steps):
    return jd.sample(
        KEY, augmented_problem(), num_replicates=1, num_steps=steps, num_chains=1, thin=10, **PAPER
    )


def _c_chain(steps):
    example = regression(1)
    root = np.linalg.cholesky(np.linalg.inv(example.prior_precision))
    inputs = np.concatenate(
        [root, example.covariance, np.linalg.inv(example.covariance), [example.mean]]
    )
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder) / "chain"
        subprocess.run(
            ["cc", "-O2", "-o", binary, Path(__file__).with_name("chain.c"), "-lm"], check=True
        )
        numbers = " ".join(map(str, inputs.ravel()))
        output = subprocess.run(
            [binary, str(steps), str(SIGMA)],
            input=numbers,
            text=True,
            capture_output=True,
            check=True,
        )
    return [float(word) for word in output.stdout.split()[:2]]


def chain():
    steps, few = 2 * 10**7, 10**5
    ours, samples = timed(lambda: papers_chain(steps), 4)
    short, _ = timed(lambda: papers_chain(steps // 10), 4)
    marginal = (ours - short) / 0.9  # without what every call pays to see edits of the model
    rate, plain_c = min((_c_chain(steps) for _ in range(3)), key=lambda pair: pair[1])
    options = {name: PAPER[name] for name in ("update", "proposal", "on_negative")}
    kernel = jd.mueller(augmented_problem(), 1, **options)

    @jax.jit
    def scan(state, subkeys):
        return jax.lax.scan(lambda s, key: (kernel.step(key, s)[0], s.position), state, subkeys)[1]

    start, subkeys = kernel.init(0.0, KEY), jax.random.split(KEY, few)
    stepwise, _ = timed(lambda: scan(start, subkeys).block_until_ready(), 3)
    print(
        f"chain: {ours / steps * 1e9:.0f} ns a step; acceptance "
        f"{samples.acceptance_rate:.4f}, in C {rate:.4f}"
    )
    print(
        f"  {ours / plain_c:.2f}x the time of C; {stepwise / few / (ours / steps):.0f}x "
        f"faster than a scan"
    )
    print(f"  the steps alone: {marginal / plain_c:.2f}x C; a call adds {ours - marginal:.2f} s")
    print(f"  1e8 steps: {peak_gigabytes(here('papers_chain(10**8)')):.2f} GB")


def mixing():
    for trials in (1, 2):
        rates = []
        for options, steps in (({}, 10_000), (PAPER, 60_000)):

            def run(steps, options=options, trials=trials):
                return jd.sample(
                    KEY, jd.examples.paper(trials), num_replicates=200, num_steps=steps, **options
                )

            run(100)
            seconds, samples = timed(lambda steps=steps: run(steps))
            rates.append(samples.log_utility.size / np.max(samples.iat) / seconds)
            print(f"  IAT {np.max(samples.iat):.0f}, {rates[-1]:.0f} effective draws a second")
        print(f"mixing, {trials} trial(s): {rates[0] / rates[1]:.0f}x the paper's sampler")


def our_pmc(count):
    example = regression(1)
    return jd.posterior(
        KEY,
        example.models[False],
        example.observed,
        method="pmc",
        num_particles=count,
        tolerances=TOLERANCES,
        progress=False,
    )


def _pyabc(count):
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    sds = np.diag(np.linalg.inv(regression(1).prior_precision)) ** 0.5
    prior = pyabc.Distribution(**{name: pyabc.RV("norm", 0, sd) for name, sd in zip("abc", sds)})
    run = pyabc.ABCSMC(
        lambda theta: {"y": theta["a"] - theta["b"] + theta["c"] + SIGMA * np.random.normal()},
        prior,
        lambda simulated, observed: abs(simulated["y"] - observed["y"]),
        population_size=count,
        eps=pyabc.ListEpsilon(TOLERANCES),
        transitions=pyabc.MultivariateNormalTransition(
            scaling=2, bandwidth_selector=lambda *_, **__: 1
        ),
        sampler=pyabc.MulticoreEvalParallelSampler(n_procs=2),
    )
    with tempfile.TemporaryDirectory() as folder:
        run.new(f"sqlite:///{folder}/run.db", {"y": 40.0})
        frame, shares = run.run(max_nr_populations=len(TOLERANCES)).get_distribution()
    return jd.Particles(frame[list("abc")].to_numpy(), np.log(shares))


def pmc():
    theirs, peer = timed(lambda: _pyabc(5000))  # first, as it forks
    cold, _ = timed(lambda: our_pmc(5000))
    warm, particles = timed(lambda: our_pmc(5000), 5)
    example = regression(1)
    sds = np.diag(example.covariance) ** 0.5
    for name, sample in (("jaxdesign", particles), ("pyABC", peer)):
        errors = np.abs([(sample.mean() - example.mean) / sds, sample.std() / sds - 1]).max()
        print(f"  {name}: ESS {sample.ess:.0f}, worst error of a mean or sd {errors:.3f} sd")
    print(
        f"pmc: pyABC {theirs:.1f} s; {theirs / warm:.0f}x compiled, {theirs / cold:.1f}x "
        f"with compilation"
    )
    print(f"  20,000 particles: {peak_gigabytes(here('our_pmc(20_000)')):.2f} GB")


def our_nested(size):
    example = jd.examples.huan_marzouk()
    problem = jd.Problem(
        example.model, example.space, jd.utilities.information_gain(num_inner=size)
    )
    return lambda: jd.evaluate(KEY, problem, [1.0], num_samples=size, progress=False).value


PYRO = """
import pyro, torch
from pyro.contrib.oed.eig import nmc_eig
def model(design):
    with pyro.plate_stack("plates", design.shape[:-1]):
        theta = pyro.sample("theta", pyro.distributions.Uniform(0.0, 1.0))
        mean = theta**3 * design[..., 0] ** 2 + theta * torch.exp(-(0.2 - design[..., 0]).abs())
        pyro.sample("y", pyro.distributions.Normal(mean, 0.01))
def run():
    return float(nmc_eig(model, torch.ones(1, 1), ["y"], ["theta"], N=5000, M=5000))
"""


def nested():
    names = {}
    exec(PYRO, names)
    started = time.perf_counter()
    our_nested(5000)()
    first = time.perf_counter() - started
    (theirs, their_value), (ours, value) = timed(names["run"], 3), timed(our_nested(5000), 8)
    print(
        f"nested: Pyro {theirs:.2f} s ({their_value:.3f}); {theirs / ours:.0f}x compiled "
        f"({value:.3f}), {theirs / first:.2f}x with compilation"
    )
    peaks = [
        peak_gigabytes(call)
        for call in (PYRO + "run()", here("our_nested(5000)()"), here("our_nested(50_000)()"))
    ]
    print(
        f"  peak GB: Pyro {peaks[0]:.2f}, ours {peaks[1]:.2f}, ours at 50,000 x 50,000 "
        f"{peaks[2]:.2f}"
    )


def startup():
    def process(script):
        command = [sys.executable, "-c", script]
        return timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL), 3)[0]

    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    first = process(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1])
    print(
        f"startup: README {first:.1f} s, "
        f"{first / process('import jax; jax.jit(lambda x: x + 1)(1.0)'):.1f}x a trivial jit"
    )
    script = "import jax, time; t = time.time(); import jaxdesign; print(time.time() - t)"
    added = min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3))
    print(f"  import adds {added:.2f} s to import jax")


def growth():
    """The time for ten times the work."""
    example = regression(1)

    def posterior(method):
        return lambda n: jd.posterior(
            KEY, example.models[True], example.observed, method=method, num_particles=4000 * n
        )

    works = {
        "chain steps": lambda n: papers_chain(2 * 10**6 * n),
        "inner and outer draws": lambda n: our_nested(5000 * n)(),
        "pmc particles": posterior("pmc"),
        "smc particles": posterior("smc"),
    }
    for name, work in works.items():
        usual, larger = (timed(lambda n=n, work=work: work(n), 2)[0] for n in (1, 10))
        print(f"growth, {name}: {larger / usual:.0f}x")
