"""The SMC sampler of Kueck, de Freitas and Doucet (2006), with fractional temperatures.

Between whole temperatures the last replicate is kept, reweighted and moved. In the printed form
its whole density is tempered, which needs the likelihood and the belief's density. By default
only its utility is, which needs neither and has the same targets at whole temperatures.
"""

from typing import Any

from jaxdesign.core import keys
from jaxdesign.problem import Problem
from jaxdesign.samplers.designs import population
from jaxdesign.samplers.designs.population import Info, Settings, State


def step(key: keys.Key, state: State, settings: Settings) -> tuple[State, Info]:
    heat_key, select_key, move_key = keys.split(key, 3)
    state, tally = population.heat(heat_key, state, settings, fractional=True)
    state, ess, resampled = population.select(select_key, state, settings)
    state, rate, more = population.rejuvenate(move_key, state, settings)
    return population.finish(state, settings, ess, resampled, rate, tally + more)


def smc(
    problem: Problem,
    num_replicates: int,
    *,
    temper_densities: bool = False,
    on_negative: str = "reject",
    **options: Any,
) -> Any:
    """The SMC sampler of designs as a BlackJAX `SamplingAlgorithm`, with the options of `sir`.

    Args:
        problem: A `Problem`.
        num_replicates: The temperature to reach.
        on_negative: As for `sample`.
        temper_densities: Whether to use the printed form.
        **options: As for `sir`.
    """
    return population.as_kernel(
        step, problem, num_replicates, on_negative, options, temper_densities
    )
