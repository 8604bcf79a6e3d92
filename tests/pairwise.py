"""Few combinations of some factors' values that hold every pair of them."""

import itertools
import random


def pairs_of(chosen):
    return set(itertools.combinations(sorted(chosen.items()), 2))


def covering(factors, is_meaningful):
    """Meaningful combinations that hold every meaningful pair, and one for each other pair."""
    rng = random.Random(0)
    values = [(factor, value) for factor, options in factors.items() for value in options]
    pairs = [p for p in itertools.combinations(sorted(values), 2) if p[0][0] != p[1][0]]
    open_pairs, found = {pair for pair in pairs if is_meaningful(dict(pair))}, []
    while open_pairs:
        seed = dict(min(open_pairs))
        tries = ({f: rng.choice(list(o)) for f, o in factors.items()} | seed for _ in range(10**5))
        fits = itertools.islice(filter(is_meaningful, tries), 40)
        found.append(max(fits, key=lambda chosen: len(pairs_of(chosen) & open_pairs)))
        open_pairs -= pairs_of(found[-1])
    plain = {factor: next(iter(options)) for factor, options in factors.items()}
    return found, [plain | dict(pair) for pair in pairs if not is_meaningful(dict(pair))]


def name_of(chosen):
    return "-".join(chosen.values())
