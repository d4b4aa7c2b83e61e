"""Real Dask clusters on loopback and real process pools, and the ways in which they break."""

import os
import pickle
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager

import pytest

import imprel
from imprel.backends.core.budget import Deadline
from support import example, is_gone

distributed = pytest.importorskip("distributed")

TEXT = "extern f(a increasing)\nx ~ pbox(normal([0, 1], 1))\nlimit g = 1 - f(x)"
MC = {"backend": "mc", "samples": 30, "seed": 1}
LOCAL = {"host": "127.0.0.1", "dashboard_address": None}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def process(*words, **options):
    started = subprocess.Popen([sys.executable, *map(str, words)], text=True, **options)
    try:
        yield started
    finally:
        started.kill()
        started.communicate()


def essence(result):
    return result.lower, result.upper, result.calls, result.details


def journalled(path, column="count(*)"):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(f"SELECT {column} FROM runs").fetchone()[0]


def wait_for(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("it never happened")


@pytest.mark.slow
def test_a_dead_worker_and_a_crash_are_blamed_on_no_other_run(client, tmp_path):
    home, mark = os.getpid(), tmp_path / "killed"

    def fragile(a):
        if os.getpid() != home and 1 < a < 1.5 and not mark.exists():
            mark.touch()
            os.kill(os.getppid(), signal.SIGKILL)
        if a > 1.5 and os.getpid() != home:
            os._exit(3)
        return a if a <= 1.5 else float("nan")

    def solve(**where):
        return imprel.parse(TEXT, functions={"f": fragile}).solve(**MC, **where)

    spread, alone = solve(scheduler=client.scheduler.address, journal=tmp_path / "j"), solve()
    assert mark.exists()
    assert essence(spread)[:3] == essence(alone)[:3]
    failed = [[run["inputs"] for run in x.details["runs"]["failures"]] for x in (spread, alone)]
    assert failed[0] == failed[1] != []
    assert solve(journal=tmp_path / "j").details["runs"]["new"] == 0


@pytest.mark.parametrize("backend", ["mc", "qmc"])
@pytest.mark.slow
def test_sampling_survives_a_killed_worker(client, backend):
    client.wait_for_workers(2)
    victims = [next(iter(client.run(os.getpid).values()))]
    model, options = example("parabola_free"), {"samples": 400_000, "seed": 1}

    def kill_one(_progress):
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)

    request = model._recipe.request("solve", None, backend, {"executor": client, **options})
    spread = request.reporting_to(kill_one).bounds()
    assert not victims
    alone = model._recipe.request("solve", None, backend, {"workers": 1, **options}).bounds()
    assert essence(spread) == essence(alone)


def test_a_stop_ends_the_programs(client, tmp_path):
    client.wait_for_workers(2)
    script = f"echo $$ >> {tmp_path}/started; exec sleep 600 # {{{{a}}}}"
    model = imprel.parse(
        TEXT.replace(")\n", f') = command(("sh", "-c", "{script}"))\n', 1), trust=True
    )

    def interrupt():
        wait_for((tmp_path / "started").exists)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt).start()
    result = model.solve(executor=client, journal=tmp_path / "j", **MC)
    assert result.details["interrupted"]
    assert all(map(is_gone, (tmp_path / "started").read_text().split()))
    assert journalled(tmp_path / "j") == 0


def test_a_deadline_travels_as_the_time_left():
    ahead = "import pickle, sys, time; now = time.time; time.time = lambda: now() + 9e4\n"
    ahead += "print(pickle.loads(sys.stdin.buffer.read()).at - time.time())"
    left = subprocess.check_output(
        [sys.executable, "-c", ahead], input=pickle.dumps(Deadline.after(500))
    )
    assert 400 < float(left) <= 500


@pytest.mark.parametrize("limit", [{"wait": 0.5}, {"max_seconds": 0.5}])
def test_no_worker_or_one_without_imprel(limit):
    models = imprel.parse(TEXT, functions={"f": abs}), example("toy_free")
    with distributed.LocalCluster(n_workers=0, **LOCAL) as cluster:
        address = cluster.scheduler_address
        for model in models:
            with pytest.raises(imprel.RunError, match="no workers"):
                model.solve(scheduler=address, **MC, **limit)
        if "wait" not in limit:
            return
        bare = "import sys; sys.modules['imprel'] = None\n"
        bare += "from distributed.cli.dask_worker import main; main()"
        flags = "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"
        with process("-c", bare, address, *flags, stderr=subprocess.DEVNULL):
            wait_for(lambda: cluster.scheduler.workers)
            for model in models:
                with pytest.raises(imprel.RunError, match=r"cannot load it.*imprel"):
                    model.solve(scheduler=address, **MC)


@pytest.mark.slow
def test_workers_that_keep_dying_blame_no_run(tmp_path):
    def deadly(a):
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(60)

    options = {"n_workers": 1, "scheduler_kwargs": {"allowed_failures": 0}, "silence_logs": 60}
    with (
        distributed.LocalCluster(threads_per_worker=1, **options, **LOCAL) as cluster,
        pytest.raises(imprel.RunError, match="keep dying"),
    ):
        where = {"scheduler": cluster.scheduler_address, "workers": 1, "wait": 60}
        imprel.parse(TEXT, functions={"f": deadly}).solve(journal=tmp_path / "j", **MC, **where)
    assert journalled(tmp_path / "j") == 0


def slow_model(folder):
    """Each run marks its end, and the sixth never has one."""
    (folder / "s.py").write_text(
        "import os, time\ndef f(a):\n"
        f"    ended = {str(folder / 'ended')!r}\n"
        "    if os.path.exists(ended) and os.path.getsize(ended) >= 5:\n"
        "        open(ended + '.stuck', 'w').write(str(os.getpid()))\n        time.sleep(600)\n"
        "    time.sleep(0.1)\n    open(ended, 'a').write('.')\n    return a"
    )
    (folder / "m.rel").write_text(TEXT.replace(")\n", ') = python("s.py:f")\n', 1))
    return folder / "m.rel", folder / "ended.stuck"


@pytest.mark.slow
def test_a_lost_scheduler_is_a_sentence_and_loses_no_run(tmp_path):
    model, stuck = slow_model(tmp_path)
    serve = "import distributed, time\n"
    serve += (
        f"cluster = distributed.LocalCluster(1, 1, processes=False, protocol='tcp', **{LOCAL})\n"
    )
    serve += "print(cluster.scheduler_address, flush=True); time.sleep(600)"
    with process("-c", serve, stdout=subprocess.PIPE) as cluster:
        flags = "--trust", "-b", "mc", "--samples", 30, "--workers", 1, "--journal", tmp_path / "j"
        flags += "--scheduler", cluster.stdout.readline().strip()
        with process("-m", "imprel", "solve", model, *flags, stderr=subprocess.PIPE) as solving:
            wait_for(lambda: stuck.exists() and stuck.read_text())
            cluster.kill()
            said = solving.communicate(timeout=60)[1]
    assert (solving.returncode, said.count("\n")) == (1, 1), said
    assert "scheduler" in said
    assert journalled(tmp_path / "j", "count(value)") == 5
    assert is_gone(stuck.read_text())


INTERRUPTED = """
import concurrent.futures, multiprocessing, runpy, sys, imprel
if __name__ == "__main__":
    folder, method = sys.argv[1:]
    model = imprel.load(folder + "/m.rel", functions={"f": runpy.run_path(folder + "/s.py")["f"]})
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        result = model.solve("mc", samples=30, executor=pool, workers=1, journal=folder + "/j")
    runs = result.details["runs"]
    print(result.details["interrupted"], runs["new"], runs["failed"])
"""


@pytest.mark.parametrize("method", ["spawn", "fork"])
@pytest.mark.slow
def test_ctrl_c_with_a_process_pool_gives_the_result(tmp_path, method):
    _, stuck = slow_model(tmp_path)
    (tmp_path / "main.py").write_text(INTERRUPTED)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "start_new_session": True}
    with process(tmp_path / "main.py", tmp_path, method, **options) as solving:
        wait_for(stuck.exists)
        # As a terminal does, it goes to the whole group.
        os.killpg(solving.pid, signal.SIGINT)
        assert solving.communicate(timeout=60)[0] == "True 5 0\n"
    assert journalled(tmp_path / "j") == 5


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["client", "None"])
def test_a_solver_gets_the_users_thread_limits_and_not_those_of_dask(tmp_path, executor):
    provider = 'command(("sh", "-c", "env > ' + str(tmp_path / "seen") + '; echo {{a}}"))'
    (tmp_path / "m.rel").write_text(TEXT.replace(")\n", f") = {provider}\n", 1))
    (tmp_path / "main.py").write_text(
        "import distributed, imprel\nif __name__ == '__main__':\n"
        f"    with distributed.Client(n_workers=1, **{LOCAL}) as client:\n"
        f"        imprel.load('m.rel', trust=True).solve('mc', samples=1, executor={executor})"
    )
    own = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    own["MKL_NUM_THREADS"] = "3"
    subprocess.run([sys.executable, "main.py"], cwd=tmp_path, env=own, check=True)
    seen = (tmp_path / "seen").read_text().splitlines()
    assert [each for each in seen if "_NUM_THREADS" in each] == ["MKL_NUM_THREADS=3"]


@pytest.mark.slow
def test_vectors_and_diverged_runs_travel(client):
    text = """extern f(x[1..2]) -> u[1..2] = python(vectorised=true)
    x[1..2] ~ normal(0, 1)
    u = f(x)
    limit g = if(defined(u), 1 - u[1], -1)"""

    def swapped(x):
        if (x[:, 0] > 1).any():
            raise RuntimeError("no convergence")
        return x[:, ::-1]

    spread = imprel.parse(text, functions={"f": swapped}).solve(**MC, executor=client, workers=2)
    formula = imprel.parse("x[1..2] ~ normal(0, 1)\nlimit g = 1 - max(x)").solve(**MC)
    assert spread.details["runs"]["failed"] > 0
    assert spread.lower.value == spread.upper.value == formula.upper.value
