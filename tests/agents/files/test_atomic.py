import stat

import pytest

from agents.files.atomic import replacing


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("earlier", [0o600, 0o640, 0o666])
def test_a_file_keeps_its_permissions_even_while_it_is_written(tmp_path, earlier):
    path = tmp_path / "agent.madp"
    path.write_bytes(b"old")
    path.chmod(earlier)
    with replacing(path) as file:
        file.write(b"new")
        assert [mode(each) for each in tmp_path.iterdir()] == [earlier, earlier]
    assert path.read_bytes() == b"new" and mode(path) == earlier


def test_a_new_file_gets_the_usual_permissions(tmp_path):
    (tmp_path / "usual").write_bytes(b"")
    with replacing(tmp_path / "new"):
        pass
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")
