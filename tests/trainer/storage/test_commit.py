import subprocess

from selfdrive_e2e.trainer.storage.commit import STAMP, source_commit


def test_the_commit_is_the_source_s_own_and_is_marked_when_edited(tmp_path):
    def git(*arguments):
        identity = ["-c", "user.name=a", "-c", "user.email=a@example.com", "-c", "commit.gpgsign=false"]
        return subprocess.check_output(["git", *identity, *arguments], cwd=tmp_path, text=True).strip()

    (tmp_path / "source.py").write_text("1")
    git("init"), git("add", "."), git("commit", "-m", "First")
    installed = tmp_path / "venv" / "selfdrive_e2e"
    (installed / STAMP).parent.mkdir(parents=True)
    assert source_commit(tmp_path) == git("rev-parse", "HEAD")
    assert source_commit(installed) is None
    (tmp_path / "source.py").write_text("2")
    assert source_commit(tmp_path) == git("rev-parse", "HEAD") + "-dirty"
    (installed / STAMP).write_text("abc\n")
    assert source_commit(installed) == "abc"
