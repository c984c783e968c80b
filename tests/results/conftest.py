import pytest

from tests.results.examples import HOSTILE, example_results


@pytest.fixture(scope="module")
def results():
    return example_results(HOSTILE)
