"""A controller as ONNX files and a card, and the ways to run those."""

from voltvar.export.runtime import ExportedController, VoltVarController

__all__ = ["ExportedController", "VoltVarController"]
