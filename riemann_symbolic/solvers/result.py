"""Where the pickles of earlier releases look for a result's classes."""

from ..results.result import Result, Setup, Status, Step

__all__ = ["Result", "Setup", "Status", "Step"]
