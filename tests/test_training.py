import re
from unittest import mock

import jax
import numpy as np
import pytest
from conftest import finish, start_python
from test_methods import sample

from learn_jax import DivergedError
from learn_jax.cli import shell
from learn_jax.methods import METHODS, Info, build, settings_for
from learn_jax.training import batches, checkpoints, devices, ensemble, lanes, resident, state, step
from learn_jax.training.loop import Watch
from learn_jax.training.replication import Job, runs_of, train_jobs

SMALL = {"epochs": 6, "pretrain_epochs": 2, "batch_size": 64, "experiment_batch_size": 16, "hidden": 8}
# So few iterations leave out the fast path, which is slow to compile.
SMALL |= {"transport_iterations": 3}

pytestmark = pytest.mark.usefixtures("quick_compiler")


def job(seed=0, name="learn", **changes):
    return Job(METHODS[name], settings_for(name, SMALL | changes), seed, sample(200, seed), sample(40, seed + 50))


def flat(networks):
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(networks.ensemble.params)])


def alone(each, watch=None):
    return train_jobs([each], watch or Watch())[0]


def test_the_step_compiles_once_and_the_seed_decides_the_result(compiled):
    own = {"hidden": 7, "transport_iterations": 100}
    first, again = train_jobs([job(**own)] * 2, Watch())[0], alone(job(**own))
    other = alone(job(**own, entropy=500.0, learning_rate=1e-3, epochs=9)._replace(seed=1))
    assert compiled("run_steps") == 1
    assert (flat(first) == flat(again)).all() and (flat(first) != flat(other)).any()
    fast = step.Record(*first.history[0].T).fast_share, step.Record(*other.history[0].T).fast_share
    assert fast[0].tolist() == [0] * 2 + [1] * 6 and not fast[1].any()


@pytest.mark.parametrize("backend, hidden", [("cpu", 6), ("gpu", 8)], ids=["threads", "vmap"])
def test_seeds_and_sweep_points_equal_their_single_runs(backend, hidden, monkeypatch, compiled):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    schedule = {"epochs": 25, "patience": 2, "decay": False, "hidden": hidden}
    jobs = [job(0, **schedule), job(1, learning_rate=0.1, **schedule), job(2, entropy=5.0, balance=0.5, **schedule)]
    together = train_jobs(jobs, Watch())
    assert compiled("run_steps" if backend == "cpu" else "run_epoch") == 1
    monkeypatch.undo()
    assert len({each.history.shape[1] for each in together}) > 1
    for each, networks in zip(jobs, together, strict=True):
        single = alone(each)
        np.testing.assert_allclose(networks.history, single.history, rtol=2e-3, atol=1e-4)
        np.testing.assert_allclose(flat(networks), flat(single), atol=2e-3)


def test_early_stopping_keeps_the_best_epoch():
    own = job(1, epochs=25, patience=2, decay=False, learning_rate=0.1)
    networks = alone(own)
    errors = step.Record(*networks.history[0].T).validation_loss[2:]
    assert len(errors) == errors.argmin() + 3 < 25
    held_out = runs_of(own)[0].validation
    error = np.mean((networks.ensemble.at_own_doses(held_out)[:, 0] - held_out.outcome) ** 2)
    assert error == pytest.approx(errors.min(), rel=1e-4)


def test_each_training_row_is_used_once_an_epoch():
    class Counting(METHODS["drnet"]):
        def loss(self, params, batch, hyper, key):
            return (batch.mask * batch.observational.outcome).sum(), Info(batch.mask)

    own = job(name="drnet")._replace(kind=Counting)
    rows = runs_of(own)[0].train_rows
    assert len(rows) == 150 == 2 * 64 + 22
    np.testing.assert_allclose(3 * alone(own).history[0, :, 0], own.observational.outcome[rows].sum(), rtol=1e-4)


@pytest.mark.parametrize("size", [1, 5])
def test_no_member_of_a_cross_fit_trains_on_its_own_fold_or_cluster(size):
    own = job(grounding=True, folds=3)
    first, second = (s._replace(cluster=np.arange(s.size) // size if size > 1 else None) for s in own[3:5])
    for fold, run in enumerate(runs_of(own._replace(observational=first, experimental=second))):
        assert (
            set(first.folds(3, 0)[run.train_rows])
            == set(second.folds(3, 0)[run.experiment_rows])
            == {0, 1, 2} - {fold}
        )
        held = np.flatnonzero(np.isin(first.outcome, run.validation.outcome))
        assert len(held) + len(run.train_rows) == 200 and not set(held // size) & set(run.train_rows // size)


def test_a_row_is_drawn_as_often_as_its_weight_asks():
    own = job()
    weight = np.where(np.arange(200) < 50, 3.0, 0.5)
    (run,) = runs_of(
        own._replace(observational=own.observational._replace(outcome=np.arange(200.0), weight=weight))
    )
    schedule = batches.make_schedule(own.settings, 150, 40)
    drawn = [
        each.batches.observational.outcome[each.batches.mask > 0] for each, _ in batches.stretches(run, schedule, 0)
    ]
    counts = np.bincount(np.concatenate(drawn).astype(int), minlength=200)[run.train_rows]
    assert np.abs(counts - 150 * weight[run.train_rows] / weight[run.train_rows].sum()).max() < 1


def test_the_budget_follows_the_size_of_the_table():
    schedules = [
        batches.make_schedule(settings_for("learn-grounded", {}), n, 100) for n in (200, 5000, 50_000, 10**6)
    ]
    assert [each.total * each.steps for each in schedules] == [24, 480, 1372, 3 * 3907]
    assert len({(each.batch_size, each.experiment_batch_size) for each in schedules}) == 1


@pytest.mark.parametrize("rate, symptom", [(1e20, "not finite"), (30.0, "validation error")])
def test_a_diverged_fit_says_so(rate, symptom):
    with pytest.raises(DivergedError, match=f"diverged.*{symptom}.*learning_rate"):
        alone(job(name="vcnet", learning_rate=rate))


def test_a_stopped_run_goes_on_to_the_same_result(tmp_path, monkeypatch):
    calls, epoch = [], lanes._epoch

    def counted(*arguments):
        calls.append(arguments[3])
        if len(calls) == 5:
            raise KeyboardInterrupt
        return epoch(*arguments)

    expected = flat(alone(job()))
    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(lanes, "_epoch", counted)
    with pytest.raises(KeyboardInterrupt):
        alone(job(), Watch(checkpoints=tmp_path))
    assert (flat(alone(job(), Watch(checkpoints=tmp_path))) == expected).all()
    assert calls == [0, 1, 2, 3, 4, 4, 5, 6, 7]
    alone(job(1), Watch(checkpoints=tmp_path))
    assert calls[9] == 0


def test_on_a_device_a_stopped_run_goes_on_to_the_same_result_and_a_diverged_one_says_so(tmp_path, monkeypatch):
    calls, run_epoch = [], resident.run_epoch

    def counted(*arguments):
        calls.append(arguments[-1])
        if len(calls) == 5:
            raise KeyboardInterrupt
        return run_epoch(*arguments)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
    expected = alone(own := job(name="vcnet"))
    with pytest.raises(DivergedError, match="not finite"):
        alone(job(name="vcnet", learning_rate=1e20))
    monkeypatch.setattr(resident, "run_epoch", counted)
    with pytest.raises(KeyboardInterrupt):
        alone(own, Watch(checkpoints=tmp_path))
    found = alone(own, Watch(checkpoints=tmp_path))
    assert calls == [0, 1, 2, 3, 4, 4, 5, 6, 7] and (flat(found) == flat(expected)).all()
    np.testing.assert_array_equal(found.history, expected.history)


def test_how_often_the_lanes_meet_changes_nothing(monkeypatch):
    results = []
    for seconds in (0, 1e9):
        monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", seconds)
        results.append(train_jobs([job(0), job(1)], Watch()))
    for one, other in zip(*results, strict=True):
        assert (flat(one) == flat(other)).all()
        np.testing.assert_array_equal(one.history, other.history)


def test_jaxs_64_bit_mode_changes_nothing():
    x, doses = sample(5).covariates, np.full((5, 1), 0.5)
    expected = alone(job()).ensemble.predict(x, doses)
    with jax.enable_x64(True):
        assert (alone(job()).ensemble.predict(x, doses) == expected).all()


def test_the_progress_bar_shows_on_request(capsys):
    alone(job(), Watch(progress=True))
    assert "100%" in capsys.readouterr().err


def test_prediction_compiles_once_for_any_number_of_rows(compiled):
    members = alone(job()).ensemble
    x = sample(2500).covariates
    doses = np.linspace(0, 1, 9)[None]
    whole = members.predict(x, np.repeat(doses, 2500, axis=0))
    np.testing.assert_allclose(members.predict(x, doses), whole, atol=1e-6)
    compiled()
    for rows, count in ((1, 2), (700, 9), (1025, 4)):
        for given in (doses[:, :count], np.repeat(doses[:, :count], rows, axis=0)):
            np.testing.assert_allclose(members.predict(x[:rows], given), whole[:rows, :count], atol=1e-6)
    assert compiled() == 0


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_epoch_exports_for_accelerators_with_no_call_to_the_host(platform, monkeypatch):
    own = job(grounding=True, hidden=9, transport_iterations=100)
    method, runs = build(own.kind, own.settings, (2, 1)), runs_of(own)
    schedule = batches.make_schedule(own.settings, 150, 40)
    states = state.first_states(method, runs)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    held = resident.resident(runs)
    draws = state.stack(
        [resident.draws_of(run, schedule, 0, own) for run, own in zip(runs, held.starts, strict=True)]
    )
    exported = jax.export.export(resident.run_epoch, platforms=[platform])(
        method, schedule, held.tables, held.validation, states, draws, np.int32(0)
    )
    text = exported.mlir_module()
    # One call has all steps of all runs. The only numbers that it takes are the epoch, `pretrain` and `patience`.
    assert (
        exported.platforms == (platform,) and "stablehlo.while" in text and draws.place.shape == (4, schedule.steps)
    )
    assert sum(not exported.in_avals[index].shape for index in exported.module_kept_var_idx) == 3
    assert not re.search("callback|infeed|outfeed|stablehlo.send|stablehlo.recv", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    one, x = state.unstacked(states.best_params)[0], own.observational.covariates
    for doses in (np.ones(4, np.float32), np.ones((1, len(x)), np.float32)):
        text = jax.export.export(ensemble._predict_chunk, platforms=[platform])(method, one, x, doses).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


def test_the_process_that_the_user_named_writes(monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
    monkeypatch.setattr(devices._Owner, "number", None)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(shell.ctypes, "CDLL", mock.Mock())
    for index, process in ((1, 0), (0, 1)):
        monkeypatch.setattr(jax, "process_index", lambda index=index: index)
        shell.join_processes("unused", 2, process)
        assert devices.is_writer() == (process == 0)


CACHE = """
import jax
from learn_jax.cli.shell import use_compilation_cache
use_compilation_cache()
print(jax.config.jax_compilation_cache_max_size, jax.config.jax_persistent_cache_min_compile_time_secs)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.numpy.sin(1.0)
"""


def test_the_cache_is_bounded_unless_the_user_has_set_it(tmp_path):
    cases = {}, {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")}, {"JAX_COMPILATION_CACHE_MAX_SIZE": "-1"}
    printed = [finish(start_python("-c", CACHE, XDG_CACHE_HOME=str(tmp_path), **case)).split() for case in cases]
    assert printed == [[str(2**28), "0.1"], ["-1", "1.0"], ["-1", "0.1"]]
    assert list(tmp_path.glob("learn_jax/programs/*sin*")) and list(tmp_path.glob("own/*sin*"))


SPREAD = """
import sys, jax, numpy as np
from learn_jax.cli.shell import join_processes
out, name, *others = sys.argv[1:]
if others:
    join_processes(others[0], 2, int(others[1]))
sys.path.insert(0, "tests")
from test_training import Watch, flat, job, train_jobs
assert jax.device_count() == 2
seeds = [flat(each) for each in train_jobs([job(seed, name) for seed in range(3 - 2 * bool(others))], Watch())]
np.save(out, [*seeds, flat(train_jobs([job(0, name, data_parallel=True)], Watch())[0])])
"""


@pytest.mark.parametrize("processes, name", [(1, "learn"), (2, "admit")])
def test_runs_on_two_devices_match_those_on_one(processes, name, tmp_path, free_address, quick_compiler):
    if processes == 1:
        started = [start_python("-c", SPREAD, tmp_path / "0", name, JAX_NUM_CPU_DEVICES="2")]
    else:
        started = [start_python("-c", SPREAD, tmp_path / str(k), name, free_address, k) for k in range(2)]
    expected = [flat(alone(job(seed, name))) for seed in ((0, 1, 2, 0) if processes == 1 else (0, 0))]
    for k, process in enumerate(started):
        finish(process)
        np.testing.assert_allclose(np.load(tmp_path / f"{k}.npy"), expected, atol=5e-4)
