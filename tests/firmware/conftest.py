from contextlib import closing

import pytest

from support.uno import FIRMWARE, Uno, build_harness, build_sketch, require_toolchain


@pytest.fixture(scope="session")
def build_folder(tmp_path_factory):
    require_toolchain()
    return tmp_path_factory.mktemp("firmware")


@pytest.fixture(scope="session")
def harness(build_folder):
    return build_harness(build_folder)


@pytest.fixture(scope="session")
def elf(build_folder):
    return build_sketch(FIRMWARE / "loopwright" / "loopwright.ino", build_folder)


@pytest.fixture
def uno(harness, elf):
    with closing(Uno(harness, elf)) as uno:
        yield uno
