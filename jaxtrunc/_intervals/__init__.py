"""Confidence intervals. `interval.py` has the public call, which chooses among the rest.

Every end of a likelihood interval is found by `end_search`, which is told the signed root r of the
likelihood ratio at each value that it tries. That needs the maximum with the value held:

- `profile` finds it along `lines` for a parameter of a `Fit`, and `adjustment` corrects r to r*.
- `model_profile` finds it for a `ModelFit`, under a restriction from `model_held`, and
  `model_adjustment` corrects r. `model_intervals` looks up the parameter's name for them.
- `region` needs none. It traces the edge of the likelihood region, along which `function_profile`
  seeks the extremes of a user's function.

`delta_method` gives the Wald interval of a function. `functions` says what such a function sees.
"""
