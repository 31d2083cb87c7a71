import os
import time

from tests.etl.dumps import fixes_text, write


def test_show_and_prune(caci, tmp_path):
    def prepare(name):
        return caci("prepare", "taxi", name, "--out", "out", "--cache", "cache").err

    def cache(*arguments, status=0):
        return caci("cache", *arguments, "--cache", "cache", status=status)

    assert "0 entries" in cache().out
    for name in ("old.csv", "used.csv"):
        prepare(write(tmp_path / name, fixes_text()))
    theirs = [write(tmp_path / "cache" / name, "mine") for name in ("notes.txt", f"workers/{'a' * 24}/notes.txt")]
    for path in (tmp_path / "cache").rglob("*"):
        os.utime(path, (time.time() - 40 * 86_400,) * 2)
    prepare("used.csv")
    assert "last used 0 to 40 days ago" in cache().out
    assert "Deleted 0 entries" in cache("prune", "--older-than", "50d").out
    assert "Deleted 0 entries" in cache("prune", "--max-size", "1GB").out
    assert ": 1 entries" in cache("prune").out
    assert "used within the hour" in cache("prune", "--max-size", "1KB").err
    assert "Reused" in prepare("used.csv")
    assert "Reused" not in prepare("old.csv")
    assert ": 0 entries" in cache("prune", "--older-than", "0s").out
    assert all(path.read_text() == "mine" for path in theirs)
    assert "--older-than soon" in cache("prune", "--older-than", "soon", status=2).err
