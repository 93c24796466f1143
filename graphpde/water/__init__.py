"""The bridge to EPANET: its hydraulics as the keywords of a water quality problem."""

from graphpde.water.hydraulics import Hydraulics, hydraulics

__all__ = ["Hydraulics", "hydraulics"]
