from contextlib import ExitStack

import pytest

from support.stores import Site


@pytest.fixture
def sites(tmp_path):
    """Makes a real store, in a real folder, for each name."""
    with ExitStack() as stack:

        def make(name):
            site = Site(tmp_path / name, name)
            stack.callback(site.close)
            return site

        yield make
