"""Seeded random trees with no repair, with every kind of gate, in the Galileo format."""

import random


def random_tree(seed):
    rng, lines, free = random.Random(seed), [], []
    counter = iter(range(100))

    def event(plain=False):
        name = f"E{next(counter)}"
        keys = f"lambda={rng.choice([0.2, 0.5, 1, 2])} dorm={rng.choice([0, 0.3, 1])}"
        kind = 1 if plain else rng.random()
        if kind < 0.1:
            keys = f"prob={rng.choice([0, 0.2, 1])} dorm=0"
        lines.append(f"{name} {keys}{' phases=2' * (0.1 <= kind < 0.2)};")
        return name

    def gate(kind, children, name=None):
        name = name or f"G{next(counter)}"
        lines.append(f"{name} {kind} {' '.join(children)};")
        return name

    def spares():
        """One or two gates, which may share a spare that is a module."""
        inner = [event(), event()]
        module = gate(rng.choice(["and", "or", "pand"]), inner) if rng.random() < 0.4 else None
        shared = [module] if module else inner[: rng.randint(1, 2)]
        watched.extend(inner if module else shared)
        primaries = [event() for _ in range(rng.randint(1, 2))]
        free.extend(primaries)
        return [gate("wsp", [primary, *shared]) for primary in primaries]

    watched = []
    free.extend(event() for _ in range(3))
    pool = [*free, *(spares() if rng.random() < 0.6 else [])]
    unused = list(pool)
    for _ in range(rng.randint(2, 3)):
        children = rng.sample(pool, rng.randint(2, 3))
        kind = rng.choice(["and", "or", "pand", "por", f"2of{len(children)}"])
        pool.append(gate(kind, children))
        unused = [x for x in unused if x not in children] + pool[-1:]

    if rng.random() < 0.4:
        ordered = [event(plain=rng.random() < 0.7) for _ in range(2)]
        gate(rng.choice(["seq", "mutex"]), ordered)
        unused.append(gate(rng.choice(["and", "or"]), ordered))
    for _ in range(rng.choice([0, 1, 1, 2])):
        trigger = rng.choice([*pool, event(), gate("or", [event(), rng.choice(free + watched)])])
        dependents = rng.sample([x for x in free + watched if x != trigger], rng.randint(1, 2))
        dependency = gate(rng.choice(["fdep", "fdep", "pdep=0.4"]), [trigger, *dependents])
        unused += [dependency] * (rng.random() < 0.1)
    gate(f"{rng.randint(1, min(len(unused), 2))}of{len(unused)}", unused, "T")
    return "\n".join(["toplevel T;", *lines]) + "\n"
