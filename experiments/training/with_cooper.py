"""Cooper's descent-ascent on the parity task of `experiments.training`, with the same starts.

pip install torch cooper-optim
python -m experiments.training.with_cooper DATA_FOLDER
"""

import argparse
from pathlib import Path

import cooper
import numpy as np
import torch

from examples import common
from experiments import report
from experiments.training import adult
from experiments.training.task import inputs, scores

RATES = (0.003, 0.01, 0.03, 0.1)


class Parity(cooper.ConstrainedMinimizationProblem):
    def __init__(self):
        super().__init__()
        self.parity = cooper.Constraint(
            constraint_type=cooper.ConstraintType.EQUALITY,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=1),
        )

    def compute_cmp_state(self, layers, features, label, sex):
        (first, first_bias), (second, second_bias) = layers
        logits = (torch.relu(features @ first + first_bias) @ second + second_bias)[:, 0]
        score = torch.sigmoid(logits)
        gap = score[sex == 1].mean() - score[sex == 0].mean()
        return cooper.CMPState(
            loss=torch.nn.functional.softplus(-label * logits).mean(),
            observed_constraints={self.parity: cooper.ConstraintState(violation=gap[None])},
        )


def trained(rate, start, batches, columns):
    layers = [[torch.tensor(np.array(a), requires_grad=True) for a in layer] for layer in start]
    problem = Parity()
    optimizer = cooper.optim.SimultaneousOptimizer(
        cmp=problem,
        primal_optimizers=torch.optim.Adam([a for layer in layers for a in layer], lr=1e-3),
        dual_optimizers=torch.optim.SGD(problem.dual_parameters(), lr=rate, maximize=True),
    )
    for rows in torch.tensor(np.array(batches)).long():
        batch = {name: column[rows] for name, column in columns.items()}
        optimizer.roll(compute_cmp_state_kwargs={"layers": layers, **batch})
    return [tuple(a.detach().numpy() for a in layer) for layer in layers]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of adult.data and adult.test")
    folder = parser.parse_args().data
    task, (data, _) = adult.parity(folder), common.load_adult(folder)
    seeds = range(task.seeds)
    torch.set_num_threads(1)
    names = "features", "label", "sex"
    columns = {name: torch.tensor(np.array(getattr(data, name))) for name in names}
    rows = []
    for rate in RATES:
        found = [scores(task, trained(rate, *inputs(task, seed), columns)) for seed in seeds]
        violation, loss = np.mean(found, axis=0)
        rows.append({"dual rate": rate, "violation": violation, "loss": loss})
    report.print_table(rows)
    report.write_results("training_cooper", rows, seeds=seeds, packages=("torch", "cooper-optim"))


if __name__ == "__main__":
    main()
