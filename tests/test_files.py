import pytest

from sivi_numpyro.files import atomic_path, check_writable


def test_success_replaces_the_file_and_keeps_its_mode(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    path.chmod(0o640)
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".csv"
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o640
    assert list(tmp_path.iterdir()) == [path]


def test_an_interruption_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with atomic_path(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


def test_check_writable_names_the_cause(tmp_path):
    data = tmp_path / "data.csv"
    data.write_text("x")
    (tmp_path / "alias.csv").hardlink_to(data)
    check_writable(tmp_path / "fit.nc", keep=[data])
    with pytest.raises(OSError, match="does not exist"):
        check_writable(tmp_path / "absent" / "fit.nc")
    with pytest.raises(OSError, match="is a folder"):
        check_writable(tmp_path)
    with pytest.raises(ValueError, match="would overwrite"):
        check_writable(tmp_path / "alias.csv", keep=[data])
    assert len(list(tmp_path.iterdir())) == 2
