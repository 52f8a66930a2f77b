"""In a module of its own, so that worker processes can import it."""


def arrivals(generator, rate, design):
    return generator.poisson(10 * rate * design)
