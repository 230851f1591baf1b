import pytest

from support.folders import Pair


@pytest.fixture
def pair(tmp_path):
    return Pair(tmp_path)
