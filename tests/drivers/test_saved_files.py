"""Saved files: every format opens whole, and damage is refused."""

import stat

import arviz
import h5py
import jax
import numpy as np
import pytest
from scipy import stats

import jaxdesign as jd
from jaxdesign.likelihoods.emulator.domain import Domain
from jaxdesign.likelihoods.emulator.simulations import Simulations
from tests import models
from tests.drivers.test_checkpoints import FOLDERS, KEY, RUNS, fields

FIXTURES = FOLDERS / "version_1"
GAINS = {"iron": 0.3, "zinc": 1.0, "gold": 3.0}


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


def metals(*labels, prior=models.NORMAL):
    gains = np.array([GAINS[label] for label in labels], "f")

    def simulate(key, theta, index):
        return theta * jax.numpy.asarray(gains)[index] + jax.random.normal(key)

    return jd.Problem(jd.Model(prior, simulate), jd.spaces.Choice(labels))


@pytest.mark.parametrize("folder", ["e2717cf", "version_4"])
def test_files_of_the_latest_formats_open_whole(folder):
    for name in ("result", "campaign", "particles", "evaluation", "samples"):
        assert repr(jd.load(FOLDERS / folder / f"{name}.nc"))
    emulated = jd.load(FOLDERS / folder / "emulator.nc", metals(*GAINS))
    slopes = [emulated.log_likelihood(y, 1.0, 2) for y in (3.0, 0.0)]
    assert slopes[0] - slopes[1] == pytest.approx(4.5, abs=1.5)


def test_an_emulator_that_is_too_old_to_know_its_labels_says_so():
    with pytest.warns(jd.DesignWarning, match="labels"):
        jd.load(FOLDERS / "e2717cf" / "emulator.nc", metals(*GAINS))


def test_an_emulator_refuses_a_problem_that_it_was_not_made_for():
    path = FOLDERS / "version_4" / "emulator.nc"
    with pytest.raises(ValueError, match="labels"):
        jd.load(path, metals("gold", "iron", "zinc"))
    with pytest.raises(ValueError, match="prior"):
        jd.load(path, metals(*GAINS, prior=stats.norm(0, 5)))
    with pytest.raises(ValueError, match="space"):
        jd.load(path, jd.Problem(metals(*GAINS).model, jd.spaces.Integers(0, 5)))
    emulated = jd.load(path, metals("iron", "zinc"))
    with pytest.raises(ValueError, match="labels"):
        jd.Problem(emulated, jd.spaces.Choice(["zinc", "iron"]))
    wider = jd.Problem(emulated, jd.spaces.Integers(0, 5), lambda y, theta, x: y)
    assert models.mentions(jd.evaluate(KEY, wider, 4, num_samples=64), "extrapolate")


def test_an_emulator_notices_a_space_or_prior_that_is_wider_in_any_way():
    emulator = jd.load(FOLDERS / "version_4" / "emulator.nc", metals(*GAINS)).fit.emulator
    box, prior = jd.spaces.Box(1, 1000, log=True), jd.Model(stats.cauchy(), models.scaled).prior
    space = jd.spaces.Constrained(box, lambda x: (x < 10) | (x > 100))
    seen = Simulations(np.zeros(1), np.ones(1), None, None, None)
    domain = Domain.of(emulator, space, prior, seen)
    assert domain.lacks_designs(emulator, space) is None and domain.lacks_thetas(prior) is None
    assert domain.lacks_designs(emulator, jd.spaces.Box(2, 9)) is None
    assert "constraint" in domain.lacks_designs(emulator, box)
    assert "0.001" in domain.lacks_designs(emulator, jd.spaces.Box(0.001, 9, log=True))
    assert domain.lacks_thetas(jd.Model(stats.cauchy(0, 10), models.scaled).prior)


@pytest.mark.brief
def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    values = np.random.default_rng(0).normal(size=4000).astype("f")
    jd.Particles(values).save(path := tmp_path / "p.nc")
    whole, num_refused = path.read_bytes(), 0
    for start in range(0, len(whole) - 256, 2048):
        path.write_bytes(whole[:start] + bytes(256) + whole[start + 256 :])
        try:
            assert np.array_equal(jd.load(path).values, values)
        except ValueError:
            num_refused += 1
    assert num_refused >= values.nbytes // 2048


def test_a_full_disk_raises_and_keeps_the_old_file(python, tmp_path):
    pytest.importorskip("resource")
    script = """
import gc, resource, signal, sys, numpy as np, jaxdesign as jd
jd.Particles([1.0, 2.0]).save(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, -1))
try:
    jd.Particles(np.arange(9000.0)).save(sys.argv[1])
except OSError:
    gc.collect()
    print(jd.load(sys.argv[1]).values.tolist())
"""
    process = python(script, tmp_path / "p.nc")
    assert process.stdout.read() == "[1.0, 2.0]\n" and process.wait() == 0
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_permissions(mode, tmp_path):
    jd.Particles([1.0]).save(path := tmp_path / "p.nc")
    path.chmod(mode)
    jd.Particles([2.0]).save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode and jd.load(path).values == [2.0]
