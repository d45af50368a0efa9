"""What the notebooks share, in one import. docs/teaching.md describes each name."""

from nsmc_lib.harness import locations
from nsmc_lib.harness.captions import ALT_TEXTS
from nsmc_lib.harness.exercises import check_answer
from nsmc_lib.harness.page import Page
from nsmc_lib.harness.sliders import show_sliders
from nsmc_lib.harness.study import Study
from nsmc_lib.harness.style import METHOD_COLOURS, TRUTH
from nsmc_lib.harness.summaries import against_truth, by_method, convergence_rate, rmse, verdict
from nsmc_lib.harness.tables import Math, scientific, show
from nsmc_lib.paper.diagram import branching_diagram
from nsmc_lib.paper.replication.agreement import side_by_side
from nsmc_lib.paper.spike_and_slab import SpikeAndSlab
