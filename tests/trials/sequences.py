"""Families in which the order of the runs matters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from tests.trials.case import Case, Region, Statement, local_optima, log_uniform, namespace
from tests.trials.readings import quasi_normal
from tests.trials.utilities import Form, Linear

NUM_CONTROLS = 50


def _coordinate_exchange(loss, levels, count, num_starts=60):
    """`loss` takes designs along a first axis."""
    generator, ends = np.random.default_rng(0), []
    for design in generator.choice(levels, (num_starts, count)):
        lowest = np.inf
        while loss(design) < lowest - 1e-10:
            lowest = loss(design)
            for place in range(count):
                tried = np.where(np.arange(count) == place, levels[:, None], design)
                design = tried[loss(tried).argmin()]
        ends.append(design)
    return min(ends, key=loss)


def carry_over(generator):
    """A polynomial in the dose. A dose near the top spoils the next run, and others hardly do."""
    size = int(generator.integers(2, 5))
    count, top = size + int(generator.integers(2, 7)), log_uniform(generator, 1e-2, 1e2)
    noise, edge = log_uniform(generator, 0.1, 1), generator.uniform(0.8, 0.97)
    effect, width = generator.choice(["noisier", "numbed"]), log_uniform(generator, 1e-3, 1e-2)
    strength = log_uniform(generator, 3, 10)

    def law(doses):
        """Each reading's slopes and sd."""
        xp, share = namespace(doses), doses / top
        before = xp.concatenate([0 * share[..., :1], share[..., :-1]], axis=-1)
        factors = 1 + (strength - 1) * (1 + xp.tanh((before - edge) / width)) / 2
        slopes = xp.stack(
            [xp.ones_like(share), *((2 * share - 1) ** k for k in range(1, size))], -1
        )
        if effect == "noisier":
            return slopes, noise * factors
        return slopes / factors[..., None], noise + 0 * factors

    def normal(theta, doses):
        slopes, sds = law(doses)
        return slopes @ theta, sds

    def simulate(key, theta, doses):
        means, sds = normal(theta, doses)
        return means + sds * jax.random.normal(key, means.shape)

    def rows(doses):
        slopes, sds = law(np.asarray(doses, float))
        return slopes / sds[..., None]

    def best(form):
        levels = np.linspace(0, top, 401)
        return _coordinate_exchange(lambda doses: form.loss(rows(doses)), levels, count)

    def space():
        from jaxdesign import spaces

        return spaces.Runs(spaces.Box(0, top), count)

    statement = Statement(
        lambda key: jax.random.normal(key, (size,)),
        stats.norm.logpdf,
        simulate,
        lambda data, theta, doses: stats.norm.logpdf(data, *normal(theta, doses)).sum(),
        lambda rng, theta, doses: rng.normal(*normal(theta, doses)),
        space,
    )
    gain, at = Form.of_gain(size), np.linspace(0, top, count)
    case = Case(
        f"{count} doses, {effect} after {edge:.0%}",
        size,
        statement,
        lambda doses: -gain.loss(rows(doses)) / 2,
        lambda: best(gain),
    )
    predicted = at, law(at)[0], (law(at)[1] ** 2).sum()
    return Linear(rows, best, np.zeros(size), np.ones(size), predicted).widened(case)


def controls(generator):
    """A damped oscillator that is driven by the controls and by noise, and is seen at each step.

    Given a path, its three coefficients have a normal posterior.
    """
    radius, angle = generator.uniform(0.5, 0.8), generator.uniform(0.3, 2)
    reach, noise = log_uniform(generator, 1e-1, 1e1), log_uniform(generator, 0.3, 1.5)
    means = np.array([2 * radius * np.cos(angle), -(radius**2), 1 / reach])
    sds = np.array([0.06, 0.06, 0.3 / reach])
    region = Region(-reach, reach, (NUM_CONTROLS,))

    def path(normals, theta, inputs):
        def step(last, push):
            state = theta[:2] @ last + push
            return jnp.stack([state, last[0]]), state

        return jax.lax.scan(step, jnp.zeros(2), theta[2] * inputs + noise * normals)[1]

    def in_numpy(rng, theta, inputs):
        states = [0.0, 0.0]
        for push in rng.normal(theta[2] * inputs, noise):
            states.append(theta[0] * states[-1] + theta[1] * states[-2] + push)
        return np.array(states[2:])

    def regressors(states, inputs):
        padded = jnp.pad(states, (2, 0))
        return jnp.stack([padded[1:-1], padded[:-2], inputs], axis=1)

    def loss(form, inputs, count):
        def one(normals):
            states = path(normals[3:], means + sds * normals[:3], inputs)
            return form.loss(regressors(states, inputs) * sds / noise)

        return jax.vmap(one)(quasi_normal(count, 3 + NUM_CONTROLS, 0)).mean()

    def best(form):
        """From random starts, and from square waves."""
        phases = np.outer(np.linspace(0, np.pi, 32), np.arange(NUM_CONTROLS))
        starts = np.vstack([region.starts(8), np.cos(phases) > 0])
        ends = local_optima(lambda inputs: -loss(form, inputs, 256), region, starts)
        designs = [region.design(unit) for unit in ends[:4]]
        return np.asarray(min(designs, key=lambda inputs: loss(form, inputs, 2**14)))

    statement = Statement(
        lambda key: means + sds * jax.random.normal(key, (3,)),
        lambda theta: stats.norm.logpdf(theta, means, sds),
        lambda key, *rest: path(jax.random.normal(key, (NUM_CONTROLS,)), *rest),
        lambda y, theta, inputs: stats.norm.logpdf(y, regressors(y, inputs) @ theta, noise).sum(),
        in_numpy,
        region.space,
    )

    def case(statement, form, factor, **others):
        score = lambda inputs: -factor * float(loss(form, jnp.asarray(inputs), 2**14))  # noqa: E731
        description = f"a period of {2 * np.pi / angle:.1f} steps"
        return Case(description, 3, statement, score, lambda: best(form), **others)

    def under(name):
        if name != "variance":
            return None
        utility = lambda u: u.posterior_variance(lambda theta: theta / sds)  # noqa: E731
        stated = dataclasses.replace(statement, utility=utility)
        return case(stated, Form(np.eye(3), np.eye(3)), 1, without_data=lambda: -3.0)

    return case(statement, Form.of_gain(3), 1 / 2, under=under)
