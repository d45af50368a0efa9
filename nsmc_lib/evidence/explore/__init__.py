"""The heuristics that make a `Design`. They set the cost and the error, but never the mean.

    settings    Every number that trades calls against accuracy. Change one here.
    stages      `explore`: the stages in order. Start reading here.
    findings    What the stages are given, and what they have found so far
    from_start  The first stage, if there is a start. `start_mixture` fits its draws.
    planning    The last stage, which freezes the findings into a Design
    breadth     Whether the search was wide enough for this posterior

The other files are the stages' tools: `survey`; `modes`, with `roughness` and `hessian`; `pilot`,
with `tuning` and `ridges`; and `fitting`, with `rounds`, `components` and `tails`.
"""
