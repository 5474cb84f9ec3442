"""The one loop of every solve: step, judge, hand over. Nothing else changes the method."""

from __future__ import annotations

from .._core.method import Iterate
from .._policy.base import Policy
from .._result import Status
from .monitor import Monitor


def drive(policy: Policy, monitor: Monitor) -> Status:
    """Run the policy's methods until the monitor has a verdict. It keeps the best iterate."""
    choice = policy.first()
    while choice.build is not None:
        method, reason, judged = choice.build(), choice.reason, choice.judged
        del choice  # its start would outlive the method's need of it
        outcome = method.begin() or method.steps(monitor.allowance)
        while True:
            monitor.report.history.visit(method.name, reason, outcome)
            if successor := policy.review(method, outcome):
                break
            assert isinstance(outcome, Iterate)
            if judged and (status := monitor.judge(outcome)):
                if status != Status.stagnated or not (successor := policy.rescue(monitor.best)):
                    return status
                monitor.resume()
                break
            if successor := policy.cheaper(method, method.forecast()):
                break
            outcome = method.steps(monitor.allowance)
        choice = successor
        del method, outcome, successor  # frees the workspace for the successor
    return Status.diverged
