"""One replicate of Appendix C's experiment."""

from collections.abc import Sequence

import numpy as np

from nsmc_lib.problems.weight_choice import IdealRun
from nsmc_lib.samplers.nested_sampling import WEIGHTINGS


def weigh_ideal_run(
    rng: np.random.Generator,
    n_particles: int,
    n_iterations: int,
    times: Sequence[int],
    widths: Sequence[float],
) -> dict[str, np.ndarray]:
    """-log p_t at `times` (from 1), and by weighting the log Z for each v in `widths`."""
    run = IdealRun(rng, n_particles, n_iterations)
    log_evidences = {name: run.log_evidence(np.array(widths), name) for name in WEIGHTINGS}
    return {"depth": run.depths[np.array(times) - 1], **log_evidences}
