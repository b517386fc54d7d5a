"""A result in words."""

import math
from typing import Any

import jax
import numpy as np

from jaxpen._base.status import Draws, Fault, Precision, Status
from jaxpen._base.tree import is_traced
from jaxpen._problem.terms import label_terms

# A residual this many rounding errors of its own terms is as small as the dtype allows.
_ROUNDING_MULTIPLE = 1000
_NAMED_AT_MOST = 5
_FAULTS = {
    Fault.SLOPE: (
        "near the returned point it falls where its derivative shows no fall, so small residuals "
        "prove nothing. The cause is a jump that cannot be smoothed (docs/simulators.md), a "
        "stop_gradient, a wrong custom rule, or a norm or a kink at zero. Smooth the step, as "
        "jax.nn.sigmoid(g / width) smooths g > 0, mend the rule, or start elsewhere."
    ),
    Fault.INDEX: (
        "it uses an index that is out of range, for which JAX reads another entry or drops the "
        'update. Mend the index, or say what is meant with .at[index].get(mode="clip").'
    ),
}
_DRAWS = {
    Draws.INDEPENDENT: "independent",
    Draws.PARTLY_STRATIFIED: "partly scrambled Sobol, partly independent",
    Draws.STRATIFIED: "scrambled Sobol",
}
_USE_X64 = 'call jax.config.update("jax_enable_x64", True) and pass float64 parameters.'
_OBSTACLES = {
    Precision.METHOD: f"this method keeps the precision that it is given. Use Auto, or {_USE_X64}",
    Precision.DEVICE: "this device has no float64. Centre and scale the data, or use a CPU or GPU.",
    Precision.CALLBACK: f"a term's callback kept the run from float64. To allow it, {_USE_X64}",
    Precision.FIXED_DTYPE: (
        "a term would not trace in float64. Remove any cast to float32, and start each loop from "
        "a NumPy array or one in the parameters' dtype."
    ),
    Precision.FIXED_DRAWS: (
        "a term draws from a fixed key, which would give other numbers in float64. Draw them "
        "outside the term, or with dtype=jnp.float32."
    ),
}


def describe(result: Any) -> str:
    """A few lines: the outcome, the residuals, the cost and the worst constraint."""
    if not isinstance(result.status, jax.Array | np.ndarray | np.generic) or is_traced(result):
        return "Result(<abstract>)"
    if result.status.ndim:
        return f"{explain(result)}\n" + "\n".join(
            f"  {name:<13} median {np.median(values):.4g}, largest {np.max(values):.4g}"
            for name, values in (
                ("objective", np.asarray(result.objective)),
                ("stationarity", np.asarray(result.stationarity)),
                ("violation", np.asarray(result.violation)),
                ("samples", result.counts.samples),
            )
        )
    bound = f", 95% bound{_draws(result)}" if result._diagnosis["bounded"] else ""
    tols, counts = _tolerances(result), result.counts
    cost = f"{int(result.iterations):,} iterations, {counts.gradients:,} gradients"
    if counts.samples or counts.check_samples:
        cost += f", {counts.samples:,} samples, {counts.check_samples:,} more to check"
    lines = [
        f"{Status(int(result.status)).name}: {explain(result)}",
        f"  objective     {float(result.objective):.8g}{_standard_error(result)}",
        f"  stationarity  {float(result.stationarity):.2e} (tol {tols[0]:.3g}{bound})",
        f"  violation     {float(result.violation):.2e} (tol {tols[1]:.3g}{bound})",
        f"  cost          {cost}",
    ]
    lines += [
        f"  worst         {_describe_entry(*worst)}" for worst in _find_violations(result)[:1]
    ]
    lines += [f"  draws         {line}" for line in _describe_draws(result)]
    if averages := ", ".join(list(result._diagnosis.get("averages", ()))[:_NAMED_AT_MOST]):
        lines.append(f"  on average    {averages}; for every row, use Chance(term, at_most=0)")
    return "\n".join(lines)


def _describe_draws(result: Any) -> list[str]:
    """Return a line for each way in which draws were made, with its terms if there are several."""
    ways: dict[str, list[str]] = {}
    for label, found in result._diagnosis.get("sampling", {}).items():
        weighted = ", with importance sampling" * ("trusted" in found)
        ways.setdefault(_DRAWS[Draws(int(found["kind"]))] + weighted, []).append(label)
    return [
        way + f" ({', '.join(labels[:_NAMED_AT_MOST])})" * (len(ways) > 1)
        for way, labels in ways.items()
    ]


def _explain_jumps(result: Any) -> str:
    jumps, drawn = (result._diagnosis.get(name, {}) for name in ("jumps", "sampling"))
    smoothed = [label for label, setting in jumps.items() if setting["is_on"]]
    said = ""
    if labels := ", ".join(label for label in smoothed if label in drawn):
        said += (
            f" The draws of {labels} jump. The values are their own, and the stationarity is that "
            "of their smoothed mean, plus an estimate of the smoothing's bias."
        )
    if labels := ", ".join(label for label in smoothed if label not in drawn):
        said += (
            f" The rows of {labels} jump. The values are their own, and the stationarity is that "
            "of the smoothed problem, which is the one that was solved."
        )
        if result.status != Status.CONVERGED and result.constraints.equality is not None:
            said += " An equality on such rows holds only to about one row's share: loosen tol."
    return said


def _explain_weights(result: Any) -> str | None:
    for label, found in result._diagnosis.get("sampling", {}).items():
        if not found.get("trusted", True):
            cause = "no way to fail was found that the draws could be steered to"
            if found["kind"] != Draws.STRATIFIED:
                cause = "some draws come from a rejection loop, a branch or a callback"
            return (
                f"{label}: its importance weights cannot be trusted, since {cause}. So nothing "
                "shows how rare its tail is. Make the draws from jax.random.normal or uniform, "
                "with a margin that varies smoothly with them, or ask for a share of 1e-5 or more."
            )
    return None


def _explain_far_tails(result: Any) -> str | None:
    if result.status not in (Status.STALLED, Status.BUDGET_SPENT):
        return None
    for label, found in result._diagnosis.get("sampling", {}).items():
        if found.get("hides_event", False):
            return (
                f"{label}: an event or a tail too rare for the check's draws would move the answer "
                "by more than the tolerance. Raise max_samples, or draw it more often and weight "
                "those draws. If the model is not meant to reach so far, clip it."
            )
    return None


def explain(result: Any) -> str:
    if is_traced(result):
        raise TypeError("A message needs concrete values. Read it outside jit and vmap.")
    if result.status.ndim:
        return _explain_batch(result)
    causes = _explain_weights, _explain_zero_slope, _explain_fault, _explain_no_room
    for find_cause in (*causes, _explain_far_tails):
        if cause := find_cause(result):
            return cause
    return _explain_status(result) + _explain_jumps(result) + _explain_precision(result)


def _explain_status(result: Any) -> str:
    match Status(int(result.status)):
        case Status.CONVERGED:
            is_bounded = result._diagnosis["bounded"]
            confidence = f", with 95% confidence{_draws(result)}" if is_bounded else ""
            within = f"Both residuals are within the tolerance at the returned point{confidence}."
            if result._diagnosis.get("kinks", False):
                within += " At kinks, the stationarity is that of a subgradient, with its gap."
            return within + _explain_events(result) + _explain_default(result)
        case Status.BUDGET_SPENT:
            return _explain_budget(result)
        case Status.INFEASIBLE:
            violated = _find_violations(result)
            at_fault = [pair for pair in violated if abs(pair[1]) >= 0.01 * abs(violated[0][1])]
            names = ", ".join(_describe_entry(*pair) for pair in at_fault[:_NAMED_AT_MOST])
            more = len(at_fault) - _NAMED_AT_MOST
            return (
                f"No nearby point meets the constraints. At fault: {names}"
                f"{f' and {more} more' if more > 0 else ''}. Check them, and any bounds, for a "
                "contradiction. The verdict is local, so another start may succeed."
            )
        case Status.UNBOUNDED:
            return (
                "The objective keeps falling as the parameters grow without limit. Check its sign, "
                "and add bounds, a regulariser or the missing constraint."
            )
        case Status.NONFINITE:
            return _explain_nonfinite(result)
        case Status.STALLED:
            return _explain_stall(result)
        case Status.PENALTY_SETTLED:
            return (
                "The paper's stopping test holds, but the residuals are above the tolerance. Use "
                'stop="kkt" to go on, or more epochs.'
            )
        case Status.INTERRUPTED:
            return "The run was stopped early. Solve again from `result.params` to go on."


def _explain_batch(result: Any) -> str:
    statuses = np.asarray(result.status)
    codes, totals = np.unique(statuses, return_counts=True)
    tally = ", ".join(
        f"{n} {Status(int(code)).name}" for code, n in zip(codes, totals, strict=True)
    )
    failed = np.argwhere(statuses != Status.CONVERGED)
    if not len(failed):
        return f"{statuses.size} runs: {tally}."
    index = tuple(failed[0].tolist())
    first = jax.tree.map(lambda leaf: np.asarray(leaf)[index], result)
    return f"{statuses.size} runs: {tally}. Run {', '.join(map(str, index))}: {explain(first)}"


def _explain_default(result: Any) -> str:
    # The first release's files lack the entries that are read with `get`.
    loosened = np.asarray(result._diagnosis.get("loosened", (False, False)))
    if not loosened.any():
        return ""
    names, tols = np.array(["stationarity", "violation"])[loosened], _tolerances(result)[loosened]
    floors = " and ".join(
        f"{tol:.2g} for the {name}" for name, tol in zip(names, tols, strict=True)
    )
    return f" In these units rounding hides anything finer, so the default became {floors}."


def _explain_fault(result: Any) -> str | None:
    if result.status == Status.CONVERGED:
        return None
    faults = result._diagnosis.get("faults", {}).items()
    return next((f"{label}: {_FAULTS[Fault(int(code))]}" for label, code in faults if code), None)


def _explain_precision(result: Any) -> str:
    precision = Precision(int(result._diagnosis.get("precision", Precision.FLOAT64)))
    if result.status == Status.CONVERGED:
        rounded = " They were verified in float64, and the point was then rounded to float32."
        return rounded * (precision == Precision.WIDENED)
    if precision not in _OBSTACLES or result.status == Status.INTERRUPTED:
        return ""
    return f" float32 may be too coarse to show the answer, and {_OBSTACLES[precision]}"


def _standard_error(result: Any) -> str:
    error = float(result._diagnosis.get("objective_error", math.nan))
    return f" (standard error {error:.2g}{_draws(result)})" if math.isfinite(error) else ""


def _explain_events(result: Any) -> str:
    limits = ", ".join(result._diagnosis.get("working_sets", ()))
    rows = f" Every row of {limits} holds." if limits else ""
    if not (events := result._diagnosis.get("events")):
        return rows
    evidence = "a binomial bound on fresh draws" if any(events.values()) else "its exact count"
    each = f"{rows} Each other" if rows else " Each"
    return f"{each} Chance holds by {evidence}; the stationarity is that of its smoothed quantile."


def _is_inaccurate(result: Any) -> bool:
    """Whether the residuals are within the tolerance, and only `Auto`'s own test failed."""
    within = np.all(np.array([result.stationarity, result.violation]) <= _tolerances(result))
    return bool(within and not result._diagnosis.get("accurate", True))


def _draws(result: Any) -> str:
    draws = int(result._diagnosis.get("draws", 0))
    return f" from {draws:,} draws" if draws else ""


def _explain_zero_slope(result: Any) -> str | None:
    """The likely cause of a failure: a constraint that is a step, violated or blocking the way."""
    status = int(result.status)
    if status not in (Status.STALLED, Status.INFEASIBLE, Status.BUDGET_SPENT):
        return None
    steps = [label for label, is_step in result._diagnosis.get("steps", {}).items() if is_step]
    steps = [label for label in steps if label not in result._diagnosis.get("jumps", ())]
    violated = [
        step for step in steps if any(n.startswith(step) for n, _ in _find_violations(result))
    ]
    if at_fault := violated or (steps if status == Status.STALLED else []):
        return (
            f"{at_fault[0]}: its slope is zero everywhere, as that of a comparison or of rounding "
            "is, so it cannot guide the solver. For g <= 0, give g itself. For a limit on the "
            "rate of g > 0, use Chance(term, at_most=limit) on a term that returns g."
        )
    return None


def _explain_no_room(result: Any) -> str | None:
    """The cause of a stall at which only the rows, which have no tolerance, are amiss."""
    floors = np.maximum(_tolerances(result), result._diagnosis.get("rounding_noise", 0))
    if result.status != Status.STALLED or not np.all(
        [result.stationarity, result.violation] <= floors
    ):
        return None
    for label, value in label_terms("inequality", result.constraints.inequality):
        if label in result._diagnosis.get("working_sets", ()) and value > 0:
            return (
                f"{label}: a row is over its limit by {float(value):.2g}, and no tolerance applies "
                "to at_most=0. In this precision the constraints leave no room inside the limit. "
                "State such rows as an equality, loosen their limit, or use float64 parameters."
            )
    return None


def _explain_budget(result: Any) -> str:
    if _is_inaccurate(result):
        return (
            "The budget ended before the point was shown to be a solution. Its residuals are "
            "within the tolerance, as small units or a saddle would make them. Raise the budget."
        )
    if result._diagnosis.get("out_of_time", False):
        return "max_seconds was reached above the tolerance. Raise it, or loosen tol."
    if result._diagnosis["out_of_iterations"]:
        return "max_iterations was reached above the tolerance. Raise it, or loosen tol."
    if not result.iterations:
        return "max_samples is less than one iteration needs. Raise it, or use smaller batches."
    advice = "max_samples was reached above the tolerance. Raise it, or loosen tol."
    if result._diagnosis["bounded"]:
        advice += " With an Expectation, halving tol takes four times the samples."
    return advice


def _explain_nonfinite(result: Any) -> str:
    terms = [label for label, finite in result._diagnosis["finite"].items() if not finite]
    if not terms:
        return (
            "The iterates reached NaN or infinity, and the last finite point is returned. Use a "
            "smaller step size, or bounds that keep every term defined."
        )
    return (
        f"NaN or infinity in the value or derivative of {', '.join(terms)} at the returned point. "
        "Check the data for NaN and start where every term is defined. A norm or a square root "
        "has no derivative at zero, and a `solve` within a term is NaN where it fails."
    )


def _explain_stall(result: Any) -> str:
    residuals = np.array([result.stationarity, result.violation])
    floors = _ROUNDING_MULTIPLE * np.asarray(result._diagnosis["rounding"])
    floors = np.maximum(floors, result._diagnosis.get("rounding_noise", 0))
    remedy = "Loosen tol or rescale the problem."
    if result._diagnosis.get("precision") == Precision.WIDENED:
        remedy = "Loosen tol, or use float64 parameters."
    is_noise = np.all(residuals <= np.maximum(floors, _tolerances(result)))
    if np.all(residuals <= floors) or (is_noise and not _is_inaccurate(result)):
        return f"The residuals are at the limit of floating-point precision. {remedy}"
    return (
        "No step makes progress. If a term has a kink, see which ones `solve` can find and "
        "verify in the manual (docs/risk.md), or smooth it, as softplus smooths relu. "
        "Otherwise the constraints may be degenerate here, or the precision may be "
        f"exhausted. {remedy}"
    )


def _tolerances(result: Any) -> np.ndarray:
    return np.broadcast_to(np.asarray(result._diagnosis.get("tolerances", result.tol)), 2)


def _find_violations(result: Any) -> list[tuple[str, float]]:
    """The violated constraint entries with their values, worst first."""
    entries = []
    for role, terms in result.constraints._asdict().items():
        for label, term in label_terms(role, terms):
            values = np.asarray(term)
            sizes = np.abs(values) if role == "equality" else np.maximum(values, 0)
            for position in np.argsort(-sizes, axis=None)[:100]:
                index = tuple(map(int, np.unravel_index(position, values.shape)))
                if sizes[index] > 0 and math.isfinite(sizes[index]):
                    entries.append(
                        (label + (str(list(index)) if index else ""), float(values[index]))
                    )
    return sorted(entries, key=lambda entry: -abs(entry[1]))


def _describe_entry(label: str, value: float) -> str:
    return f"{label} = {value:.3g}"
