"""Generated and real example networks. Each has boundary vertices in every component."""

from graphpde.datasets.generators import erdos_renyi, l_shape, star
from graphpde.datasets.real import facebook_ego, minnesota
from graphpde.datasets.shipped import sample, sample_path

__all__ = ["erdos_renyi", "facebook_ego", "l_shape", "minnesota", "sample", "sample_path", "star"]
