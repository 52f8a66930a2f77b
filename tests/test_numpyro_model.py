import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import jaxdesign as jd
from jaxdesign.core import keys
from tests.models import gain

KEY = jax.random.key(0)
NOISES = {
    "normal": lambda mean: dist.Normal(mean, 0.5),
    "positive": lambda mean: dist.LogNormal(mean / 4, 0.3),
    "counts": lambda mean: dist.Poisson(jnp.exp(mean / 4)),
}


@settings(max_examples=5)
@given(
    st.sampled_from(list(NOISES)),
    st.sampled_from(["plate", "event", "scan"]),
    st.booleans(),
    st.booleans(),
    st.integers(2, 4),
)
@pytest.mark.slow
def test_generated_models_agree_with_numpyro(noise, form, is_masked, has_effects, size):
    design = np.linspace(0.2, 1, size, dtype=np.float32)

    def model(x):
        slope = sample("slope", dist.Normal(1, sample("spread", dist.Uniform(0.2, 1))))

        def reading(x):
            own = sample("own", dist.Normal().expand(jnp.shape(x))) if has_effects else 0
            law = NOISES[noise](numpyro.deterministic("mean", slope * x + own))
            law = law.mask(x > 0.3) if is_masked else law
            sample("y", law.to_event(1) if form == "event" else law)
            return None, None

        if form == "scan":
            scan(lambda _, x: reading(x), None, x)
        elif form == "plate":
            with numpyro.plate("runs", size):
                reading(x)
        else:
            reading(x)

    ours, count = jd.from_numpyro(model, "y", design), 4000
    subkeys = keys.derive(keys.PILOT, np.arange(count))
    thetas = jax.jit(jax.vmap(ours.prior.draw_theta))(subkeys)
    data = jax.jit(jax.vmap(ours.draw_data, (0, 0, None)))(keys.derive(subkeys, 1), thetas, design)
    theirs = jax.jit(Predictive(model, num_samples=count, parallel=True))(KEY, design)["y"]
    is_read = design > 0.3 if is_masked else np.ones(size, bool)
    assert not np.asarray(data)[:, ~is_read].any()
    gaps = np.abs(data.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
    assert (gaps[is_read] < 4.5 * (2 / count) ** 0.5).all()

    @jax.jit
    def densities(theta, y):
        expected = log_density(model, (design,), {}, {**theta, "y": jnp.where(is_read, y, 1)})[0]
        return ours.prior.log_density(theta) + ours.log_prob(y, theta, design), expected

    np.testing.assert_allclose(*densities(*jax.tree.map(lambda x: x[0], (thetas, data))), rtol=1e-4)


def readings(count):
    level = sample("level", dist.Normal())
    sample("unused", dist.Normal())
    with numpyro.plate("reading", 4), handlers.mask(mask=jnp.arange(4) < count):
        sample("y", dist.Normal(level))


MASKED = jd.from_numpyro(readings, "y", 1)


@pytest.mark.parametrize("method", ["auto", pytest.param("mixture", marks=pytest.mark.slow)])
def test_masked_readings_tell_nothing(method):
    found = gain(MASKED, jd.spaces.Integers(0, 4), [0, 1, 4], "level", method=method)
    assert found == pytest.approx([0, 0.347, 0.805], abs=0.06)


@pytest.mark.parametrize("method", ["tempered", "pmc"])
@pytest.mark.slow
def test_what_stands_in_a_masked_entry_does_not_matter(method):
    seen = jd.Observed([1.0, 99.0, np.nan, -5.0], 1)
    found = jd.posterior(KEY, MASKED, seen, method=method, num_particles=2000)
    assert (found.mean()["level"], found.std()["level"]) == pytest.approx((0.5, 0.707), abs=0.07)
    assert not found.warnings


def drift(x):
    slope = sample("slope", dist.Normal())

    def step(level, x):
        level = level + sample("shock", dist.Normal())
        sample("y", dist.Normal(slope * x + level))
        return level, None

    scan(step, 0.0, x)


@pytest.mark.slow
def test_a_state_space_model():
    model = jd.from_numpyro(drift, "y", np.ones(3))
    found = gain(model, jd.spaces.Box(0, 1, 3), np.ones(3), "slope")
    assert found == pytest.approx(0.2398, abs=0.04)


def test_several_named_arguments_and_a_stored_deterministic_site():
    def response(dose, time, y=None):
        mean = numpyro.deterministic("mean", sample("b", dist.Normal()) * dose * time)
        sample("y", dist.Normal(mean), obs=y)

    design = {"dose": 1.0, "time": 1.0}
    model, space = (
        jd.from_numpyro(response, "y", design),
        dict.fromkeys(design, jd.spaces.Box(0, 1)),
    )
    draws = {"b": np.random.default_rng(0).normal(size=4000), "mean": np.zeros(4000)}
    problem = jd.Problem(model, space, belief=jd.Particles(draws))
    assert jd.evaluate(KEY, problem, design).value == pytest.approx(0.347, abs=0.03)
    assert model.simulate(KEY, {"b": 100.0, "mean": 0.0}, design) > 90


def test_noise_from_outside_any_site_leaves_a_simulator():
    def model(x):
        hidden = jax.random.normal(numpyro.prng_key())
        sample("y", dist.Normal(sample("b", dist.Normal()) * x + hidden))

    with pytest.warns(jd.DesignWarning, match="outside any site"):
        translated = jd.from_numpyro(model, "y", 1.0)
    assert gain(translated, jd.spaces.Box(0, 2), 2.0) == pytest.approx(np.log(3) / 2, abs=0.05)


def normal(name, mean=0.0):
    return sample(name, dist.Normal(mean))


def subjects(x):
    with numpyro.plate("subject", len(x)):
        normal("y", x + normal("own"))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x: normal("hidden", normal("y", normal("b") * x)), "depends on an observed site"),
        (lambda x: normal("y", normal("b", x)), "depends on the design"),
        (lambda x: normal("y", x * normal("b", jax.random.normal(numpyro.prng_key()))), "outside"),
        (subjects, "follow the design's shape"),
        (lambda x: normal("y", x * normal("b", len(x))), "follow the design's shape"),
        (
            lambda x: normal(
                "y", x * sample("b", dist.ImproperUniform(dist.constraints.real, (), ()))
            ),
            "improper",
        ),
        (lambda x: normal("y", x * sample("b", dist.Normal().mask(False))), "improper"),
        (lambda x: sample("y", dist.Normal(normal("b") * x), obs_mask=x > 0), "obs_mask"),
        (
            lambda x: sample("y", dist.Normal(x).mask(normal("b") > 0)),
            "mask .* depends on a latent",
        ),
    ],
)
def test_what_cannot_be_translated_is_refused(model, words):
    with pytest.raises(ValueError, match=words):
        jd.Problem(jd.from_numpyro(model, "y", [1.0]), jd.spaces.Box(0, 1, shape=4))
