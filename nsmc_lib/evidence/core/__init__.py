"""All that the unbiasedness of Z rests on. Nothing here imports the heuristics.

    design          The frozen record of every choice, made before the final runs start
    final_runs      The runs and their mean, with the argument for unbiasedness. Start here.
    proposal        Draws from the proposal, and their weights
    coordinates     The change of variables, which must keep Z
    prior_constant  An unbiased estimate of the constant that normalises a `Prior`

It relies on these from elsewhere:

    samplers, model  NS-SMC's loop; a `Mixture`'s density; the prior's density and its normal scores
    calls            Each point gets its own likelihood, however the calls are batched
    procedure        The stream did not make the start, and the search sees no earlier final run
    judge            It reports `mean_of_runs` or `mean_with_earlier`, unchanged
"""

from nsmc_lib.evidence.core.coordinates import Coordinates
from nsmc_lib.evidence.core.design import NO_LEVELS, Design, Effort, Observations, Peak, Sizes
from nsmc_lib.evidence.core.final_runs import FinalRuns
from nsmc_lib.evidence.core.proposal import ImportanceProposal, Points, points_of, pooled
