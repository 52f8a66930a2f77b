"""How many steps of the pharmacokinetic search must follow one another.

Each call of a compiled program counts, and each trip of a loop inside one. It runs on the CPU.
"""

import collections
import contextlib
import functools
from unittest import mock

import jax

import jaxdesign as jd
from jaxdesign.core import hardware


def counted_search():
    counts = collections.Counter()

    def counting(body, kind):
        def counted(*arguments):
            jax.debug.callback(lambda: counts.update([kind]))
            return body(*arguments)

        return counted

    def fori_loop(loop, low, high, body, *rest, **options):
        is_fixed = isinstance(low, int) and isinstance(high, int)
        return loop(low, high, counting(body, "fixed" if is_fixed else "open"), *rest, **options)

    def fetch(get, tree):
        counts.update(["calls"])
        return get(tree)

    def scan(loop, body, *rest, **options):
        return loop(counting(body, "fixed"), *rest, **options)

    patches = {
        (jax.lax, "fori_loop"): fori_loop,
        (jax.lax, "while_loop"): lambda loop, test, body, x: loop(test, counting(body, "open"), x),
        (jax.lax, "scan"): scan,
        (jax.lax, "map"): scan,
        (jax, "device_get"): fetch,
    }
    with contextlib.ExitStack() as stack:
        for (module, name), patch in patches.items():
            stack.enter_context(
                mock.patch.object(module, name, functools.partial(patch, getattr(module, name)))
            )
        jax.clear_caches()
        result = jd.optimize(jax.random.key(0), jd.examples.pharmacokinetics())
    jax.clear_caches()
    return f"{counts.total():,} steps, of which {dict(counts)}; {result.utility:.3f} nats"


def trips():
    for name, steps in (("a CPU's steps", hardware.NARROW), ("an accelerator's", hardware.WIDE)):
        with hardware.stepping(steps):
            print(f"{name}: {counted_search()}", flush=True)
