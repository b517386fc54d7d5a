"""Park a fleet of cars by predictive control: every closed loop in one compiled program.

python -m examples.predictive_control
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import jaxpen as jp
from examples import common

HORIZON, STEP = 20, 0.2
PILLAR, RADIUS = np.array([-3.0, 0.0]), 1.0
MOST = {"states": np.array([np.inf, np.inf, np.inf, 2.0]), "controls": np.array([1.5, 0.6])}
"""A state is the position in m, the heading and the speed. A car accelerates and steers."""


def drive(state, control):
    _, _, heading, speed = state
    turn = speed * jnp.tan(control[1]) / 1.2
    return state + STEP * jnp.array(
        [speed * jnp.cos(heading), speed * jnp.sin(heading), turn, control[0]]
    )


def plan_from(now):
    def motion(plan):
        earlier = jnp.concatenate([now[None], plan["states"][:-1]])
        return plan["states"] - jax.vmap(drive)(earlier, plan["controls"])

    return jp.Problem(
        lambda plan: jnp.sum(plan["states"] ** 2) + jnp.sum(plan["controls"] ** 2),
        equality=motion,
        inequality=lambda plan: RADIUS**2 - jnp.sum((plan["states"][:, :2] - PILLAR) ** 2, axis=1),
        bounds=(jax.tree.map(np.negative, MOST), MOST),
    )


def park(start, steps):
    """Apply each plan's first control. The rest, with its multipliers, starts the next plan."""

    def control(carry, _):
        now, plan, multipliers = carry
        result = jp.solve(plan_from(now), plan, multipliers=multipliers)
        found = result.params, tuple(result.multipliers)
        shifted = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), found)
        moved = drive(now, result.params["controls"][0])
        return (moved, *shifted), (now, result.iterations, result.success)

    plan = {"states": jnp.tile(start, (HORIZON, 1)), "controls": jnp.zeros((HORIZON, 2))}
    none = jax.tree.map(jnp.zeros_like, (plan["states"], jnp.zeros(HORIZON), plan))
    return jax.lax.scan(control, (start, plan, none), length=steps)[1]


def main(argv=None):
    options = common.parse_options(__doc__, argv, "predictive_control.png", needs_data=False)
    cars, steps = (2, 30) if options.quick else (24, 45)
    starts = jnp.zeros((cars, 4)).at[:, 0].set(-8).at[:, 1].set(jnp.linspace(-3, 3, cars))
    paths, iterations, successes = jax.jit(jax.vmap(lambda start: park(start, steps)))(starts)
    print(f"{successes.sum()} of {successes.size} plans were solved.")

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    left.plot(*np.asarray(paths).T[:2], color="tab:blue", linewidth=0.8)
    left.add_patch(Circle(PILLAR, RADIUS, color="0.7"))
    left.set(xlabel="m", ylabel="m", aspect="equal", title=f"{cars} cars park at the origin")
    right.plot(iterations.T, ".", color="0.8")
    right.plot(np.median(iterations, axis=0), label="median")
    right.set(xlabel="step", ylabel="iterations", title="The cost of each plan")
    right.legend()
    figure.savefig(options.output)
    return paths, iterations, successes


if __name__ == "__main__":
    main()
