"""The result, its report, failure handling, and whether the report can be believed."""

import copy
import pickle
from collections import Counter

import pytest
import torch

from torch_subeig import ConvergenceError, ConvergenceWarning, Status, eigsh, refine

from .. import planted, side_doors, structured
from ..matrices import close, grid, noisy, path, path_pairs

A, VALUES = grid(30, 31)


def test_the_result_is_a_pair_with_a_report():
    result = eigsh(A, 3, which="LA", method="chebyshev")
    values, vectors = result
    assert values is result.eigenvalues and vectors is result.eigenvectors
    info = result.info
    assert info.status is Status.converged and info.status == "converged"
    assert len(info.history) == info.iterations and torch.equal(
        info.history[-1].residuals, info.residuals
    )
    assert ((values - VALUES[-3:]).abs() <= info.value_bounds).all()
    assert (info.method, info.backend) == ("chebyshev", "cpu")
    assert str(info).startswith("converged after") and len(str(info).splitlines()) == 6
    for clone in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert torch.equal(clone.eigenvectors, vectors) and clone.info.products == info.products


def test_failure_warns_raises_or_is_ignored():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        warned = eigsh(A, 3, max_iter=1)
    assert caught[0].filename == __file__
    with pytest.raises(ConvergenceError) as raised:
        eigsh(A, 3, max_iter=1, on_failure="raise")
    for result in (raised.value.result, eigsh(A, 3, max_iter=1, on_failure="ignore")):
        assert result.info.status == "max_iter" and result.info.iterations == 1
        assert not result.info.converged.any()
        assert torch.equal(result.eigenvalues, warned.eigenvalues)


@pytest.mark.parametrize("method", ["auto", "wy"])
def test_an_exact_but_unproven_start_is_not_called_converged(method):
    X = path_pairs(400, [399, 300])[1]
    info = refine(
        path(400), X, which="largest", max_iter=0, method=method, on_failure="ignore"
    ).info
    assert info.residuals.max() < 1e-13 and not info.converged.any()


def test_the_best_iterate_is_no_worse_than_the_start():
    X = noisy(path_pairs(2000, [1999, 1998])[1], 1e-9)
    start = refine(path(2000), X, max_iter=0, on_failure="ignore").info.residuals.max()
    for steps in (1, 2, 3):
        info = refine(path(2000), X, method="chebyshev", max_iter=steps, on_failure="ignore").info
        assert info.residuals.max() <= 1.01 * start


def test_the_callback_sees_every_step_and_can_stop_the_run():
    seen = []
    result = eigsh(A, 3, callback=lambda info: seen.append(info.iterations))
    assert seen == list(range(1, result.info.iterations + 1))
    stopped = eigsh(A, 3, callback=lambda info: info.iterations == 2).info
    assert (stopped.status, stopped.iterations) == ("stopped", 2)


def test_the_progress_bar_fills(capsys):
    eigsh(A, 3, progress=True)
    captured = capsys.readouterr()
    assert "#" * 30 in captured.err and not captured.out


def test_looser_demands_cost_less():
    full, single, loose = (
        eigsh(A, 3, method="chebyshev", **options)
        for options in ({}, {"dtype": torch.float32}, {"tol": 1e-4})
    )
    assert loose.info.products < single.info.products < full.info.products
    close(single.eigenvectors, full.eigenvectors, 2e-8)


def test_the_history_can_be_plotted():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result = eigsh(A, 3)
    lines = result.plot(figure.subplots()).lines
    assert len(lines) == 4 and lines[0].get_ydata()[-1] == result.info.residuals[0]


@pytest.mark.parametrize(("make", "count"), [(planted.problem, 150), (planted.end_problem, 100)])
def test_the_report_can_be_believed_on_planted_spectra(make, count):
    """A quick subset of ``python -m benchmarks.trust``."""
    counts = Counter()
    for problem in map(make, range(count)):
        counts.update(planted.audit(problem, planted.solve(problem)))
    assert counts["violated"] == counts["wrong"] == 0
    assert max(counts["low"], counts["unconverged"]) < counts["columns"] / 100


@pytest.mark.parametrize("first", [0, 60, 120])
def test_results_and_gradients_can_be_believed_on_structured_problems(first):
    counts = sum((structured.audit(structured.problem(first + i)) for i in range(60)), Counter())
    assert counts["gradients"] > 30
    assert set(counts) <= {"columns", "gradients", "unconverged"}


def test_scattered_pairs_of_an_ill_conditioned_operator_converge():
    problem = planted.problem(1363)
    assert +Counter(planted.audit(problem, planted.solve(problem))) == Counter(columns=5)


@pytest.mark.parametrize("seed", [1345, 51061], ids=["the shift retreats", "no shift will do"])
def test_huge_ties_beside_sigma_leave_no_wrong_pair_called_converged(seed):
    counts = structured.audit(structured.problem(seed))
    assert counts["wrong"] == counts["wrong_gradients"] == 0


@pytest.mark.parametrize("seed", [2021, 421], ids=["a cluster split by stages", "rounded products"])
def test_a_small_operator_that_is_written_out_keeps_its_start_and_honest_errors(seed):
    problem = planted.operator_problem(seed)
    assert {*+Counter(planted.audit(problem, planted.solve(problem)))} == {"columns"}


def test_finished_scattered_pairs_at_repeated_values_are_left_alone():
    problem = planted.problem(2185)
    assert +Counter(planted.audit(problem, planted.solve(problem))) == Counter(columns=8)


@pytest.mark.parametrize("seed", [12, 39, 41, 160, 218, *range(5)])
def test_competing_ends(seed):
    problem = planted.competing_problem(seed)
    counts = planted.audit(problem, planted.solve(problem))
    assert not (counts["wrong"] or counts["violated"] or counts["unconverged"]), problem.label


def test_both_ends_repeated_and_equally_large_converge():
    problem = structured.problem(20410)
    assert problem.model.values[0] == -problem.model.values[-1]
    assert +structured.audit(problem) == {"columns": 1}


@pytest.mark.parametrize("seed", [20203, 20388, 20816])
def test_a_lost_term_is_noticed_where_the_values_weights_barely_differ(seed):
    assert not side_doors.audit_svds(side_doors.svds_problem(seed))["wrong_gradients"]


@pytest.mark.parametrize("door", ["scipy", "graph", "svds"])
def test_the_side_doors(door):
    make, audit = getattr(side_doors, f"{door}_problem"), getattr(side_doors, f"audit_{door}")
    counts = sum(map(audit, map(make, range(50))), Counter())
    assert not any(counts[fault] for fault in ("wrong", "violated", "solvable", "wrong_gradients"))
    assert counts["unconverged"] < counts["columns"] / 4


def test_an_exact_start_behind_more_copies_than_the_block_holds_converges():
    counts = structured.audit(structured.problem(10250398))
    assert counts["columns"] == 4 and not counts["unconverged"] + counts["wrong"]


def test_a_loose_tolerance_does_not_take_a_sigma_inside_the_spectrum_for_its_end():
    assert side_doors.audit_scipy(side_doors.scipy_problem(10200222)) == Counter(columns=2)
