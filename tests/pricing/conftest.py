import pytest

from tests.cases import TOLERANCES


@pytest.fixture(params=TOLERANCES)
def engine(request):
    return request.param
