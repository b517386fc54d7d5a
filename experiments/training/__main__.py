"""`constrain`, with its defaults, beside descent-ascent and an augmented Lagrangian.

    python -m experiments.training DATA_FOLDER [--only TASK ...] [--methods METHOD ...]

All methods share each seed's start and batches. A peer runs at every setting of its grid and is
credited with the best one on the reported seeds themselves, which favours it.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

from experiments import report
from experiments.training import adult, digits, peers, simulated
from experiments.training.task import constrained, inputs, scores, trained

TASKS = {
    build.__name__: build
    for build in (
        adult.parity,
        adult.rare_group,
        adult.hidden_group,
        adult.ten_groups,
        digits.per_class,
        digits.per_example,
        digits.sparsity,
        digits.annealed_sparsity,
        digits.autoencoder,
        adult.class_limit,
        adult.miss_rate,
        simulated.channel,
        simulated.policy,
        simulated.kl_budget,
    )
}


def runs(task, optimizer_for, settings):
    """For each setting, the mean and the standard deviation of the scores over the seeds."""
    starts = [inputs(task, seed) for seed in range(task.seeds)]

    @jax.jit
    def run(setting, params, draws):
        return scores(task, trained(task, optimizer_for(task, *setting), params, draws)[0])

    for setting in settings:
        violation, loss = np.array([run(setting, *start) for start in starts], float).T
        yield {
            "setting": setting,
            "violation": violation.mean(),
            "spread": violation.std(ddof=1),
            "loss": loss.mean(),
        }


METHODS = {
    "constrain": lambda task: list(runs(task, constrained, [()])),
    "peers": lambda task: list(runs(task, peers.augmented_lagrangian, peers.grid(task))),
}


def comparison(name, results):
    """`constrain` beside each peer's least violation, and the least loss of a peer as feasible."""
    (ours,) = results["constrain"]
    rows = [row for row in results["peers"] if row["loss"] is not None]
    rows.sort(key=lambda row: (row["violation"], row["loss"]))
    level = max(ours["violation"], rows[0]["violation"])
    rival = min((row for row in rows if row["violation"] <= level), key=lambda row: row["loss"])
    plain = next(row for row in rows if not row["setting"][1])
    augmented = next(row for row in rows if row["setting"][1])
    spread = max(ours["spread"], rows[0]["spread"])
    return {
        "task": name,
        "violation": ours["violation"],
        "spread": ours["spread"],
        "descent-ascent": plain["violation"],
        "its loss": plain["loss"],
        "augmented": augmented["violation"],
        "and its loss": augmented["loss"],
        "as feasible": ours["violation"] <= rows[0]["violation"] + spread,
        "loss": ours["loss"],
        "peer's loss": rival["loss"],
        "within 3%": ours["loss"] <= 1.03 * rival["loss"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of adult.data and adult.test")
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    for name in options.only:
        task = TASKS[name](options.data)
        fresh = {method: METHODS[method](task) for method in options.methods}
        results = report.read_results("training")
        results[name] = results.get(name, {}) | fresh | {"seeds": task.seeds}
        report.write_results("training", results, seeds="from 0; each task gives their number")
    results = report.read_results("training")
    complete = [name for name in TASKS if results.get(name, {}).keys() >= METHODS.keys()]
    report.print_table(comparison(name, results[name]) for name in complete)


if __name__ == "__main__":
    main()
