"""The command's cache of compiled programs."""

import contextlib
import errno
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from regenjax.cli import cache, program_store
from regenjax.cli.main import main
from regenjax.cli.program_store import ProgramStore

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the command keeps programs, for a user with no cache of their own."""
    for name in ("JAX_COMPILATION_CACHE_DIR", "REGENJAX_NO_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "regenjax"
    jax.config.update("jax_compilation_cache_dir", before)


def is_reused(factor=3.0):
    """Run a program that this process has not compiled. Did it come from the disk?"""
    events = []

    def note(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(note)
    try:
        with cache.keeping_programs(True):
            found = jax.jit(lambda x: x * factor + 1)(np.arange(3.0))
    finally:
        jax.monitoring.unregister_event_listener(note)
    assert found.tolist() == [1, factor + 1, 2 * factor + 1]
    return "/jax/compilation_cache/cache_hits" in events


def test_a_program_is_reused_and_the_settings_are_put_back(folder):
    before = dict(jax.config.values)
    assert [is_reused(), is_reused(), is_reused(4.0)] == [False, True, False]
    assert dict(jax.config.values) == before
    jax.jit(lambda x: x * 5)(np.arange(3.0))
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[:-9],
        lambda whole: np.random.default_rng(0).bytes(len(whole)),
        lambda whole: whole[:-200] + bytes([whole[-200] ^ 4]) + whole[-199:],
    ],
    ids=["empty", "truncated", "garbage", "one bit"],
)
def test_a_damaged_entry_heals_quietly(folder, capfd, damage):
    is_reused()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_reused(), is_reused()] == [False, True]
    assert capfd.readouterr() == ("", "")


def test_no_changed_byte_is_served(folder):
    (store := ProgramStore(folder)).put("key", b"program")
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    assert store.get("key") == b"program"
    for at in range(len(whole)):
        entry.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert store.get("key") is None


def test_an_entry_under_anothers_name_is_not_run(folder):
    is_reused(3.0), is_reused(4.0)
    first, second = folder.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert not is_reused(3.0)


def test_a_whole_entry_that_jax_cannot_load_heals_quietly(folder, monkeypatch):
    put = ProgramStore.put
    with monkeypatch.context() as patch:
        patch.setattr(ProgramStore, "put", lambda self, key, value: put(self, key, b"nonsense"))
        is_reused()
    assert [is_reused(), is_reused()] == [False, True]


def failing(code):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_read_only_cache_is_still_read(folder, monkeypatch):
    is_reused()
    monkeypatch.setattr(tempfile, "mkstemp", failing(errno.EROFS))
    monkeypatch.setattr(os, "utime", failing(errno.EROFS))
    assert [is_reused(), is_reused(4.0), is_reused(4.0)] == [True, False, False]


@posix
def test_a_write_that_runs_out_of_room_leaves_nothing(folder):
    import resource

    store, limits = ProgramStore(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        store.put("key", bytes(2000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.write_text("in the way")
    assert [is_reused(), is_reused()] == [False, False]
    assert folder.read_text() == "in the way"


def test_a_user_with_no_home_has_no_cache(folder, monkeypatch):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(Path, "home", homeless)
    assert [is_reused(), is_reused()] == [False, False]


@posix
@pytest.mark.parametrize("exposure", ["folder", "entry", "owner"])
def test_what_others_could_have_written_is_not_run(folder, monkeypatch, exposure):
    assert [is_reused(), is_reused()] == [False, True]
    (entry,) = folder.iterdir()
    if exposure == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if exposure == "folder" else entry).chmod(0o770)
    assert not is_reused()


@posix
def test_a_generous_umask_exposes_nothing(folder):
    before = os.umask(0)
    try:
        assert [is_reused(), is_reused()] == [False, True]
    finally:
        os.umask(before)


def test_each_processor_has_its_own_programs(folder, monkeypatch):
    is_reused()
    with monkeypatch.context() as patch:
        patch.setattr(program_store, "machine", lambda: "another")
        assert [is_reused(), is_reused()] == [False, True]
    assert is_reused()


def test_the_least_recently_used_go_first_and_other_files_stay(folder):
    store = ProgramStore(folder, most_bytes=3500)
    (folder / "notes.txt").write_bytes(bytes(9000))
    (leftover := folder / "partial-1.program").write_bytes(bytes(1000))
    os.utime(leftover, (0, 0))
    for age, key in enumerate("abcd", 1):
        store.put(key, bytes(1000))
        os.utime(store._entry(key), (age, age))
    store.get("a")
    store.put("too large", bytes(4000))
    store.trim()
    assert [key for key in ("a", "b", "c", "d", "too large") if store.get(key)] == ["a", "c", "d"]
    assert (leftover.exists(), (folder / "notes.txt").exists()) == (False, True)


def test_the_bound_holds_when_a_command_ends(folder):
    ProgramStore(folder)
    with open(old := folder / "old.program", "wb") as file:
        file.truncate(program_store.MOST_BYTES)
    os.utime(old, (0, 0))
    assert [is_reused(), old.exists(), is_reused()] == [False, False, True]


def test_stores_that_share_a_folder_never_see_a_torn_entry(folder):
    programs = [bytes([n]) * 100_000 for n in range(4)]

    def work(program):
        store, seen = ProgramStore(folder), []
        for _ in range(30):
            store.put("key", program)
            seen.append(store.get("key"))
            store.trim()
        return seen

    with ThreadPoolExecutor(4) as pool:
        assert {x for seen in pool.map(work, programs) for x in seen} <= set(programs)


@pytest.mark.parametrize(
    ("flags", "variables", "used"),
    [
        ([], {}, True),
        ([], {"REGENJAX_NO_CACHE": "0"}, True),
        (["--no-cache"], {}, False),
        ([], {"REGENJAX_NO_CACHE": "1"}, False),
        ([], {"JAX_COMPILATION_CACHE_DIR": "mine"}, False),
    ],
)
def test_the_ways_to_turn_it_off(folder, monkeypatch, capsys, flags, variables, used):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert main(["estimate", "example:ruin", "--cycles", "1000", *flags]) == 0
    assert folder.exists() == used


@pytest.mark.parametrize(
    ("system", "variables", "expected"),
    [
        ("linux", {}, "/home/me/.cache/regenjax"),
        ("linux", {"XDG_CACHE_HOME": "relative"}, "/home/me/.cache/regenjax"),
        ("darwin", {}, "/home/me/Library/Caches/regenjax"),
        ("darwin", {"XDG_CACHE_HOME": "/fast"}, "/fast/regenjax"),
        ("win32", {"LOCALAPPDATA": "/local"}, "/local/regenjax/Cache"),
    ],
)
@posix
def test_the_folder_is_the_platforms(monkeypatch, system, variables, expected):
    monkeypatch.setattr(os, "environ", {"HOME": "/home/me"} | variables)
    monkeypatch.setattr(sys, "platform", system)
    assert cache.cache_folder() == Path(expected)


COUNTING = """
import sys, jax
from regenjax.cli.main import main
from regenjax.runner import devices
devices.core_count = lambda: 2  # so that a study is sharded, on any machine
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
assert main(sys.argv[1:]) == 0
print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""


@contextlib.contextmanager
def started(command):
    line = [sys.executable, "-c", COUNTING, *command.split(), "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        yield run


def findings(run):
    """What a command found, how many programs it needed, and how many of them it reused."""
    out, err = run.communicate()
    assert (run.returncode, err) == (0, "")
    report, counts = out.rstrip().rsplit("\n", 1)
    found = json.loads(report)
    return found.get("scores") or found["cdf"], *map(int, counts.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "estimate example:gg1",
        "study example:mm1 --replications 8 --method split --no-coverage --chunk 2",
    ],
)
def test_a_second_command_compiles_nothing(folder, command):
    with started(command) as one, started(command) as other:
        first, together = findings(one), findings(other)
    with started(command) as run:
        second, needed, reused = findings(run)
    assert first[0] == together[0] == second
    assert needed == reused > 0


@pytest.mark.slow
def test_the_users_own_cache_is_used_unless_turned_off(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(own := tmp_path / "own"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for flags, kept in (["--no-cache"], False), ([], True):
        line = [
            sys.executable,
            "-m",
            "regenjax",
            "estimate",
            "example:ruin",
            "--cycles",
            "1000",
            *flags,
        ]
        subprocess.run(line, check=True, capture_output=True)
        assert (any(own.glob("*")), folder.exists()) == (kept, False)
