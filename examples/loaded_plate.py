"""Heat a plate towards a target under random loads, with a limit on its mean radiation.

python -m examples.loaded_plate
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from matplotlib.figure import Figure

import jaxpen as jp
from examples import common

MOST_HEATING, MOST_RADIATION = 30.0, 1.5
WAVES = [(1, 1), (2, 1), (3, 1), (1, 2), (2, 2), (3, 2)]


def target(side):
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    return np.outer(np.sin(angles), np.sin(2 * angles))


def balance(p):
    """−Δy + y³ = u on five points, with zeros on the edge, times the squared spacing."""
    y, edged = p["temperature"], jnp.pad(p["temperature"], 1)
    around = edged[:-2, 1:-1] + edged[2:, 1:-1] + edged[1:-1, :-2] + edged[1:-1, 2:]
    return 4 * y - around + (y**3 - p["heating"]) / (len(y) + 1) ** 2


def plate(side=50, loads=100_000):
    """A load scales the temperature, and adds the linear response to a few waves of stray heat."""
    spectra = np.zeros((len(WAVES), side, side))
    for spectrum, (across, along) in zip(spectra, WAVES, strict=True):
        spectrum[across - 1, along - 1] = 0.05 / (across**2 + along**2)
    responses = scipy.fft.dstn(spectra, 1, axes=(1, 2)).reshape(len(WAVES), -1)
    draws = np.random.default_rng(0).normal(size=(loads, 1 + len(WAVES)))

    def loaded(p, load):
        return p["temperature"].ravel() * (1 + 0.1 * load[0]) + load[1:] @ responses

    def cost(p, load):
        missed = loaded(p, load) - target(side).ravel()
        return (jnp.sum(missed**2) + 1e-4 * jnp.sum(p["heating"] ** 2)) / 2

    def radiation(p, load):
        return jnp.sum((1 + loaded(p, load)) ** 4) / (side + 1) ** 2 - MOST_RADIATION

    problem = jp.Problem(
        jp.FiniteSum(cost, draws),
        equality=balance,
        inequality=jp.FiniteSum(radiation, draws),
        bounds=tuple({"temperature": None, "heating": s * MOST_HEATING} for s in (-1, 1)),
    )
    return problem, dict.fromkeys(("temperature", "heating"), jnp.zeros((side, side)))


def main(argv=None):
    options = common.parse_options(__doc__, argv, "loaded_plate.png", needs_data=False)
    result = jp.solve(*(plate(15, 1000) if options.quick else plate()), key=jax.random.key(0))
    print(result)

    fields = {"target": target(len(result.params["heating"])), **result.params}
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3), ("target", "temperature", "heating"), strict=True):
        most = MOST_HEATING if name == "heating" else 1
        image = axes.imshow(fields[name], "RdBu_r", vmin=-most, vmax=most, extent=(0, 1, 0, 1))
        figure.colorbar(image, shrink=0.8)
        axes.set(title=name)
    figure.savefig(options.output)
    return result


if __name__ == "__main__":
    main()
