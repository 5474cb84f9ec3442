"""Sharded solves in several processes on loopback. The assertions are in sharded_worker.py."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from torch_subeig import distributed

from ..matrices import path


def exit_codes(scenario, ranks, folder):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", "tests.sharded_worker", scenario]
    workers = [
        subprocess.Popen(
            [*command, str(rank), str(ranks), folder / "store"],
            cwd=Path(__file__).parents[2],
            env=environment,
        )
        for rank in range(ranks)
    ]
    try:
        return [worker.wait(240) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.parametrize("ranks", [2, 4])
def test_shards_agree_with_one_process(ranks, tmp_path):
    assert exit_codes("agreement", ranks, tmp_path) == [0] * ranks


def test_shards_agree_on_real_matrices(data, tmp_path):
    assert exit_codes("real_data", 3, tmp_path) == [0] * 3


def test_shards_agree_on_the_stand_in_for_a_gpu(tmp_path):
    assert exit_codes("on_a_gpu", 2, tmp_path) == [0] * 2


def test_bad_input_on_one_rank_raises_on_all(tmp_path):
    assert exit_codes("bad_input", 3, tmp_path) == [0] * 3


def test_a_dead_rank_ends_the_others_with_an_error(tmp_path):
    assert exit_codes("death", 3, tmp_path) == [0] * 3


def test_a_missing_process_group_is_named():
    with pytest.raises(RuntimeError, match="init_process_group"):
        distributed.eigsh(path(9), 2)
