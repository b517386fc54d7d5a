"""The same programmes for CasADi, on `SX` expressions and to jaxpen's tolerance.

Each function gives a call that solves. Loops are CasADi's own, so that Python costs it nothing.
"""

import casadi as ca
import numpy as np

from examples import loaded_plate, lunar_landing
from experiments import control_problems as cp
from experiments.jobs import cart_rates

SOLVERS = ("ipopt", "fatrop")
_WARM = {
    "ipopt": {
        "mu_init": 1e-5,
        "warm_start_init_point": "yes",
        "warm_start_bound_push": 1e-6,
        "warm_start_mult_bound_push": 1e-6,
    },
    "fatrop": {"mu_init": 1e-5, "bound_push": 1e-5},
}


def _make_solver(name, programme, **settings):
    options = {"print_time": False, name: {"print_level": 0, "tol": 1e-6, **settings}}
    if name == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * programme["g"].numel()}
    else:
        options[name]["sb"] = "yes"
    return ca.nlpsol("solver", name, programme, options)


def swing_up(name, intervals, positions):
    """Fatrop needs explicit stages, so there the next knot is also a control of this one."""
    position, step = ca.SX.sym("position"), cp.SWING_SECONDS / intervals
    knots, upright = ca.SX.sym("knots", 5, intervals + 1), ca.vertcat(position, np.pi, 0, 0, 0)
    most = np.array([cp.TRACK, np.inf, np.inf, np.inf, cp.MOST_FORCE])

    def defect(here, there):
        rates = (cart_rates(knot[:4], knot[4], ops=ca, stack=ca.vcat) for knot in (here, there))
        return there[:4] - here[:4] - step * sum(rates) / 2

    variables, rows = [(knots[:, 0], most, 0)], []
    for k in range(intervals):
        there, share = knots[:, k + 1], (k + 1) / intervals
        if name == "fatrop":
            there = ca.SX.sym("next", 5)
            variables.append((there, np.full(5, np.inf), share))
            rows.append(knots[:, k + 1] - there)
        variables.append((knots[:, k + 1], most, share))
        rows += [defect(knots[:, k], there), *([] if k else [knots[:4, 0]])]
    symbols, limits, shares = zip(*variables, strict=True)
    effort = step * (ca.sumsqr(knots[4, 1:]) + ca.sumsqr(knots[4, :-1])) / 2
    rows = ca.vcat([*rows, knots[:4, -1] - upright[:4]])
    solver = _make_solver(name, {"x": ca.vcat(symbols), "p": position, "f": effort, "g": rows})
    line = ca.Function("line", [position], [ca.vcat([share * upright for share in shares])])
    limits, given = np.concatenate(limits), ca.MX.sym("position")
    found = solver(x0=line(given), p=given, lbx=-limits, ubx=limits, lbg=0, ubg=0)
    each = ca.Function("one", [given], [found["f"]]).map(len(positions))
    return lambda: each(positions).full().ravel()


def close_loop(name):
    """Each plan starts from the last one and its multipliers, shifted, under a low barrier."""
    now, forces = ca.SX.sym("now", 2), ca.SX.sym("forces", cp.HORIZON)
    states = ca.SX.sym("states", 2, cp.HORIZON + 1)
    rows = [
        states[:, k + 1] - cp.move_oscillator(states[:, k], forces[k], ca.vcat)
        for k in range(cp.HORIZON)
    ]
    programme = {
        "x": ca.vertcat(ca.vec(ca.vertcat(states[:, :-1], forces.T)), states[:, -1]),
        "p": now,
        "f": ca.sumsqr(states[:, 1:]) + 0.5 * ca.sumsqr(forces),
        "g": ca.vcat([rows[0], states[:, 0] - now, *rows[1:]]),
    }
    solver, size = _make_solver(name, programme, **_WARM[name]), 3 * cp.HORIZON + 2
    lower = np.resize([cp.LEAST_SPEED, -np.inf, -1], size)
    lower[0], upper = -np.inf, np.resize([np.inf, np.inf, 1], size)

    def shift(vector):
        return ca.vertcat(vector[3:], vector[-3:])

    lengths = 2, size, size, 2 * cp.HORIZON + 2
    carry = state, plan, on_bounds, on_rows = [ca.MX.sym("carry", n) for n in lengths]
    found = solver(
        x0=plan, p=state, lbx=lower, ubx=upper, lbg=0, ubg=0, lam_x0=on_bounds, lam_g0=on_rows
    )
    plant = ca.Function("plant", [now, forces[0]], [cp.move_oscillator(now, forces[0], ca.vcat)])
    moved = plant(state, force := found["x"][2])
    after = [moved, shift(found["x"]), shift(found["lam_x"]), found["lam_g"]]
    step = ca.Function("step", carry, [*after, ca.sumsqr(moved) + 0.1 * force**2])
    loop = step.mapaccum("loop", cp.LOOP_STEPS, len(carry))
    return lambda: loop([0, 1], *map(np.zeros, lengths[1:]))[-1].full().sum()


def depots(scenarios):
    """The extensive form, with every scenario's shipments as variables, for IPOPT."""
    capacities, loads = ca.SX.sym("capacities", 3), ca.SX.sym("loads", *cp.FREIGHT.shape)
    demand, all_loads = ca.SX.sym("demand", 4), ca.SX.sym("all", cp.FREIGHT.size, scenarios)
    cost = ca.dot(cp.BUILDING, capacities) + ca.dot(cp.FREIGHT, loads) + 0.05 * ca.sumsqr(loads)
    outputs = cost + 2 * ca.sumsqr(demand - ca.sum1(loads).T), ca.sum2(loads) - capacities
    scenario = ca.Function("scenario", [capacities, ca.vec(loads), demand], list(outputs))
    costs, excess = scenario.map(scenarios)(capacities, all_loads, cp.draw_demands(scenarios).T)
    x = ca.vertcat(capacities, ca.vec(all_loads))
    solver = _make_solver("ipopt", {"x": x, "f": ca.sum2(costs), "g": ca.vec(excess)})
    is_first = np.arange(x.numel()) < 3
    return lambda: float(solver(x0=1 + 9 * is_first, lbx=1.0 * is_first, ubg=0)["f"]) / scenarios


def _report_ipopt(programme, **arguments):
    """A call that gives IPOPT's success, objective and iterations, with `g` held at zero."""
    solver = _make_solver("ipopt", programme)

    def call():
        objective = float(solver(lbg=0, ubg=0, **arguments)["f"])
        return solver.stats()["success"], objective, solver.stats()["iter_count"]

    return call


def land(knots):
    """Scaled by hand, and with the final time as a state so that no column is dense."""
    first = lunar_landing.FIRST
    units = np.array([1e3, 1e3, 1e2, 1e2, 1e3, 1e4, 1, 1e2])

    def rates(knot):
        push, tilt = knot[5] / knot[4], knot[6]
        speeding = push * ca.sin(tilt), push * ca.cos(tilt) - lunar_landing.GRAVITY
        return ca.vertcat(knot[2:4], *speeding, -knot[5] / lunar_landing.EXHAUST_SPEED)

    pair = here, there = ca.SX.sym("here", 8), ca.SX.sym("there", 8)
    moved = here[7] / (knots - 1) * (rates(here) + rates(there)) / 2
    rows = ca.vertcat((there[:5] - here[:5] - moved) / units[:5], (there[7] - here[7]) / units[7])
    defects = ca.Function("defect", pair, [rows]).map(knots - 1)
    scaled = ca.SX.sym("knots", 8, knots)
    path = ca.diag(units) @ scaled
    ends = scaled[:5, 0] - first / units[:5], scaled[:4, -1]
    rows = ca.vertcat(ca.vec(defects(path[:, :-1], path[:, 1:])), *ends)
    lower = [-np.inf, 0, -np.inf, -np.inf, 7000, 4500, -1.5, 10]
    upper = [*[np.inf] * 5, 45_000, 1.5, 400]
    line = np.linspace([*first, 20_000, 0, 100], [0, 0, 0, 0, 8000, 20_000, 0, 100], knots)
    return _report_ipopt(
        {"x": ca.vec(scaled), "f": first[4] - path[4, -1], "g": rows},
        x0=(line / units).ravel(),
        lbx=np.tile(lower / units, knots),
        ubx=np.tile(upper / units, knots),
    )


def heat_plate(side):
    y, u = (ca.SX.sym(name, side, side) for name in ("temperature", "heating"))
    edged = ca.SX(side + 2, side + 2)
    edged[1:-1, 1:-1] = y
    around = edged[:-2, 1:-1] + edged[2:, 1:-1] + edged[1:-1, :-2] + edged[1:-1, 2:]
    balance = 4 * y - around + (y**3 - u) / (side + 1) ** 2
    cost = (ca.sumsqr(y - loaded_plate.target(side)) + 1e-4 * ca.sumsqr(u)) / 2
    return _report_ipopt(
        {"x": ca.veccat(y, u), "f": cost, "g": ca.vec(balance)},
        lbx=np.repeat([-np.inf, -30], side**2),
        ubx=np.repeat([0.4, 30], side**2),
    )
