"""The cache's limit takes the oldest entries, and none that is in use or not ours."""

import os
import sys
import threading
import time

import pytest

from ehmc_stan.core import cache_limit
from ehmc_stan.core.cache_limit import IN_USE_SECONDS, LIMIT_VARIABLE, mark_used, tidy, trim
from ehmc_stan.core.errors import EhmcError
from ehmc_stan.core.text import MEBIBYTE

SHORT, LONG = "0123456789abcdef", "0123456789abcdef" * 2
# Each entry with its file, from the oldest to the newest.
ENTRIES = {
    f"cmdstan/{LONG}": "model_1",
    f"runtime/{SHORT}-3.so": "",
    f"numba/{SHORT}/{SHORT}": "loop.nbc",
    f"libraries/{LONG}": "a.so",
    f"models/{LONG}": "a.so",
}


def add(entry, name, age):
    (entry / name).parent.mkdir(parents=True, exist_ok=True)
    (entry / name).write_bytes(bytes(MEBIBYTE))
    os.utime(entry, (time.time() - age,) * 2)
    return entry


@pytest.fixture
def entries(tmp_path, monkeypatch):
    monkeypatch.setenv("EHMC_STAN_CACHE", str(tmp_path))
    return [
        add(tmp_path / place, name, (10 - n) * IN_USE_SECONDS)
        for n, (place, name) in enumerate(ENTRIES.items())
    ]


@pytest.mark.parametrize(("limit", "left"), [("", 5), ("inf", 5), ("5", 5), ("3.5", 3), ("0", 0)])
def test_the_oldest_go_until_the_rest_fit(entries, monkeypatch, limit, left):
    monkeypatch.setenv(LIMIT_VARIABLE, limit)
    tidy()
    assert [entry for entry in entries if entry.exists()] == entries[5 - left :]


def test_what_is_in_use_or_not_ours_stays(entries, tmp_path, monkeypatch):
    monkeypatch.setenv(LIMIT_VARIABLE, "0")
    own = [add(tmp_path / place, "", 1e7) for place in ("models/mine.stan", "numba/mine/a", LONG)]
    mark_used(entries[0])
    trim()
    assert [path for path in entries + own if path.exists()] == [entries[0], *own]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows keeps files in use without a lock.")
def test_an_entry_that_is_marked_during_a_trim_stays(entries, tmp_path, monkeypatch):
    monkeypatch.setenv(LIMIT_VARIABLE, "0")
    with cache_limit._locked(tmp_path, exclusive=False):
        (trimmer := threading.Thread(target=trim)).start()
        trimmer.join(0.3)
        assert trimmer.is_alive()
        os.utime(entries[0])
    trimmer.join()
    assert [entry for entry in entries if entry.exists()] == entries[:1]


@pytest.mark.parametrize("limit", ["2 GB", "-1", "nan"])
def test_a_limit_that_is_no_size_is_refused(entries, monkeypatch, limit):
    monkeypatch.setenv(LIMIT_VARIABLE, limit)
    with pytest.raises(EhmcError, match=f"{LIMIT_VARIABLE} must be a number of MiB.*{limit}"):
        tidy()
