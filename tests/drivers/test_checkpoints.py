"""Checkpoints, Ctrl-C and saved files."""

import functools
from pathlib import Path

import arviz
import h5py
import jax
import numpy as np
import pytest

import jaxdesign as jd
from jaxdesign.core import hardware
from jaxdesign.core.ledger import Ledger
from tests import models

KEY = jax.random.key(0)
FIXTURES = Path(__file__).parent.parent / "fixtures" / "version_1"
SEEN = jd.Observed(1.0, 1.0)
RUNS = {
    "optimize": functools.partial(
        jd.optimize, KEY, models.TWO_PEAKS, method="gradient", budget=10**6
    ),
    "sample": functools.partial(
        jd.sample, KEY, models.TWO_PEAKS, num_replicates=4, num_steps=600, chunk_size=50
    ),
    "posterior": functools.partial(jd.posterior, KEY, models.SLOPE, SEEN),
}


def fields(result):
    names = {*vars(result), *getattr(result, "_host", ())} - {"_table", "known_density"}
    found = {name: getattr(result, name) for name in names}
    return found | {"observed": [(r.data, r.design) for r in found.get("observed", [])]}


@pytest.mark.parametrize("name", RUNS)
def test_ctrl_c_keeps_the_best_so_far_and_the_checkpoint_resumes(name, tmp_path, monkeypatch):
    whole, spend = RUNS[name](), Ledger.spend

    def interrupt(ledger, *cost):
        spend(ledger, *cost)
        if ledger.num_simulations > 0.6 * whole.num_simulations and not ledger.interrupted:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "spend", interrupt)
        assert models.mentions(RUNS[name](checkpoint=tmp_path / "run"), "interrupted")
    np.testing.assert_equal(fields(RUNS[name](checkpoint=tmp_path / "run")), fields(whole))


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_a_run_killed_in_another_process_resumes_exactly(name, python, tmp_path):
    path = tmp_path / "run"
    script = """
import sys, time
from jaxdesign.core.checkpoints import Checkpoint
from tests.drivers.test_checkpoints import RUNS
def write(checkpoint, journal, force=False, write=Checkpoint.write):
    write(checkpoint, journal, force=True)
    print("written", flush=True)
    time.sleep(0.3)
Checkpoint.write = write
RUNS[sys.argv[2]](checkpoint=sys.argv[1])
"""
    process = python(script, path, name)
    assert [process.stdout.readline() for _ in range(2)] == ["written\n"] * 2
    process.kill()
    assert process.wait() == -9
    np.testing.assert_equal(fields(RUNS[name](checkpoint=path)), fields(RUNS[name]()))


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


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_of_older_steps_is_kept_and_the_run_starts_afresh(name, tmp_path):
    stored = (FIXTURES / "checkpoint.npz").read_bytes()
    (tmp_path / "run").write_bytes(stored)
    with pytest.warns(jd.DesignWarning, match="starts afresh"):
        found = RUNS[name](checkpoint=tmp_path / "run")
    assert "starts afresh" in found.warnings.pop(0)
    np.testing.assert_equal(fields(found), fields(RUNS[name]()))
    assert [path.read_bytes() for path in tmp_path.glob("run.*.old")] == [stored]


def resumed(name, stored, tmp_path):
    (tmp_path / "run").write_bytes(stored.read_bytes())
    return RUNS[name](checkpoint=tmp_path / "run")


@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="format 1 is for one JAX")
@pytest.mark.parametrize("name", ["sample", "posterior"])
def test_a_samplers_checkpoint_of_format_1_resumes(name, tmp_path):
    found, whole = resumed(name, FIXTURES / f"{name}_checkpoint.npz", tmp_path), RUNS[name]()
    assert found.warnings == whole.warnings and not list(tmp_path.glob("*.old"))
    draws = [run.designs if name == "sample" else run.values for run in (found, whole)]
    assert draws[0].shape == draws[1].shape
    assert draws[0].mean() == pytest.approx(draws[1].mean(), abs=0.1)


def test_a_search_of_format_1_is_kept_and_restarted(tmp_path):
    found = resumed("optimize", FIXTURES / "optimize_checkpoint.npz", tmp_path)
    assert models.mentions(found, "starts afresh") and len(list(tmp_path.glob("*.old"))) == 1
    assert found.design == pytest.approx(0.85, abs=0.004)


def test_a_search_of_format_2_goes_on_from_its_designs(tmp_path):
    found = resumed("optimize", FIXTURES.with_name("version_2") / "checkpoint.npz", tmp_path)
    assert models.mentions(found, "goes on from its best designs")
    assert found.design == pytest.approx(0.85, abs=0.004)


def test_a_checkpoint_from_another_kind_of_device_goes_on_from_its_designs(tmp_path):
    RUNS["optimize"](checkpoint=tmp_path / "run")
    with hardware.stepping(hardware.WIDE):
        found = RUNS["optimize"](checkpoint=tmp_path / "run")
    assert models.mentions(found, "another kind of device")
    assert found.design == pytest.approx(0.85, abs=0.004)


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


def test_a_small_file_that_declares_terabytes_is_refused(tmp_path):
    path = tmp_path / "file.nc"
    path.write_bytes((FIXTURES / "result.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        del file["jaxdesign/array_0"]
        file["jaxdesign"].create_dataset("array_0", (10**6, 10**6), "f8", chunks=(64, 64))
    with pytest.raises(ValueError, match="limit"):
        jd.load(path)


def test_files_of_format_version_3_open_whole():
    folder, problem = FIXTURES.with_name("version_3"), jd.Problem(models.SLOPE, models.UNIT)
    result = jd.load(folder / "result.nc")
    assert result.efficiency_bound > 0.99 and list(result.to_frame().columns) == ["x"]
    campaign = jd.load(
        folder / "campaign.nc", jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT)
    )
    assert len(campaign.observations) == 2 and campaign.belief.mean() == pytest.approx(0.5, abs=0.1)
    emulated = jd.load(folder / "emulator.nc", problem)
    assert emulated.log_likelihood(1.0, 1.0, 1.0) == pytest.approx(-0.92, abs=0.15)


def test_a_file_of_format_version_2_opens_with_its_plan():
    result = jd.load(FIXTURES.with_name("version_2") / "result.nc")
    assert result.design == pytest.approx(0.85, abs=0.004) and result.plan[-1].name == "score"


@pytest.mark.parametrize("name", [*RUNS, "evaluate"])
@pytest.mark.brief
def test_results_survive_saving_and_work_in_arviz(name, tmp_path):
    result = jd.evaluate(KEY, models.TWO_PEAKS, [0.2, 0.85]) if name == "evaluate" else RUNS[name]()
    result.save(tmp_path / "saved.nc")
    np.testing.assert_equal(fields(jd.load(tmp_path / "saved.nc")), fields(result))
    assert "posterior" in arviz.from_netcdf(tmp_path / "saved.nc")
    converted = result.to_arviz()
    assert np.isfinite(arviz.summary(converted)["mean"].astype(float)).all()
    assert arviz.ess(converted) is not None and arviz.rhat(converted) is not None
    assert arviz.plot_trace(converted) is not None


def test_arviz_gets_the_weighted_mean_and_keeps_the_weights():
    converted = jd.Particles({"rate": np.arange(1000.0)}, np.log(np.arange(1000) + 0.5)).to_arviz()
    assert float(converted.posterior["rate"].mean()) == pytest.approx(666, abs=1)
    assert converted.weighted_sample["log_weight"].shape == (1000,)


def test_labels_are_escaped_in_notebooks():
    assert "<b>" not in jd.Particles({"<b>": [1.0, 2.0]})._repr_html_()


def test_bad_files_get_clear_errors(tmp_path):
    path, whole = tmp_path / "file.nc", (FIXTURES / "result.nc").read_bytes()
    for content in (whole[: len(whole) // 2], b"", b"not netCDF"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            jd.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["jaxdesign"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="newer"):
        jd.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "file.nc"
    jd.Particles([1.0]).save(path)

    def fail(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        jd.Particles([2.0]).save(path)
    assert jd.load(path).values == [1.0] and list(tmp_path.iterdir()) == [path]


@pytest.mark.brief
def test_files_of_format_version_1_open_whole():
    assert jd.load(FIXTURES / "result.nc").design == pytest.approx(0.85, abs=0.004)
    assert jd.load(FIXTURES / "samples.nc").designs.shape == (4, 600)
    assert jd.load(FIXTURES / "evaluation.nc").value == pytest.approx(
        np.array([1.2, 1.5]) * np.exp(0.3**2 / 2), abs=0.01
    )
    particles = jd.load(FIXTURES / "particles.nc")
    assert particles.likelihood(1.0) - particles.likelihood(0.0) == pytest.approx(0.5, abs=0.1)
    campaign = jd.load(FIXTURES / "campaign.nc", jd.Problem(models.SLOPE, models.UNIT))
    assert campaign.observations[0].data == 1 and campaign.belief.mean() == pytest.approx(
        0.5, abs=0.2
    )


def test_a_campaign_of_format_version_2_opens_whole():
    campaign = jd.load(FIXTURES.with_name("version_2") / "campaign.nc")
    assert campaign.to_frame().to_numpy().tolist() == [[1, 1], [2, 0.5]]
    assert campaign.belief.mean() == pytest.approx(2 / 2.25, abs=0.15)
