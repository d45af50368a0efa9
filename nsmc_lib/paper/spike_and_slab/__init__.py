"""Section 6.1, and its part of Appendix B.

model        The spike and slab, with its exact sampler
experiments  One replicate of each method
results      Tables 2 and 4: their columns and their layout
mse          Ours: which method has the lowest mean squared error
"""

from nsmc_lib.paper.spike_and_slab.experiments import spike_nested, spike_tempered
from nsmc_lib.paper.spike_and_slab.model import SpikeAndSlab
