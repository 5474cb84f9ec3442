"""One problem from start to report: run a method, judge its steps, describe the outcome."""
