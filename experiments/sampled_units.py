"""Whether an `Expectation` is solved alike in any units, and what rare events do to its verdict.

    python -m experiments.sampled_units
    python -m experiments.sampled_units --only units --first 0 --count 40 --no-save

Everything runs in JAX's default precision, with default settings. Each solution is a closed form.
A success is false if any parameter is off by more than 3% of its unit, in which the solution is
of size 1 or so. The seeds start at 10,000: lower ones were in view when the rules were chosen.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxpen as jp
from experiments import report

N = 4
WRONG = 0.03


def _normal(key):
    return jax.random.normal(key, (N,))


def _skewed(key):
    return jax.random.exponential(key, (N,)) - 1


def _tracking(random, units, scale):
    """Curvatures span up to four orders, along axes that are turned half the time."""
    axes = np.linalg.qr(random.normal(size=(N, N)))[0] if random.integers(2) else np.eye(N)
    weights, spread = 10 ** random.uniform(-4, 0, N), random.uniform(0.3, 2)
    centre = random.normal(size=N) * (random.random(N) < 0.8)

    def loss(x, noise):
        return scale * weights @ (axes @ (x / units - centre - spread * noise)) ** 2

    return jp.Problem(jp.Expectation(loss, _skewed)), centre


def _logistic(random, units, scale):
    truth = random.normal(size=N) / 2

    def example(key):
        features, label = jax.random.split(key)
        features = _normal(features)
        return features, jax.random.bernoulli(label, jax.nn.sigmoid(features @ truth))

    def loss(x, row):
        score = row[0] @ (x / units)
        return scale * (jnp.logaddexp(0, score) - row[1] * score)

    return jp.Problem(jp.Expectation(loss, example)), truth


def _newsvendor(random, units, scale):
    demand, spread, fractile = random.uniform((2, 0.2, 0.2), (4, 0.6, 0.9), (N, 3)).T

    def cost(x, noise):
        sold = jnp.minimum(x / units, demand + spread * noise)
        return scale * jnp.sum((1 - fractile) * x / units - sold)

    problem = jp.Problem(jp.Expectation(cost, _normal), bounds=(0.0, None))
    return problem, demand + spread * norm.ppf(fractile)


def _constrained(random, units, scale):
    """The nearest point of a noisy plane and a noisy ball, each in units of its own."""
    solution, normal = random.normal(size=(2, N))
    centre, factors = solution * 1.5 + 0.7 * normal, 10 ** random.uniform(-4, 6, 2)

    def plane(x, noise):
        return factors[0] * ((normal + 0.3 * noise) @ (x / units) - normal @ solution)

    def ball(x, noise):
        return factors[1] * ((1 + 0.3 * noise) @ (x / units) ** 2 - solution @ solution)

    objective = jp.Expectation(lambda x, z: scale * jnp.sum((x / units - centre - z) ** 2), _normal)
    terms = (jp.Expectation(term, _normal) for term in (plane, ball))
    return jp.Problem(objective, *terms), solution


FAMILIES = _tracking, _logistic, _newsvendor, _constrained


def attempt(seed, is_scaled=True):
    """The result, and the largest error of a parameter in its unit."""
    random = np.random.default_rng(seed)
    units, scale = np.split(10 ** (is_scaled * random.uniform(-4, 6, N + 1)), [N])
    start = random.random(N) * units * random.integers(2)
    problem, solution = FAMILIES[seed % len(FAMILIES)](random, units, scale[0])
    result = jp.solve(problem, np.float32(start), key=jax.random.key(seed))
    return result, np.abs(result.params / units - solution).max()


def _draws(result):
    return result.counts.samples + result.counts.check_samples


def units(seeds):
    """Each problem is scaled by factors from 1e-4 to 1e6. A third also run unscaled."""
    for number, family in enumerate(FAMILIES):
        chosen = [seed for seed in seeds if seed % len(FAMILIES) == number]
        scaled = [attempt(seed) for seed in chosen]
        plain = [attempt(seed, is_scaled=False) for seed in chosen[: len(chosen) // 3]]
        errors = [error for result, error in scaled if result.success]
        costs = [_draws(a) / _draws(b) for (a, _), (b, _) in zip(scaled, plain, strict=False)]
        yield {
            "family": family.__name__.strip("_"),
            "problems": len(chosen),
            "succeeded": len(errors),
            "false": int(np.sum(np.array(errors) > WRONG)),
            "largest error": max(errors, default=np.nan),
            "median draws": np.median([_draws(result) for result, _ in scaled]),
            "draws over those in unit scale: 10%, 50%, 90%": np.quantile(
                costs, [0.1, 0.5, 0.9]
            ).round(2),
        }


def rare_events(seeds):
    """E(x − 1 − z·spread − event / chance)², so the event doubles the solution, from 1 to 2."""
    for spread in (0.0, 1.0):
        for chance in (1e-1, 1e-4, 1e-5, 1e-6, 1e-7):

            def target(key, spread=spread, chance=chance):
                noise, event = jax.random.normal(key, (2,))
                return 1 + spread * noise + (event > norm.isf(chance)) / chance

            problem = jp.Problem(jp.Expectation(lambda x, target: (x - target) ** 2, target))
            keys = map(jax.random.key, seeds[: len(seeds) // 20])
            runs = [jp.solve(problem, 0.0, key=key, max_samples=2 * 10**6) for key in keys]
            errors = np.array([abs(run.params / 2 - 1) for run in runs if run.success])
            yield {
                "other noise": spread,
                "chance": chance,
                "runs": len(runs),
                "succeeded": len(errors),
                "false": int(np.sum(errors > WRONG)),
            }


def main():
    parts = {part.__name__: part for part in (units, rare_events)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--first", type=int, default=10_000)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--no-save", action="store_true", help="keep the stored results")
    options = parser.parse_args()
    for name in options.only:
        rows = list(parts[name](range(options.first, options.first + options.count)))
        report.print_table(rows)
        if not options.no_save:
            stored = report.read_results("sampled_units") | {name: rows}
            report.write_results("sampled_units", stored, seeds=f"from {options.first}")


if __name__ == "__main__":
    main()
