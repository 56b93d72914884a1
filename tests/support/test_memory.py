import pytest

import tuflp_gpu as tg
from tuflp_gpu.support import memory


@pytest.mark.parametrize(
    ("text", "size"),
    [("4GB", 4e9), ("500m", 5e8), ("1.5 GiB", 1.5 * 2**30), (4096, 4096), (2e9, 2e9)],
)
def test_sizes(text, size):
    assert memory.parse_size(text) == size


@pytest.mark.parametrize("text", ["", "lots", "-1G", "0", "4 apples"])
def test_bad_sizes(text):
    with pytest.raises(tg.InputError, match="not a memory size"):
        memory.parse_size(text)


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "cgroup/job/step/memory.max": "max",
            "cgroup/job/memory.max": "900",
            "cgroup/job/memory.current": "500",
            "cgroup/job/memory.stat": "anon 400\ninactive_file 70\nactive_file 30",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/not/mounted",
            "cgroup/memory/memory.limit_in_bytes": "900",
            "cgroup/memory/memory.usage_in_bytes": "500",
            "cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100",
        },
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, files):
    for name, text in {"proc/meminfo": "MemAvailable:  8000 kB", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")
    assert memory.available() == 500


def test_a_refusal_gives_the_size_needed():
    with memory.limited_to("1MB"), pytest.raises(tg.InputError, match=r"needs 8 GB.*limit of 1 MB"):
        memory.check_fits(8 * 10**9, "it")
