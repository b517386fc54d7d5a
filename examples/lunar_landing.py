"""Land on the Moon with the least fuel: optimal control in SI units, with a free final time.

python -m examples.lunar_landing
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxpen as jp
from examples import common

GRAVITY, EXHAUST_SPEED = 1.62, 3050.0
FIRST = np.array([-8000.0, 2400, 150, -45, 8500])
"""The range and the height in m, their rates in m/s, and the mass in kg."""


def rates(state, thrust, tilt):
    push = thrust / state[4]
    speeding = push * jnp.sin(tilt), push * jnp.cos(tilt) - GRAVITY
    return jnp.array([state[2], state[3], *speeding, -thrust / EXHAUST_SPEED])


def defects(p):
    """The trapezoid rule, on each interval."""
    slopes = jax.vmap(rates)(p["state"], p["thrust"], p["tilt"])
    step = p["seconds"] / (len(slopes) - 1)
    return jnp.diff(p["state"], axis=0) - step * (slopes[1:] + slopes[:-1]) / 2


def landing(knots=1000):
    """The problem, and a straight line as its start."""
    lowest = np.array([-np.inf, 0, -np.inf, -np.inf, 7000])
    problem = jp.Problem(
        lambda p: FIRST[4] - p["state"][-1, 4],
        equality={
            "dynamics": defects,
            "start": lambda p: p["state"][0] - FIRST,
            "touchdown": lambda p: p["state"][-1, :4],
        },
        bounds=(
            {"state": lowest, "thrust": 4500.0, "tilt": -1.5, "seconds": 10.0},
            {"state": None, "thrust": 45_000.0, "tilt": 1.5, "seconds": 400.0},
        ),
    )
    line = jnp.linspace(FIRST, np.array([0, 0, 0, 0, 8000]), knots)
    controls = {"thrust": jnp.full(knots, 20_000.0), "tilt": jnp.zeros(knots)}
    return problem, {"state": line, **controls, "seconds": 100.0}


def main(argv=None):
    options = common.parse_options(__doc__, argv, "lunar_landing.png", needs_data=False)
    result = jp.solve(*landing(60 if options.quick else 1000))
    print(result)

    p = jax.device_get(result.params)
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.scatter(*p["state"][:, :2].T, s=6, c=p["thrust"], cmap="coolwarm")
    left.set(xlabel="range, m", ylabel="height, m", title="The path: red at full thrust")
    right.plot(np.linspace(0, p["seconds"], len(p["thrust"])), p["thrust"] / 1000)
    right.set(xlabel="time, s", ylabel="thrust, kN", title=f"{result.objective:.1f} kg of fuel")
    figure.savefig(options.output)
    return result


if __name__ == "__main__":
    main()
