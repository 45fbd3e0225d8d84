import pytest

from support.web import serving, started_instance, write_plant


@pytest.fixture(scope="module")
def instance(tmp_path_factory):
    with started_instance(write_plant(tmp_path_factory.mktemp("web"))) as running:
        yield running


@pytest.fixture(scope="module")
def web(instance):
    with serving(instance) as client:
        yield client
