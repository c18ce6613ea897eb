"""The safety layers of `control.safety` as ONNX. The central one's quadratic programme runs in loops."""

import numpy as np

from voltvar.control import safety
from voltvar.control.safety import VoltageModel
from voltvar.export.graph import Value
from voltvar.grid import Feeder, quadratic
from voltvar.grid.quadratic import ACTIVE, FREE, SATURATED
from voltvar.runtime.types import Array


def local_layer(
    feeder: Feeder, device: int, model: VoltageModel, margin_pu: float, proposal: Value, own_pu: Value, previous: Value
) -> Value:
    bus, share = feeder.device_bus[device], float(model.move_margin)
    slope = max(float(model.slope[device, bus]), 1e-9)
    least_pu, most_pu = feeder.min_vm_pu[bus] + margin_pu - own_pu, feeder.max_vm_pu[bus] - margin_pu - own_pu
    least = previous + least_pu / (least_pu > 0).pick(slope * (1 - share), slope * (1 + share))
    most = previous + most_pu / (most_pu > 0).pick(slope * (1 + share), slope * (1 - share))
    corrected = own_pu.known().pick(proposal.at_least(least).at_most(most), proposal)
    return corrected.at_least(feeder.min_q_mvar[device]).at_most(feeder.max_q_mvar[device])


def central_layer(
    feeder: Feeder, model: VoltageModel, margin_pu: float, proposal: Value, vm_pu: Value, previous: Value
) -> Value:
    graph, size, share = proposal.graph, feeder.n_devices, float(model.move_margin)
    min_q, max_q = feeder.min_q_mvar, feeder.max_q_mvar
    room_below, room_above = vm_pu - (feeder.min_vm_pu + margin_pu), (feeder.max_vm_pu - margin_pu) - vm_pu
    pivot, root = previous.at_least(min_q).at_most(max_q), quadratic.inverse_root(model.loss_hessian)

    def breaks(setpoint: Value, slope: Value, doubt: float) -> Value:
        change, spread = (setpoint - previous) @ slope, doubt * (abs(setpoint - previous) @ abs(slope))
        slack = safety.SLACK_PU
        return ((room_below + change - spread < -slack) | (room_above - change - spread < -slack)).any()

    def one_pass(attempt: Value, setpoint: Value, upward: Value) -> list[Value]:
        voltage = vm_pu[feeder.device_bus] + (setpoint - previous) @ (model.slope[:, feeder.device_bus] / 2)
        voltage = voltage - model.mean_state[:size]
        state = voltage.known().pick(voltage, 0).join((previous + setpoint) / 2 - model.mean_state[size:])
        secant = model.slope + (state @ model.slope_by_state.reshape(2 * size, -1)).reshape(size, -1)
        later, standing = attempt > 0, abs(setpoint - pivot) < safety.STANDING_MVAR
        upward = later.pick(standing.pick(1 - upward, (setpoint > pivot).number()), upward)
        lowest, highest = (later & (upward > 0)).pick(pivot, min_q), (later & (upward < 1)).pick(pivot, max_q)
        may_stop = ~later | (attempt > standing.any().pick(2, 1))
        go_on = ~may_stop | breaks(setpoint, secant, share)

        doubt = (share * (2 * upward - 1)).reshape(size, 1) * abs(secant)
        by_bus = (doubt - secant).apply("Transpose").join((secant + doubt).apply("Transpose"))
        room = room_below.join(room_above)
        bounds = highest.join(-lowest, room.known().pick(room + by_bus @ previous, np.inf))
        rows = graph.value(np.vstack([np.eye(size), -np.eye(size)])).join(by_bus)
        moves = (highest - lowest) / np.diag(root)
        price = quadratic.PENALTY * (1e-12 + moves @ moves)
        ceiling = graph.value(np.arange(n_rows := 2 * (size + feeder.n_buses)) < 2 * size).pick(np.inf, price)
        nearest = _dual_active_set(proposal, root, rows, bounds, ceiling, n_rows, go_on)
        return [go_on, go_on.pick(nearest.at_least(lowest).at_most(highest), setpoint), upward]

    unsafe = breaks(proposal, graph.value(model.slope), share + safety.STATE_SHARE)
    return graph.loop(safety.PASSES, unsafe, [proposal, (proposal >= previous).number()], one_pass)[0]


def _dual_active_set(
    start: Value, root: Array, rows: Value, bounds: Value, ceiling: Value, n_rows: int, wanted: Value
) -> Value:
    """As in `grid.quadratic`, but with the pseudo-inverse of the active rows in place of their factors.

    That has a row for every limit, so no array changes its size.
    """
    graph, size, numbers, vectors = start.graph, len(root), np.arange(n_rows, dtype=float), rows @ root

    def worst_row(x: Value, state: Value) -> list[Value]:
        excess = rows @ x - bounds
        error = state.equals(FREE).pick(excess, state.equals(SATURATED).pick(-excess, -np.inf))
        return [error.argmax().number(), error[error.argmax()]]

    def one_step(
        _: Value, x: Value, state: Value, multiplier: Value, inverse: Value, entering: Value, error: Value
    ) -> list[Value]:
        is_entering = entering.equals(numbers)
        sign, vector = (is_entering & state.equals(SATURATED)).any().pick(-1, 1), is_entering.number() @ vectors
        share = inverse @ vector
        for _again in range(2):  # neighbouring buses give almost parallel rows
            share = share + inverse @ (vector - share @ vectors)
        rest = vector - share @ vectors
        square = rest @ rest
        moves = (square > 1e-20 * (vector @ vector)) & (state.equals(ACTIVE).number().sum() < size)

        rate = sign * (is_entering.number() - share)
        room = (rate > 0).pick((ceiling - multiplier) / rate, (rate < 0).pick(-multiplier / rate, np.inf)).at_least(0)
        nearest, whole = (-room).argmax(), moves.pick(error / square, np.inf)
        blocked = room[nearest] < whole
        step = blocked.pick(room[nearest], whole)
        bounded = step.known()
        step = bounded.pick(step, 0)
        x, error = x - moves.pick(sign * step, 0) * (root @ rest), error - moves.pick(step * square, 0)

        is_blocking = nearest.number().equals(numbers) & blocked
        multiplier = is_blocking.pick((rate > 0).pick(ceiling, 0), multiplier + step * rate)
        state = is_blocking.pick((rate > 0).pick(SATURATED, FREE), (is_entering & ~blocked).pick(ACTIVE, state))
        leaves, leaving = (is_blocking & ~is_entering).any(), inverse[nearest]
        without = inverse - (inverse @ leaving / (leaving @ leaving)).reshape(n_rows, 1) * leaving
        without = is_blocking.reshape(n_rows, 1).pick(0, without)
        joined = inverse + (is_entering.number() - share).reshape(n_rows, 1) * (rest / square)
        inverse = leaves.pick(without, blocked.pick(inverse, joined))
        following, its_error = worst_row(x, state)
        go_on = bounded & (leaves | (its_error > quadratic.TOLERANCE))
        return [go_on, x, state, multiplier, inverse, leaves.pick(entering, following), leaves.pick(error, its_error)]

    state = graph.value(np.full(n_rows, float(FREE)))
    entering, error = worst_row(start, state)
    first = [start, state, np.zeros(n_rows), np.zeros((n_rows, size)), entering, error]
    return graph.loop(20 * n_rows, wanted & (error > quadratic.TOLERANCE), first, one_step)[0]
