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
from experiments.training import adult, digits, held_out, peers, simulated
from experiments.training.task import constrained, inputs, joint, scores, trained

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
        digits.autoencoder,
        adult.class_limit,
        adult.miss_rate,
        simulated.channel,
        simulated.policy,
        simulated.kl_budget,
        held_out.opportunity,
        held_out.tracking,
        held_out.orthogonal,
        held_out.monotone,
        held_out.experts,
        held_out.adversarial,
    )
}


def runs(task, optimizer_for, settings):
    """For each setting, the mean and the standard deviation of the scores over the seeds."""
    starts = [inputs(task, seed) for seed in range(task.seeds)]

    @jax.jit
    def run(setting, params, draws):
        optimizer = optimizer_for(task, *setting)
        return scores(task, trained(task, optimizer, params, draws, optimizer_for is joint)[0])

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
    "joint": lambda task: list(runs(task, joint, [()])),
    "peers": lambda task: list(runs(task, peers.augmented_lagrangian, peers.grid(task))),
}


def comparison(name, results):
    """Each form beside each peer at its least violation.

    A form is as feasible if it is within two standard errors of the least violation of all. Its
    loss is divided by the least of any peer that is as feasible as it, or as that best one.
    """
    rows = [row for row in results["peers"] if None not in (row["loss"], row["violation"])]
    rows.sort(key=lambda row: (row["violation"], row["loss"]))
    shown = {form: results[form][0] for form in ("constrain", "joint")}
    cells = {}
    for form, ours in shown.items():
        level = max(ours["violation"], rows[0]["violation"])
        rival = min(row["loss"] for row in rows if row["violation"] <= level)
        noise = 2 * np.hypot(ours["spread"], rows[0]["spread"]) / results["seeds"] ** 0.5
        cells[f"{form} as feasible"] = ours["violation"] <= rows[0]["violation"] + noise
        cells[f"{form} loss ratio"] = ours["loss"] / rival
    shown["descent-ascent"] = next(row for row in rows if not row["setting"][1])
    shown["augmented"] = next(row for row in rows if row["setting"][1])
    figures = {k: "{violation:.2g} ± {spread:.1g}; {loss:.4g}".format(**shown[k]) for k in shown}
    return {"task": name, **figures, **cells}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of adult.data and adult.test")
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    for name in options.only:
        jax.clear_caches()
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
