import math

import pytest

from selfdrive_e2e.backends import OutputBlock
from selfdrive_e2e.manifest import TensorSpec


@pytest.mark.parametrize("value", [math.nan, -math.nan, math.inf, -math.inf])
def test_one_non_finite_number_is_found_wherever_it_lies(value):
    block = OutputBlock({"first": TensorSpec(shape=(1, 3)), "second": TensorSpec(shape=(1, 67, 3))})
    for name, array in block.arrays.items():
        for index in range(array.size):
            array.flat[index] = value
            assert block.non_finite() == [name]
            array.flat[index] = (-1) ** index * 3e38
            assert block.non_finite() == []
