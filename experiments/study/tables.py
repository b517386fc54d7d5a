"""The study's tables, from its stored numbers. A stored null is a run that diverged."""

import contextlib
import io
import re

import numpy as np

from experiments import report
from jaxpen.plots import Curves

# A setting still works if the median residual is within this factor of the tuned one.
TOLERATED = 3


def curves_of(row):
    return Curves(**{field: np.array(values, float) for field, values in row["curves"].items()})


def sensitivity_of(row):
    """The factors, and for each setting the final residuals, factors × seeds."""
    found = row["sensitivity"]
    return np.array(found["factors"]), {name: _or_inf(kkt) for name, kkt in found["kkt"].items()}


def markdown(rows):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        report.print_table(rows)
    return text.getvalue()


def spliced(page, tables):
    """`page` with each table between its `<!-- table: NAME -->` and the next `<!-- end -->`."""

    def replaced(match):
        name = match[1]
        return f"<!-- table: {name} -->\n\n{tables[name]}\n" if name in tables else match[0]

    return re.sub(r"<!-- table: (\w+) -->.*?(?=<!-- end -->)", replaced, page, flags=re.DOTALL)


def auto_against_the_best(by_data):
    for data, rows in by_data.items():
        final = {name: _or_inf(curves_of(row).kkt[:, -1]) for name, row in rows.items()}
        auto = final.pop("Auto")
        best = min(final, key=lambda name: final[name].mean())
        yield {
            "data": data,
            "Auto, untuned": _with_error(auto),
            "best of the others": best,
            "its KKT residual": _with_error(final[best]),
        }


def comparison(rows):
    for name, row in rows.items():
        curves, carried = curves_of(row), row.get("kkt_with_first_settings")
        quarter = np.searchsorted(curves.samples, curves.samples[-1] / 4)
        yield {
            "method": name + (" (at the search's edge)" if row.get("at_edge") else ""),
            "f at a quarter": f"{curves.objective[:, quarter].mean():.4f}",
            "f": f"{curves.objective[:, -1].mean():.4f}",
            "violation": curves.violation[:, -1].mean(),
            "stationarity": curves.stationarity[:, -1].mean(),
            "KKT": _with_error(curves.kkt[:, -1]),
            "KKT, not retuned": carried and _with_error(_or_inf(carried)),
        }


def robustness(rows):
    for name in (name for name in rows if "sensitivity" in rows[name]):
        factors, by_setting = sensitivity_of(rows[name])
        for setting, kkt in by_setting.items():
            medians = np.median(kkt, axis=1)
            works = medians <= TOLERATED * medians[len(factors) // 2]
            yield {
                "method": name,
                "setting": setting,
                f"values within {TOLERATED}× of tuned": f"{works.sum()} of {len(factors)}",
                "median KKT": np.median(medians),
                "worst KKT": medians.max() if medians.max() < np.inf else "diverged",
            }


def rates(settings):
    for name, found in settings.items():
        for counter, fit in found["counters"].items():
            yield {
                "setting": name,
                "counter": counter,
                "proved power": fit["bound"],
                "fitted": fit["slope"],
                "95% interval": "{:.2f} to {:.2f}".format(*fit["interval"]),
                "ε": "{:.2g} to {:.2g}".format(found["epsilon"][0], found["epsilon"][-1]),
            }


def penalties(settings):
    for name, found in settings.items():
        penalty = found["penalty"]
        yield {
            "setting": name,
            "stopped by (2.5)": f"{found['share_stopped_by_the_test']:.0%}",
            "most rounds": found["most_rounds"],
            f"most rises in {penalty['rounds']} rounds": penalty["most_rises"],
            "last rise": penalty["last_rise"],
            "greatest ρ": penalty["greatest"][-1],
            "theory's demand": f"{found['theory_demand']:.0e}",
        }


def _with_error(values):
    if not np.isfinite(values).all():
        return "diverged"
    return f"{values.mean():.2g} ± {values.std(ddof=1) / len(values) ** 0.5:.1g}"


def _or_inf(values):
    values = np.array(values, float)
    return np.where(np.isnan(values), np.inf, values)
