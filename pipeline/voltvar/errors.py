"""The errors that voltvar reports in one message, without a traceback."""

__all__ = ["GateError", "InputError", "PowerFlowError", "TrainingError", "VoltvarError"]


class VoltvarError(Exception):
    """The root of voltvar's errors."""

    exit_status = 1


class InputError(VoltvarError):
    """A parameter, argument or file is refused."""

    exit_status = 2


class PowerFlowError(VoltvarError):
    """A power flow did not converge, or disagrees with pandapower."""


class TrainingError(VoltvarError):
    """Training produced a value that is not finite."""


class GateError(VoltvarError):
    """A checkpoint is not good enough to be promoted."""
