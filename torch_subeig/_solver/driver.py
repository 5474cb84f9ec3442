"""The one loop of every solve: step, judge, hand over. Nothing else changes the method."""

from __future__ import annotations

from .._core.method import Iterate
from .._policy.base import Forecast, Policy, Stagnation
from .._policy.rescaling import Outliers, Rescaling, StiffRows
from .._result import Status
from .monitor import Monitor


def drive(policy: Policy, monitor: Monitor, rescaling: Rescaling) -> Status | Outliers | StiffRows:
    """Run the policy's methods until the monitor has a verdict, and then the best iterate; or until
    the problem proves to be badly scaled."""
    choice = policy.first_method()
    while choice.build is not None:
        method, reason, judged = choice.build(), choice.reason, choice.judged
        del choice  # its start would outlive the method's need of it
        outcome = method.begin() or method.steps(monitor.allowance)
        while True:
            monitor.report.history.visit(method.name, reason, outcome)
            if isinstance(outcome, Iterate) and (finding := rescaling.finding(outcome)):
                return finding
            if successor := policy.next_method(method, outcome):
                break
            assert isinstance(outcome, Iterate)
            if judged and (status := monitor.judge(outcome)):
                if status == Status.stagnated:
                    successor = policy.next_method(method, Stagnation(monitor.best))
                if not successor:
                    return status
                monitor.resume()
                break
            if successor := policy.next_method(method, Forecast(method.forecast())):
                break
            outcome = method.steps(monitor.allowance)
        choice = successor
        del method, outcome, successor  # frees the workspace for the successor
    return Status.diverged
