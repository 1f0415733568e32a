import pytest

import jaxsync as js


@pytest.fixture
def read(tmp_path):
    def read(contents, *args, **keywords):
        path = tmp_path / "list.txt"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return js.read_network(path, *args, **keywords)

    return read
