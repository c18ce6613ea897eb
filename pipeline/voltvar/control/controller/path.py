"""One decision of a learned controller, from the readings to the commands.

    readings → check → estimate → position → proposal → safety layer → fallback → interlock → commands

This is its one definition. Training, scoring and advice call it with NumPy arrays, and the export calls it with the
tensors of an ONNX graph. Each array has a row for each decision, as `runtime.rows` explains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voltvar.control.controller.check import Findings
from voltvar.control.controller.estimate import Situation
from voltvar.control.controller.fallback import Wanted
from voltvar.control.controller.interlock import Commands
from voltvar.control.controller.memory import FaultMemory, Memory
from voltvar.control.controller.position import Move
from voltvar.control.controller.proposal import Proposal
from voltvar.control.controller.readings import Readings
from voltvar.control.ledger import Ledger
from voltvar.runtime.types import Array


class Path(NamedTuple):
    """The function of each step. `assembly` chooses them once, for a feeder and a checkpoint."""

    check: Callable[[Readings, FaultMemory | None], Findings]
    estimate: Callable[[Readings, Findings], Situation]
    position: Callable[[Readings, Findings, Situation, Ledger | None], Move]
    propose: Callable[[Situation, Array], Proposal]
    safety_layer: Callable[[Situation, Proposal], Array]
    fallback: Callable[[Readings, Findings, Proposal, Array], Wanted]
    interlock: Callable[[Readings, Findings, Move, Wanted, Memory], Commands]


class Decision(NamedTuple):
    setpoint_mvar: Array
    position: Array | None  # of the taps and banks, if the controller moves them
    proposal_mvar: Array  # what the actor wanted
    fell_back: Array  # whether the actor was not in control
    memory: Memory  # for the next decision


@np.errstate(all="ignore")  # a reading may be NaN or infinite
def decide(path: Path, readings: Readings, memory: Memory, noise: Array) -> Decision:
    """Standard normal `noise`, one number for each device, samples the policy. Zeros give its mean."""
    memory = memory.repaired()
    findings = path.check(readings, memory.faults)
    situation = path.estimate(readings, findings)
    move = path.position(readings, findings, situation, memory.ledger)
    proposal = path.propose(move.situation, noise)
    safe_mvar = path.safety_layer(move.situation, proposal)
    wanted = path.fallback(readings, findings, proposal, safe_mvar)
    commands = path.interlock(readings, findings, move, wanted, memory)
    return Decision(
        setpoint_mvar=commands.setpoint_mvar,
        position=commands.position,
        proposal_mvar=proposal.setpoint_mvar,
        fell_back=commands.fell_back,
        memory=commands.memory,
    )
