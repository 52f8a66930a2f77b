"""Checkpoints and Ctrl-C. A test of resuming counts the work that is done again."""

import functools
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdesign as jd
from jaxdesign.core import checkpoint_files, compilation, hardware
from jaxdesign.core.ledger import Ledger
from jaxdesign.likelihoods.emulator import simulations
from tests import models

KEY = jax.random.key(0)
FOLDERS = Path(__file__).parent.parent / "fixtures"
SEEN = jd.Observed(1.0, 1.0)
RUNS = {
    "optimize": functools.partial(
        jd.optimize, KEY, models.TWO_PEAKS, method="gradient", budget=10**6
    ),
    "sample": functools.partial(
        jd.sample, KEY, models.TWO_PEAKS, num_replicates=4, num_steps=600, chunk_size=50
    ),
    "posterior": functools.partial(jd.posterior, KEY, models.SLOPE, SEEN, method="pmc"),
    "read": functools.partial(jd.posterior, KEY, models.SLOPE, jd.Observed(30.0, 300.0)),
}


def fields(result):
    names = {*vars(result), *getattr(result, "_host", ())} - {"_table", "known_density"}
    found = {name: getattr(result, name) for name in names}
    return found | {"observed": [(r.data, r.design) for r in found.get("observed", [])]}


@pytest.fixture
def programs(monkeypatch):
    """A list that grows at each call of a program that simulates for a search or a sampler."""
    calls, run = [], compilation._run

    def counted(function, *others):
        if function.__name__ in ("_in_turn", "climbed", "run_chains", "_steps", "_step"):
            calls.append(function)
        return run(function, *others)

    monkeypatch.setattr(compilation, "_run", counted)
    return calls


class BlackBox:
    """It records its readings, and raises once when it has given `lifetime` of them."""

    def __init__(self, lifetime=None, own=None):
        self.readings, self.lifetime, self.own, self.sd = [], lifetime, own, 0.3
        self.lock = threading.Lock()

    def __call__(self, rng, theta, x):
        with self.lock:
            if len(self.readings) == self.lifetime:
                self.lifetime = None
                raise RuntimeError("the node was lost")
            self.readings.append(theta * np.sin(3 * x) + self.sd * (self.own or rng).normal())
            return self.readings[-1]

    def problem(self, utility=None, executor=None):
        model = jd.Model(models.NORMAL, jd.external(self, 0.0, executor))
        return jd.Problem(model, models.UNIT, utility)


@pytest.mark.parametrize("name", RUNS)
def test_ctrl_c_keeps_the_best_so_far_and_the_checkpoint_resumes(
    name, tmp_path, monkeypatch, programs
):
    whole, count = RUNS[name](), Ledger._count
    num_whole = len(programs)

    def interrupt(ledger, *work):
        count(ledger, *work)
        if ledger.num_simulations > 0.8 * whole.num_simulations and not ledger.interrupted:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "_count", interrupt)
        assert models.mentions(RUNS[name](checkpoint=tmp_path / "run"), "interrupted")
    for most in (num_whole - 2, 0):
        programs.clear()
        np.testing.assert_equal(fields(RUNS[name](checkpoint=tmp_path / "run")), fields(whole))
        assert len(programs) <= most


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_a_run_killed_in_another_process_resumes_exactly(name, python, tmp_path, programs):
    path = tmp_path / "run"
    script = """
import sys, time
from jaxdesign.core import checkpoint_files
from tests.drivers.test_checkpoints import RUNS
def write(*given, write=checkpoint_files.write):
    write(*given)
    print("written", flush=True)
    time.sleep(60)
checkpoint_files.write = write
RUNS[sys.argv[2]](checkpoint=sys.argv[1])
"""
    process = python(script, path, name)
    assert process.stdout.readline() == "written\n"
    process.kill()
    assert process.wait() == -9
    resumed = RUNS[name](checkpoint=path)
    num_resumed = len(programs)
    np.testing.assert_equal(fields(resumed), fields(RUNS[name]()))
    assert num_resumed < len(programs) - num_resumed


def plain(y, theta, x):
    return y * theta


BLACK_BOX_RUNS = {
    "emulated": lambda box, **options: jd.optimize(KEY, box.problem(), budget=1000, **options),
    "plain": lambda box, **options: jd.optimize(KEY, box.problem(plain), budget=3000, **options),
    "posterior": lambda box, **options: jd.posterior(
        KEY, box.problem().model, jd.Observed(1.0, 0.5), num_particles=100, budget=4000, **options
    ),
}


@pytest.mark.parametrize("name", ["plain", *models.slow("posterior", "emulated")])
def test_a_black_box_repeats_no_simulation_and_ends_as_a_whole_run_does(name, tmp_path):
    run, box = BLACK_BOX_RUNS[name], BlackBox()
    whole = run(box)
    num_whole = len(box.readings)
    box.readings, box.lifetime = [], int(0.6 * num_whole)
    with pytest.raises(RuntimeError, match="lost"):
        run(box, checkpoint=tmp_path / "run")
    np.testing.assert_equal(fields(run(box, checkpoint=tmp_path / "run")), fields(whole))
    assert len(box.readings) <= num_whole + 4


def interrupted(box, path, executor=None):
    problem = box.problem(executor=executor)
    with pytest.raises(RuntimeError, match="lost"):
        jd.emulate(KEY, problem, 400, checkpoint=path)
    return lambda: jd.emulate(KEY, problem, 400, checkpoint=path)


@pytest.mark.brief
def test_an_error_in_one_worker_loses_no_finished_simulation(tmp_path):
    box = BlackBox(lifetime=150)
    with ThreadPoolExecutor(8) as pool:
        interrupted(box, tmp_path / "run", pool)()
    assert len(box.readings) == 400 + 4


def test_a_simulator_with_its_own_generator_resumes_with_a_warning(tmp_path):
    box = BlackBox(lifetime=300, own=np.random.default_rng(0))
    resume = interrupted(box, tmp_path / "run")
    with pytest.warns(jd.DesignWarning, match="cannot confirm"):
        resume()
    assert len(box.readings) == 400 + 8


def test_an_edited_black_box_is_refused(tmp_path):
    box = BlackBox(lifetime=300)
    resume, box.sd = interrupted(box, tmp_path / "run"), 0.31
    with pytest.raises(ValueError, match="different problem"):
        resume()


def test_an_edited_black_box_with_binary_data_is_refused(tmp_path):
    def best(key, shift):
        def toss(rng, theta, x):
            return rng.random() < 1 / (1 + np.exp(-theta * 3 * x - 2 * shift))

        problem = jd.Problem(jd.Model(models.NORMAL, jd.external(toss, True)), models.UNIT, plain)
        jd.optimize(jax.random.key(key), problem, budget=300, checkpoint=tmp_path / str(key))

    for key in range(3):
        best(key, 0)
        with pytest.raises(ValueError, match="different problem"):
            best(key, 1)


def test_paid_simulations_survive_upgrades_that_change_the_draws(tmp_path, monkeypatch):
    box = BlackBox(lifetime=300)
    interrupted(box, tmp_path / "run")
    monkeypatch.setattr(jax, "__version__", "99.0")
    monkeypatch.setattr(simulations, "_RARITY", 4)
    prior = jd.Prior(lambda key: -jax.random.normal(key), jax.scipy.stats.norm.logpdf)
    problem = jd.Problem(jd.Model(prior, jd.external(box, 0.0)), models.UNIT)
    with pytest.warns(jd.DesignWarning, match="Only its simulations"):
        jd.emulate(KEY, problem, 400, checkpoint=tmp_path / "run")
    assert len(box.readings) == 400 + 4


def test_an_edit_around_a_black_box_is_not_given_the_old_answer(tmp_path):
    inner = jd.external(BlackBox(), 0.0)

    def best(sign):
        model = jd.Model(models.NORMAL, lambda key, theta, x: sign * inner(key, theta, x))
        problem = jd.Problem(model, models.UNIT, plain)
        return jd.optimize(KEY, problem, budget=3000, checkpoint=tmp_path / "run").design

    assert best(1.0) == pytest.approx(np.pi / 6, abs=0.15) and not 0.1 < best(-1.0) < 0.9


def test_a_write_that_fails_is_warned_of_and_tried_again(tmp_path, monkeypatch, programs):
    replace, errors = os.replace, [PermissionError(13, "Access is denied")]

    def flaky(*paths):
        if errors:
            raise errors.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", flaky)
    assert models.mentions(RUNS["sample"](checkpoint=tmp_path / "run"), "Access is denied")
    programs.clear()
    assert RUNS["sample"](checkpoint=tmp_path / "run").designs.size and not programs


def test_a_checkpoint_of_another_problem_is_refused_and_kept(tmp_path):
    path = tmp_path / "run"
    RUNS["sample"](checkpoint=path)
    before = path.read_bytes()
    other = jd.Problem(models.SLOPE, models.UNIT, lambda *args: models.two_peaks(*args) + 1)
    with pytest.raises(ValueError, match="different problem"):
        jd.sample(KEY, other, **RUNS["sample"].keywords, checkpoint=path)
    assert path.read_bytes() == before
    path.write_bytes(before[:100])
    with pytest.raises(ValueError, match="damaged"):
        RUNS["sample"](checkpoint=path)


def response(theta, at):
    return theta * at


def peaks(**options):
    return {"problem": models.TWO_PEAKS, "method": "mueller", "num_steps": 20, **options}


def slope(utility=None, space=models.UNIT):
    return {"problem": jd.Problem(models.SLOPE_WITH_LIKELIHOOD, space, utility)}


CHANGES = {
    "points": lambda x: slope(jd.utilities.response_variance(response, x)),
    "response": lambda x: slope(jd.utilities.response_variance(lambda t, at: x * t, 1.0)),
    "weights": lambda x: slope(jd.utilities.prediction_error(1.0, where=lambda d: x * d)),
    "level": lambda x: slope(jd.utilities.assurance(lambda theta: theta > 0, 1 - x / 10)),
    "width": lambda x: slope(jd.utilities.coverage(1.0, x)),
    "one option": lambda x: slope(space=jd.spaces.Choice(np.append(np.arange(3, 9000), x))),
    "schedule": lambda x: peaks(num_replicates=4, schedule=lambda t: jnp.minimum(1 + t / x, 4)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_identity_covers_all_that_the_user_gave(name, tmp_path, monkeypatch):
    def stop(traits):
        traits.ledger.checkpoint.keep("anything", 0)
        raise InterruptedError

    monkeypatch.setattr("jaxdesign.drivers.optimization.build_scorer", stop)
    for value, error in ((1.0, InterruptedError), (1.0, InterruptedError), (2.0, ValueError)):
        with pytest.raises(error, match="different problem" if error is ValueError else None):
            jd.optimize(KEY, **CHANGES[name](value), checkpoint=tmp_path / "run")


def test_a_checkpoint_tells_beliefs_with_other_correlations_apart(tmp_path):
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 2000)
    model = jd.Model(jd.Particles(draws), lambda key, theta, x: theta[0] + jax.random.normal(key))

    def best(draws):
        utility = lambda y, theta, x: x * theta[0] * theta[1]  # noqa: E731
        problem = jd.Problem(model, jd.spaces.Box(-1, 1), utility, jd.Particles(draws))
        return jd.optimize(KEY, problem, budget=10**5, checkpoint=tmp_path / "run").design

    assert best(draws) == 1
    with pytest.raises(ValueError, match="different problem"):
        best(draws * [1, -1])


def test_a_search_goes_on_on_another_kind_of_device(tmp_path, programs):
    whole = RUNS["optimize"](checkpoint=tmp_path / "run")
    programs.clear()
    with hardware.stepping(hardware.WIDE):
        assert RUNS["optimize"](checkpoint=tmp_path / "run").design == whole.design
    assert not programs


def test_a_search_of_a_version_with_other_stages_goes_on_from_its_designs(tmp_path):
    RUNS["optimize"](checkpoint=(path := tmp_path / "run"))
    stored = checkpoint_files.read(path)
    stored.state["search"]["stages"][0] = "a stage that is gone"
    checkpoint_files.write(path, stored.identity, stored.state)
    found = RUNS["optimize"](checkpoint=path)
    assert models.mentions(found, "goes on from its best designs")
    assert found.design == pytest.approx(0.85, abs=0.004)


def copied(name, tmp_path):
    (tmp_path / "run").write_bytes((FOLDERS / f"{name}.npz").read_bytes())
    return tmp_path / "run"


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_from_before_the_first_release_is_kept_aside(name, tmp_path):
    stored = (path := copied("version_1/checkpoint", tmp_path)).read_bytes()
    with pytest.warns(jd.DesignWarning, match="starts afresh"):
        found = RUNS[name](checkpoint=path)
    assert "starts afresh" in found.warnings.pop(0)
    np.testing.assert_equal(fields(found), fields(RUNS[name]()))
    assert [path.read_bytes() for path in tmp_path.glob("run.*.old")] == [stored]


FEW = functools.partial(jd.posterior, KEY, num_particles=500)
OLD_SAMPLERS = {
    "version_1/sample_checkpoint": RUNS["sample"],
    "version_1/posterior_checkpoint": functools.partial(jd.posterior, KEY, models.SLOPE, SEEN),
    "e2717cf/sample": RUNS["sample"],
    "e2717cf/posterior": functools.partial(FEW, models.SLOPE, SEEN),
    "e2717cf/tempered": functools.partial(
        FEW, models.SLOPE_WITH_LIKELIHOOD, jd.Observed(30.0, 30.0)
    ),
    "version_4/sample": RUNS["sample"],
}


@pytest.mark.parametrize("name", OLD_SAMPLERS)
def test_a_sampler_of_each_format_goes_on(name, tmp_path, programs):
    found = OLD_SAMPLERS[name](checkpoint=copied(name, tmp_path))
    options = {"method": "pmc"} if "posterior" in name else {}  # which was then the default
    num_resumed, whole = len(programs), OLD_SAMPLERS[name](**options)
    assert num_resumed < len(programs) - num_resumed and not list(tmp_path.glob("*.old"))
    assert models.mentions(found, "cannot confirm") == name.startswith("version_1")
    draws = [run.designs if "sample" in name else run.values for run in (found, whole)]
    assert draws[0].shape == draws[1].shape
    assert draws[0].mean() == pytest.approx(draws[1].mean(), abs=0.3 * float(draws[1].std()))


def test_format_1_is_refused_for_another_key(tmp_path):
    path = copied("version_1/sample_checkpoint", tmp_path)
    with pytest.raises(ValueError, match="different problem"):
        jd.sample(jax.random.key(1), models.TWO_PEAKS, **RUNS["sample"].keywords, checkpoint=path)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("version_1/optimize_checkpoint", "starts afresh"),
        ("version_2/checkpoint", "goes on from its best designs"),
        ("e2717cf/optimize", "goes on from its best designs"),
    ],
)
def test_an_older_search_is_kept_aside(name, words, tmp_path):
    found = RUNS["optimize"](checkpoint=copied(name, tmp_path))
    assert models.mentions(found, words) and len(list(tmp_path.glob("*.old"))) == 1
    assert found.design == pytest.approx(0.85, abs=0.004)


def test_a_subset_in_its_first_coordinates_is_the_same_problem(tmp_path):
    calls = []

    def simulate(generator, theta, design):
        calls.append(design)
        return generator.normal(theta * design["gain"] * design["sites"])

    space = {"gain": jd.spaces.Box(0.1, 0.7), "sites": jd.spaces.Subset(9, 2)}
    problem = jd.Problem(jd.Model(models.NORMAL, jd.external(simulate, np.zeros(2))), space)
    jd.emulate(KEY, problem, 200, checkpoint=copied("e2717cf/subset", tmp_path))
    assert len(calls) <= 6 and not list(tmp_path.glob("*.old"))


@pytest.mark.parametrize("folder", ["e2717cf", "version_4"])
def test_paid_simulations_of_each_format_are_used(folder, tmp_path):
    box = BlackBox()
    jd.emulate(KEY, box.problem(), 400, checkpoint=copied(f"{folder}/emulate", tmp_path))
    assert 100 <= len(box.readings) <= 100 + 6
    box.readings = []
    path = copied(f"{folder}/black_box", tmp_path)
    found = jd.optimize(KEY, box.problem(), budget=2000, checkpoint=path)
    assert found.design == pytest.approx(np.pi / 6, abs=0.1)
    assert not models.mentions(found, "checkpoint")
    assert len(box.readings) <= found.num_simulations - 1400 + 10
